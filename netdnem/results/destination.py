"""Refusing a folder for results now, rather than after hours of work."""

from collections.abc import Iterable
from contextlib import suppress

from netdnem.results.folder import PathLike, refuse_to_overwrite, replacing


class _Checked(Exception):
    """Leaves `replacing` before it commits."""


def check_can_save(out: PathLike, kind: str, names: Iterable[str]) -> None:
    """Raise what saving these files as a result of this kind would raise."""
    with suppress(_Checked), replacing(out, kind) as staging:
        for name in names:
            (staging / name).touch()
        refuse_to_overwrite(staging, kind)
        raise _Checked
