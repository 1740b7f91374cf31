"""Where pandapower nets come from: objects, files, and the names of those that pandapower ships."""

import copy
import inspect
import random
import re
import sys
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from feeders.errors import InputError, suggestion
from feeders.formats.network import Network
from feeders.formats.pandapower.importer import from_net

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_PREFIX = "pandapower:"
_MOST_INDEX_BYTES = 2**20  # of a workbook's list of sheets


def is_net(source: object) -> bool:
    """Whether this is a pandapower net. Nobody can hold one before pandapower, which is slow to import, is loaded."""
    return "pandapower" in sys.modules and isinstance(source, sys.modules["pandapower"].pandapowerNet)


def from_object(net: "pandapowerNet") -> Network:
    """Read a copy, so that the user's later edits do not reach the feeder."""
    return from_net(copy.deepcopy(net), str(net.get("name") or "the pandapower net"))


def is_workbook(path: Path) -> bool:
    """Whether a file has the sheets of ``pandapower.to_excel``."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open("xl/workbook.xml") as index:
            sheets = set(re.findall(rb'\bname="(\w+)"', index.read(_MOST_INDEX_BYTES)))
    except Exception:  # whatever is wrong with the file, the reader of tables will name it
        return False
    return {b"bus", b"parameters"} <= sheets


def read_net(path: Path) -> Network:
    """Read what ``pandapower.to_json`` or ``pandapower.to_excel`` wrote.

    pandapower imports the modules that the file names, so the file must be trusted: see docs/files.md.
    """
    import pandapower as pp

    read = pp.from_json if path.suffix.lower() == ".json" else pp.from_excel
    try:
        with warnings.catch_warnings(action="ignore"):
            net = read(str(path))
    except Exception as error:  # pandapower raises every kind
        raise InputError(f"{path.name}: pandapower cannot read it as a net: {str(error)[:200]}") from None
    if not is_net(net) or not len(net["bus"]):
        raise InputError(f"{path.name}: it holds no pandapower net with buses.")
    return from_net(net, path.stem)


def shipped_net(name: str) -> Network | None:
    """The net of ``pandapower.networks`` called NAME or "pandapower:NAME"; None for an unknown bare name."""
    folded = name.strip().casefold()
    bare = folded.removeprefix(_PREFIX)
    if bare == folded and not bare.isidentifier():
        return None
    makers = _makers()
    make = makers.get(bare) or makers.get(f"create_{bare}")
    if make is None:
        if bare == folded:
            return None
        raise InputError(f"pandapower ships no network '{bare}'.{suggestion(bare, makers)}")
    state = random.getstate()
    random.seed(0)  # the Kerber nets draw their house cables at random, and a name must always mean one net
    try:
        with warnings.catch_warnings(action="ignore"):
            return from_net(make(), bare)
    finally:
        random.setstate(state)


def _makers() -> dict[str, Callable[[], "pandapowerNet"]]:
    """The public functions of ``pandapower.networks`` that need no argument."""
    from pandapower import networks

    def needs_nothing(function: Callable[..., object]) -> bool:
        parameters = inspect.signature(function).parameters.values()
        return all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in parameters)

    return {
        name.casefold(): function
        for name, function in inspect.getmembers(networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.") and name[0] != "_" and needs_nothing(function)
    }
