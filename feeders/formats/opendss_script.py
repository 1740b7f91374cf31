"""An OpenDSS master and the files that it names, as one list of commands that only build a circuit.

The engine interprets every command. This decides which it gets, so that reading shows nothing, launches nothing and
writes nothing, and it finds files whatever their letter case.
"""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from feeders.errors import InputError, listing

MAX_BYTES = 1_000_000_000
MAX_DEPTH = 50

_BUILDING = {
    *["new", "edit", "more", "m", "~", "select", "enable", "disable", "open", "close", "batchedit", "remove", "var"],
    *["clear", "clearall", "calcvoltagebases", "setkvbase", "makebuslist", "reprocessbuses", "buildy", "init"],
    *["setbusxy", "interpolate", "rotate", "reconductor", "rephase", "reduce", "makeposseq", "allocateloads"],
    "setloadandgenkv",
}
_COORDINATES = {"buscoords", "latlongcoords"}
_OUTPUT_OPTIONS = {
    *["editor", "tracecontrol", "demandinterval", "diverbose", "casename", "log", "recorder", "querylog", "showexport"],
    *["overloadreport", "voltexceptionreport", "registryupdate", "showreports", "dssvisualizationtool"],
    *["activeactor", "cpu", "parallel", "concatenatereports"],
}

_VALUE = r""""[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,]+"""
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|[^!/]|/(?!/))*""")
_VERB = re.compile(r"\s*(~|[^\s,=]+)(\s*=)?[\s,]*")
_OPTION = re.compile(rf"(?:([^\s,=]+)\s*=\s*)?({_VALUE})")
_DATA_FILE = re.compile(r"""\b((?:pq)?(?:csv|sng|dbl)?file\s*=\s*)("[^"]*"|'[^']*'|\([^)]*\)|[^\s,)\]}"']+)""", re.I)
_LIBRARY = re.compile(r"""\b(?:usermodel|shaftmodel|dynadll)\s*=\s*(?!["']?none\b|""|'')""", re.I)
_MASTER = re.compile(rb"""^\s*(new\s+["']?(object\s*=\s*)?["']?circuit\.|(redirect|compile)\s+\S)""", re.I | re.M)


class Command(NamedTuple):
    text: str
    place: str  # file and line


