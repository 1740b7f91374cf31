"""Feeders as pandapower nets.

Only the physical tables are read, never the per-unit tree, so that pandapower checks our conversions too. The element
tables are filled directly, because each of pandapower's ``create_*`` calls costs a good part of a small power flow.
"""

import functools
import pickle
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from feeders.balanced.model import BalancedModel

Table = dict[str, np.ndarray]  # equally long columns
Elements = dict[str, Table]  # by the name of pandapower's table

TINY_PU = 1e-6  # much below this, rounding keeps runpp from reaching its default tolerance
_NET_MVA = 1.0
_F_HZ = 50.0  # only turns susceptance into capacitance and back
_UNRATED_MVA = 1.0  # pandapower states a transformer's impedance on its rating, so each needs one
_BUS_REFERENCES = {"bus", "from_bus", "to_bus", "hv_bus", "lv_bus", "element"}

# What pandapower's create functions would write into the columns that we have no use for.
_NEUTRAL: dict[str, dict[str, Any]] = {
    "bus": {"type": "b"},
    "ext_grid": {"va_degree": 0.0, "slack_weight": 1.0},
    "line": {"length_km": 1.0, "df": 1.0, "parallel": 1},
    "trafo": {"pfe_kw": 0.0, "i0_percent": 0.0, "shift_degree": 0.0, "df": 1.0, "parallel": 1}
    | {"tap_changer_type": "Ratio", "tap_side": "hv", "tap_neutral": 0, "tap_min": -1, "tap_max": 1},
    "switch": {"et": "b", "closed": True, "z_ohm": 0.0},
    "shunt": {"step": 1, "max_step": 1},
    "load": {"scaling": 1.0, "type": "wye"}
    | dict.fromkeys(["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"], 0.0),
    "sgen": {"scaling": 1.0, "current_source": True},
}


def to_net(feeder: BalancedModel) -> pp.pandapowerNet:
    """The feeder with its own loads and generators."""
    buses = feeder.buses
    elements = wires(feeder, TINY_PU)
    elements["ext_grid"] = {"bus": np.array([0]), "vm_pu": np.array([feeder.v_slack_pu])}
    for element, kind in (("load", "load"), ("sgen", "generation")):
        kw, kvar = buses[f"{kind}_kw"].to_numpy(), buses[f"{kind}_kvar"].to_numpy()
        table = {"bus": np.arange(len(buses)), "p_mw": kw / 1e3, "q_mvar": kvar / 1e3}
        elements[element] = _rows(table, (kw != 0) | (kvar != 0))
    net = build_net(elements)
    net.name = feeder.name
    placed = buses[["x", "y"]].reset_index(drop=True).dropna()
    net.bus.loc[placed.index, "geo"] = [f'{{"coordinates": [{x}, {y}], "type": "Point"}}' for x, y in placed.to_numpy()]
    return net


def wires(feeder: BalancedModel, tiny_pu: float) -> Elements:
    """The buses, branches and shunts. The feeder's buses come first, in their own order.

    An impedance below ``tiny_pu``, on a base of 1 MVA, is split into two larger ones.
    """
    buses, frame = feeder.buses, feeder.branches.reset_index()
    bus = {"name": buses.index.to_numpy(), "vn_kv": buses["vn_kv"].to_numpy()}
    branch = {column: frame[column].to_numpy() for column in frame}
    branch |= {end: buses.index.get_indexer(branch[end]) for end in ("from_bus", "to_bus")}
    branch |= {"from_kv": bus["vn_kv"][branch["from_bus"]], "to_kv": bus["vn_kv"][branch["to_bus"]]}
    branch["max_to_kva"] = np.where(np.isnan(branch["max_to_kva"]), branch["max_kva"], branch["max_to_kva"])

    is_switch = (branch["r_ohm"] == 0) & (branch["x_ohm"] == 0) & ~_transforms(branch)
    is_tiny = (_impedance_pu(branch) < tiny_pu) & ~is_switch
    # A pandapower line has equal ends. Any other branch leaves its shunt admittance to shunt elements.
    equal_ends = (branch["g_from_us"] == branch["g_to_us"]) & (branch["b_from_us"] == branch["b_to_us"])
    keeps_shunts = equal_ends & ~(is_switch | is_tiny | _transforms(branch))
    branch |= {"g_us": 2 * branch["g_to_us"] * keeps_shunts, "b_us": 2 * branch["b_to_us"] * keeps_shunts}

    added_buses, halves = _split_in_two(_rows(branch, is_tiny), len(buses), tiny_pu)
    series = _joined(_rows(branch, ~is_switch & ~is_tiny), halves)
    return {
        "bus": _joined(bus, added_buses),
        "line": _lines(_rows(series, ~_transforms(series))),
        "trafo": _transformers(_rows(series, _transforms(series))),
        "switch": _switches(_rows(branch, is_switch)),
        "shunt": _shunts(buses, _rows(branch, ~keeps_shunts)),
    }


def repeated(elements: Elements, copies: int) -> Elements:
    """Disjoint copies of the elements, the buses of each after those of the last."""
    first_bus = np.arange(copies)[:, None] * len(elements["bus"]["vn_kv"])
    return {
        element: {
            name: (first_bus + column).ravel() if name in _BUS_REFERENCES else np.tile(column, copies)
            for name, column in table.items()
        }
        for element, table in elements.items()
    }


def build_net(elements: Elements) -> pp.pandapowerNet:
    """A net whose tables have pandapower's own columns and types."""
    net = pickle.loads(_empty_net())
    for element, table in elements.items():
        if rows := _length(table):
            given = {"in_service": True, **_NEUTRAL[element], **table}
            net[element] = pd.DataFrame(
                {name: _column(given.get(name), dtype, rows) for name, dtype in net[element].dtypes.items()}
            )
    return net


