"""SimBench's benchmark grids, which its package builds as pandapower nets with a year of profiles."""

import re
import warnings

from feeders.errors import InputError, suggestion
from feeders.formats.network import Network
from feeders.formats.pandapower.importer import from_net

_PREFIX = "simbench:"
_BARE_CODE = re.compile(r"\d-(ehv|hv|mv|lv|complete_data)\w*-.*sw")


def simbench_net(name: str) -> Network | None:
    """The grid with a code such as "1-LV-rural1--0-sw", bare or after "simbench:"; None for any other name."""
    folded = name.strip().casefold()
    if not (folded.startswith(_PREFIX) or _BARE_CODE.fullmatch(folded)):
        return None
    try:
        import simbench  # type: ignore[import-untyped, import-not-found, unused-ignore]
    except ImportError:
        raise InputError(f"'{name}' needs the simbench package. In the clone: pip install '.[simbench]'") from None
    codes = {code.casefold(): code for code in simbench.collect_all_simbench_codes()}
    wanted = folded.removeprefix(_PREFIX)
    if wanted not in codes:
        raise InputError(f"'{name}' is not a SimBench code.{suggestion(wanted, codes.values())}")
    with warnings.catch_warnings(action="ignore"):
        return from_net(simbench.get_simbench_net(codes[wanted]), codes[wanted])
