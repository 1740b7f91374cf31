"""The formats that ``netdnem.load_feeder`` knows by a file's suffix, and the collections that it knows by name."""

from collections.abc import Callable
from pathlib import Path

from feeders.catalogue.names import catalogue_feeder
from feeders.formats.matpower.importer import read_case
from feeders.formats.network import Network
from feeders.formats.pandapower.simbench_codes import simbench_net
from feeders.formats.pandapower.sources import read_net, shipped_net

# A new format is a function from a path to a `Network`, and one entry here.
IMPORTERS: dict[str, Callable[[Path], Network]] = {
    ".json": read_net,
    ".m": read_case,
}

# Each returns None for a name that is not its own.
LOOKUPS = (catalogue_feeder, simbench_net, shipped_net)