class Master:
    """``verbs`` and ``options`` are the engine's own lists, in which the first that fits resolves an abbreviation."""

    def __init__(self, path: Path, verbs: Sequence[str], options: Sequence[str]) -> None:
        self._verbs, self._options = [verb.lower() for verb in verbs], [option.lower() for option in options]
        self._folder, self._bytes = path.parent, 0
        self.read: list[Path] = []
        self.files: dict[str, bytes] = {}  # the data files, under the names that the commands now give them
        self.skipped: dict[str, None] = {}
        self.notes: list[str] = []
        self._renamed: dict[Path, str] = {}
        self.commands = list(self._commands_in(path, ()))
        if self.skipped:
            self.notes.append(f"Commands that do not build the circuit are skipped: {listing(self.skipped)}.")

    def _commands_in(self, path: Path, within: tuple[Path, ...]) -> Iterator[Command]:
        if path.resolve() in within or len(within) > MAX_DEPTH:
            raise InputError(f"{path.name} redirects to itself.")
        self._folder, in_comment = path.parent, False
        for number, line in enumerate(_decoded(self._content(path)).splitlines(), 1):
            in_comment |= line.lstrip().startswith("/*")
            text = "" if in_comment else _BEFORE_COMMENT.match(line)[0].strip()  # type: ignore[index]
            in_comment &= "*/" not in line
            if match := _VERB.match(text):
                yield from self._translated(match, f"{path.name}, line {number}", (*within, path.resolve()))

    def _translated(self, match: re.Match[str], place: str, within: tuple[Path, ...]) -> Iterator[Command]:
        text, rest = match.string, match.string[match.end() :]
        verb = "edit" if match[2] else _resolved(match[1], self._verbs)  # "Line.a.length=2" edits
        argument = _unquoted(found[2]) if (found := _OPTION.match(rest)) else ""
        if verb in ("redirect", "compile"):
            folder = self._folder
            yield from self._commands_in(self._found(argument, place, ".dss"), within)
            self._folder = folder if verb == "redirect" else self._folder
        elif verb == "cd":
            self._change_folder(argument, place)
        elif verb in ("set", "solve"):
            if settings := list(self._settings(rest, place)):
                yield Command(" ".join(["set", *settings]), place)
            if verb == "solve":
                yield Command("solve", place)
        elif verb in _COORDINATES:
            try:
                yield Command(f"{verb} {self._carried(argument, place)}", place)
            except InputError as error:
                self.notes.append(f"{error} Its buses have no coordinates.")
        elif verb in _BUILDING:
            if _LIBRARY.search(text):
                raise InputError(f"{place}: a user-written model is a program, and is not run. Remove it.")
            yield Command(_DATA_FILE.sub(lambda file: file[1] + self._carried(_unquoted(file[2]), place), text), place)
        elif verb in self._verbs:
            self.skipped[verb] = None
        else:
            raise InputError(f"{place}: OpenDSS has no command '{match[1]:.40}'.")

    def _settings(self, text: str, place: str) -> Iterator[str]:
        option = ""
        for name, value in _OPTION.findall(text):
            if name:
                option = _resolved(name, self._options)
            elif option in self._options[:-1]:  # a value without a name is for the next option
                option = self._options[self._options.index(option) + 1]
            if option == "datapath":
                self._change_folder(_unquoted(value), place)
            elif option and option not in _OUTPUT_OPTIONS:
                yield f"{option}={value}"

    def _change_folder(self, name: str, place: str) -> None:
        if (folder := _in_any_case(self._folder, name)) and folder.is_dir():
            self._folder = folder
        else:
            self.notes.append(f"{place}: there is no folder '{name}', so files are sought beside the model.")

    def _found(self, name: str, place: str, suffix: str = "") -> Path:
        for candidate in (name, name + suffix):
            if (path := _in_any_case(self._folder, candidate)) and path.is_file():
                return path
        raise InputError(f"{place}: there is no file '{name}' in {self._folder}.")

    def _carried(self, name: str, place: str) -> str:
        path = self._found(name, place)
        if path not in self._renamed:
            self._renamed[path] = f"data{len(self.files)}"
            self.files[self._renamed[path]] = self._content(path).removeprefix(b"\xef\xbb\xbf")
        return self._renamed[path]

    def _content(self, path: Path) -> bytes:
        self._bytes += path.stat().st_size + 1000
        if self._bytes > MAX_BYTES:
            raise InputError(f"With {path.name}, the model's files pass the limit of {MAX_BYTES / 1e6:,.0f} MB.")
        self.read.append(path)
        return path.read_bytes()


def is_master(path: Path) -> bool:
    """Whether a file is an OpenDSS script: by its suffix, or for ``.txt`` by its first lines."""
    if path.suffix.lower() != ".txt" or not path.is_file():
        return path.suffix.lower() == ".dss"
    try:
        with path.open("rb") as file:
            return bool(_MASTER.search(_decoded(file.read(200_000)).encode()))
    except OSError:
        return False


def _decoded(content: bytes) -> str:
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig").replace("\x1a", "")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace").replace("\x1a", "")


def _resolved(word: str, known: Sequence[str]) -> str:
    word = word.lower()
    return word if word in known else next((full for full in known if full.startswith(word)), word)


def _unquoted(value: str) -> str:
    return value[1:-1].strip() if value[0] in "\"'([{" else value


def _in_any_case(folder: Path, name: str) -> Path | None:
    """Models written on Windows name files with backslashes, and in any letter case."""
    path = folder
    try:
        for part in Path(name.replace("\\", "/")).parts:
            if os.path.lexists(path / part):
                path /= part
            else:
                path = min(entry for entry in path.iterdir() if entry.name.casefold() == part.casefold())
    except (OSError, ValueError):
        return None
    return path
