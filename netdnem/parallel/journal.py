"""The finished points of a sweep, kept on disk as they end, each under a digest of all its inputs."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from feeders.errors import InputError
from netdnem.results.destination import check_can_save
from netdnem.results.folder import PathLike
from netdnem.results.saved import SUMMARY

JOURNAL = ".netdnem-sweep.jsonl"
_HEADER = b'"netdnem sweep journal 1"'


class Journal:
    """A line a point. Without a folder it keeps nothing."""

    def __init__(self, out: PathLike | None, file_format: str) -> None:
        self.kept: dict[str, Any] = {}
        self.file: BinaryIO | None = None
        if file_format not in ("csv", "parquet"):
            raise InputError(f"The format is 'csv' or 'parquet', not {file_format!r}.")
        if out is None:
            return
        check_can_save(out, "sweep", [SUMMARY, f"sweep.{file_format}"])
        path = Path(out, JOURNAL)
        lines = path.read_bytes().split(b"\n") if path.is_file() else [b""]
        if path.is_symlink() or path.is_dir() or lines not in ([b""], [_HEADER, *lines[1:]]):
            raise InputError(f"'{out}' holds {JOURNAL}, which netdnem did not write. Choose another folder.")
        for line in lines[1:]:
            with suppress(ValueError, TypeError):  # cut short by a kill
                digest, outcome = json.loads(line)
                self.kept[digest] = outcome
        self.file = path.open("ab", buffering=0)
        if lines == [b""]:
            self.file.write(_HEADER)

    def add(self, digest: str, outcome: Any) -> None:
        if self.file:
            # The line break goes first, so that a line cut short cannot spoil the next.
            self.file.write(b"\n" + json.dumps([digest, outcome]).encode())

    def close(self) -> None:
        if self.file:
            self.file.close()