@functools.cache
def _empty_net() -> bytes:
    """Unpickling is many times faster than creating or copying."""
    return pickle.dumps(pp.create_empty_network(f_hz=_F_HZ, sn_mva=_NET_MVA))


def _column(values: Any, dtype: Any, rows: int) -> Any:
    """None stands for a column that is not set: NaN, False or missing, as its type has it."""
    if isinstance(dtype, np.dtype):
        return np.full(rows, values, dtype)
    return pd.array(np.full(rows, values), dtype)


def _transforms(branch: Table) -> np.ndarray:
    return (branch["ratio"] != 1) | (branch["from_kv"] != branch["to_kv"])


def _impedance_pu(branch: Table) -> np.ndarray:
    return np.hypot(branch["r_ohm"], branch["x_ohm"]) * _NET_MVA / branch["to_kv"] ** 2


def _split_in_two(branch: Table, first_new_bus: int, tiny_pu: float) -> tuple[Table, Table]:
    """Write a tiny z exactly as (z + jx) and (−jx) in series, neither of them tiny, around a new bus."""
    middle = first_new_bus + np.arange(_length(branch))
    x_ohm = 3 * tiny_pu * branch["to_kv"] ** 2 / _NET_MVA
    near = branch | {"to_bus": middle, "x_ohm": branch["x_ohm"] + x_ohm}
    far = branch | {"from_bus": middle, "from_kv": branch["to_kv"], "ratio": np.ones_like(x_ohm)}
    far |= {"name": branch["name"] + " (offset)", "r_ohm": np.zeros_like(x_ohm), "x_ohm": -x_ohm}
    far["max_kva"] = branch["max_to_kva"]
    return {"name": branch["name"] + " (middle)", "vn_kv": branch["to_kv"]}, _joined(near, far)


def _max_i_ka(branch: Table) -> np.ndarray:
    max_kva = np.fmin(branch["max_kva"], branch["max_to_kva"])
    return np.where(np.isnan(max_kva), np.inf, max_kva) / (1e3 * np.sqrt(3) * branch["to_kv"])


def _lines(branch: Table) -> Table:
    return {
        "name": branch["name"],
        "from_bus": branch["from_bus"],
        "to_bus": branch["to_bus"],
        "r_ohm_per_km": branch["r_ohm"],
        "x_ohm_per_km": branch["x_ohm"],
        "g_us_per_km": branch["g_us"],
        "c_nf_per_km": 1e3 * branch["b_us"] / (2 * np.pi * _F_HZ),
        "max_i_ka": _max_i_ka(branch),
    }


def _switches(branch: Table) -> Table:
    return {"name": branch["name"], "bus": branch["from_bus"], "element": branch["to_bus"], "in_ka": _max_i_ka(branch)}


def _transformers(branch: Table) -> Table:
    """The "hv" side is the one nearer the slack. Its rated voltage sets its current limit, and one tap the ratio."""
    from_kva, to_kva = branch["max_kva"], branch["max_to_kva"]
    rated = np.isfinite(from_kva) & np.isfinite(to_kva)
    sn_mva = np.where(rated, to_kva, np.fmin(from_kva, to_kva)) / 1e3
    sn_mva[~np.isfinite(sn_mva)] = _UNRATED_MVA
    rated_from_pu = np.divide(to_kva, from_kva, out=np.ones_like(sn_mva), where=rated)
    tap_percent = 100 * (branch["ratio"] / rated_from_pu - 1)
    percent_per_ohm = 100 * sn_mva / branch["to_kv"] ** 2
    return {
        "name": branch["name"],
        "hv_bus": branch["from_bus"],
        "lv_bus": branch["to_bus"],
        "sn_mva": sn_mva,
        "vn_hv_kv": branch["from_kv"] * rated_from_pu,
        "vn_lv_kv": branch["to_kv"],
        "vkr_percent": branch["r_ohm"] * percent_per_ohm,
        "vk_percent": np.copysign(np.hypot(branch["r_ohm"], branch["x_ohm"]), branch["x_ohm"]) * percent_per_ohm,
        "tap_pos": np.sign(tap_percent),
        "tap_step_percent": np.abs(tap_percent),
    }


def _shunts(buses: pd.DataFrame, branch: Table) -> Table:
    """The buses' own shunts, and the admittances at the ends of the given branches."""
    own_mva = (buses["shunt_kw"].to_numpy() + 1j * buses["shunt_kvar"].to_numpy()) / 1e3
    from_mva = 1e-6 * (branch["g_from_us"] - 1j * branch["b_from_us"]) * (branch["to_kv"] / branch["ratio"]) ** 2
    to_mva = 1e-6 * (branch["g_to_us"] - 1j * branch["b_to_us"]) * branch["to_kv"] ** 2
    mva = np.concatenate([own_mva, from_mva, to_mva])
    bus = np.concatenate([np.arange(len(buses)), branch["from_bus"], branch["to_bus"]])
    name = np.concatenate([buses.index.to_numpy(), branch["name"], branch["name"]])
    table = {"name": name, "bus": bus, "vn_kv": buses["vn_kv"].to_numpy()[bus], "p_mw": mva.real, "q_mvar": mva.imag}
    return _rows(table, mva != 0)


def _length(table: Table) -> int:
    return len(next(iter(table.values())))


def _rows(table: Table, chosen: np.ndarray) -> Table:
    return {name: column[chosen] for name, column in table.items()}


def _joined(upper: Table, lower: Table) -> Table:
    return {name: np.concatenate([column, lower[name]]) for name, column in upper.items()}
