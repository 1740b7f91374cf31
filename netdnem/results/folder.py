"""A folder of results that changes all at once, and never at the cost of another program's file.

Files are written to a hidden staging folder. Renaming that folder commits them, and only then are they moved into
place. If the process dies before the rename, the earlier results stand. If it dies after, the next reader or writer
finishes the move.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from feeders.errors import InputError, listing

_MANIFEST = ".netdnem-files.json"  # for each file that netdnem wrote: the kind of result, and its size
_COMMITTED = ".netdnem-committed"
_STAGING = ".netdnem-staging-"

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(out: PathLike, kind: str) -> Iterator[Path]:
    """Yield a folder to write into. On success its files replace the earlier result of this kind in ``out``."""
    folder = Path(out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        finish_commit(folder)
        _remove_abandoned(folder)
        staging = Path(tempfile.mkdtemp(prefix=f"{_STAGING}{os.getpid()}-", dir=folder))
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        cause = "it is not writeable" if isinstance(error, PermissionError) else "a file is in the way"
        raise InputError(f"Cannot write results to the folder '{folder}': {cause}.") from None
    try:
        yield staging
        refuse_to_overwrite(staging, kind)
        _commit(folder, staging, kind)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    finish_commit(folder)


def refuse_to_overwrite(staging: Path, kind: str) -> None:
    """Raise if a staged file would replace one that is not from an earlier result of this kind."""
    folder = staging.parent
    ours = _manifest(folder)
    kinds = {entry["kind"] for name, entry in ours.items() if (folder / name).exists()}
    if others := kinds - {kind}:
        raise InputError(f"'{folder}' holds the result of `netdnem {min(others)}`. Choose another folder.")
    taken = [file.name for file in staging.iterdir() if (folder / file.name).exists() and file.name not in ours]
    if taken:
        raise InputError(
            f"'{folder}' holds {listing(sorted(taken))}, which netdnem did not write. Choose another folder."
        )


def finish_commit(folder: Path) -> None:
    """Move committed files into place, and remove what is left of the result that they replace."""
    committed = folder / _COMMITTED
    if not committed.is_dir():
        return
    if (committed / _MANIFEST).exists():
        earlier, now = _manifest(folder), _manifest(committed)
        for file in sorted(committed.iterdir()):
            if file.name != _MANIFEST:
                file.replace(folder / file.name)
        for name in earlier.keys() - now.keys():
            stale = folder / name
            if stale.parent == folder and stale.is_file() and stale.stat().st_size == earlier[name]["bytes"]:
                stale.unlink()
        (committed / _MANIFEST).replace(folder / _MANIFEST)
    committed.rmdir()


def _commit(folder: Path, staging: Path, kind: str) -> None:
    manifest = {file.name: {"kind": kind, "bytes": file.stat().st_size} for file in sorted(staging.iterdir())}
    (staging / _MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")
    staging.rename(folder / _COMMITTED)


def _manifest(folder: Path) -> dict[str, dict]:
    try:
        return json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}


def _remove_abandoned(folder: Path) -> None:
    """Staging folders of processes that were killed."""
    if os.name != "posix":  # elsewhere, os.kill cannot ask whether a process lives
        return
    for staging in folder.glob(f"{_STAGING}*"):
        with suppress(ValueError, PermissionError):
            try:
                os.kill(int(staging.name.removeprefix(_STAGING).split("-")[0]), 0)
            except ProcessLookupError:
                shutil.rmtree(staging, ignore_errors=True)
