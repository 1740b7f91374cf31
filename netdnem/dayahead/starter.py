"""A small synthetic case to start from."""

from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path

import pandas as pd

from feeders.errors import InputError, listing
from netdnem.dayahead.synthetic import synthetic_day

CASE = "case.toml"


def write_starter(folder: Path) -> tuple[str, ...]:
    """Write the case into a folder, whole or not at all, and return the files' names. Nothing is overwritten."""
    day = synthetic_day(households=3, scenarios=2)
    buses = ["transformer", "near", "middle", "far"]
    branches = pd.DataFrame({"from_bus": buses[:-1], "to_bus": buses[1:], "r_ohm": 0.15, "x_ohm": 0.04})
    tables = {key: day[key] for key in ("evs", "appliances", "heat_pumps", "batteries")}
    tables |= {"members": day["members"].assign(bus=buses[1:]), "branches": branches}
    series = {"prices": day["prices"], "load": day["load"]["s1"], "pv": day["pv"]["s1"]}
    series |= {"outside_sunny": day["outside_c"]["s1"], "outside_mixed": day["outside_c"]["s2"]}
    texts = {f"{name}.csv": table.to_csv(index=name in series) for name, table in (tables | series).items()}
    contents = {CASE: files(__package__).joinpath(CASE).read_bytes()}
    return _write_new(folder, contents | {name: text.encode() for name, text in texts.items()})


def _write_new(folder: Path, contents: dict[str, bytes]) -> tuple[str, ...]:
    try:
        if taken := [name for name in contents if (folder / name).exists() or (folder / name).is_symlink()]:
            raise InputError(f"'{folder}' already holds {listing(taken)}. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as undo:
            for name, content in contents.items():
                with (folder / name).open("xb") as file:
                    undo.callback((folder / name).unlink)
                    file.write(content)
            undo.pop_all()
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        cause = "it is not writeable" if isinstance(error, PermissionError) else "a file is in the way"
        raise InputError(f"Cannot write to the folder '{folder}': {cause}.") from None
    return tuple(contents)
