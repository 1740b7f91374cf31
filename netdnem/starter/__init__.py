"""A small synthetic study to start from."""

from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path

from feeders.errors import InputError, listing

SCENARIO = "scenario.toml"
_FILES = (SCENARIO, "branches.csv", "members.csv", "load.csv", "pv.csv")


def write_starter(folder: Path) -> tuple[str, ...]:
    """Copy the study into a folder, whole or not at all, and return the files' names. Nothing is overwritten."""
    try:
        if taken := [name for name in _FILES if (folder / name).exists() or (folder / name).is_symlink()]:
            raise InputError(f"'{folder}' already holds {listing(taken)}. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        _copy_into(folder)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        cause = "it is not writeable" if isinstance(error, PermissionError) else "a file is in the way"
        raise InputError(f"Cannot write to the folder '{folder}': {cause}.") from None
    return _FILES


def _copy_into(folder: Path) -> None:
    with ExitStack() as undo:
        for name in _FILES:
            with (folder / name).open("xb") as copy:
                undo.callback((folder / name).unlink)
                copy.write(files(__name__).joinpath(name).read_bytes())
        undo.pop_all()
