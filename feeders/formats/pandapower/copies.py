"""Solves one tree of the user's own pandapower net at other loads. It shares no conversion with the importer."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.topology import connected_component, create_nxgraph

from feeders.arrays import Floats
from feeders.formats.pandapower import export

# The passive elements, with the columns that name their buses.
_ENDS = {
    "line": ["from_bus", "to_bus"],
    "trafo": ["hv_bus", "lv_bus"],
    "impedance": ["from_bus", "to_bus"],
    "shunt": ["bus"],
    "ward": ["bus"],
}
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo"}
_MAX_ITERATIONS = 20
_TOLERANCE_MVA = 1e-10


class OriginalTree:
    """The passive elements that pandapower finds connected to ``buses[0]``, the slack."""

    def __init__(self, net: pp.pandapowerNet, buses: pd.Index) -> None:
        indices = buses.astype(np.int64)
        self._f_hz = net.f_hz
        self._tables = _renumbered(_connected_tables(net, indices[0]), indices)
        self._buses = len(buses)

    def row_of(self, label: str) -> int:
        """The index in the first copy of an element such as "trafo 7"."""
        table, index = label.split()
        return list(self._tables[table].index).index(int(index))

    def net_of(self, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats) -> pp.pandapowerNet:
        """One net that holds a copy of the tree for each interval, with a load at each of the feeder's buses."""
        copies = len(v_slack_pu)
        first_bus = np.arange(copies) * len(self._tables["bus"])
        buses = (first_bus[:, None] + np.arange(self._buses)).ravel()
        loads = {"bus": buses, "p_mw": p_kw.ravel() / 1e3, "q_mvar": q_kvar.ravel() / 1e3}
        net = export.build_net({"ext_grid": {"bus": first_bus, "vm_pu": v_slack_pu}, "load": loads})
        net.f_hz = self._f_hz
        for name, table in self._tables.items():
            if len(table):
                net[name] = self._repeated(name, copies)
        return net

    def vm_pu(self, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats) -> Floats:
        """Voltages by interval and bus."""
        net = self.net_of(p_kw, q_kvar, v_slack_pu)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # overflows on the way to divergence
            pp.runpp(
                net,
                init="flat",
                tolerance_mva=self._tolerance_mva(),
                max_iteration=_MAX_ITERATIONS,
                calculate_voltage_angles=False,  # a flat start is too far from a 150 degree shift
                voltage_depend_loads=False,
                lightsim2grid=False,
                numba=False,  # its compilation takes seconds in every process
            )
        return net.res_bus["vm_pu"].to_numpy()[net.load["bus"]].reshape(len(v_slack_pu), -1)

    def _repeated(self, name: str, copies: int) -> pd.DataFrame:
        table = self._tables[name]
        repeated = table.iloc[np.tile(np.arange(len(table)), copies)].reset_index(drop=True)
        copy_number = np.repeat(np.arange(copies), len(table))
        for end in ["bus"] if name == "switch" else _ENDS.get(name, []):
            repeated[end] += copy_number * len(self._tables["bus"])
        if name == "switch":
            lengths = {kind: len(self._tables[element]) for kind, element in _SWITCHED.items()}
            repeated["element"] += copy_number * repeated["et"].map(lengths).to_numpy(np.int64)
        return repeated

    def _tolerance_mva(self) -> float:
        """Above the rounding error of a power mismatch, which grows with the largest admittance."""
        line, trafo, impedance, switch = (self._tables[name] for name in ("line", "trafo", "impedance", "switch"))
        kv_squared = self._tables["bus"]["vn_kv"].to_numpy(float) ** 2
        line_ohm = np.hypot(line["r_ohm_per_km"], line["x_ohm_per_km"]) * line["length_km"] / line["parallel"]
        admittances_mva = [
            kv_squared[line["from_bus"]] / line_ohm,
            kv_squared[switch["bus"]] / switch["z_ohm"],
            100 * trafo["sn_mva"] * trafo["parallel"] / trafo["vk_percent"],
            impedance["sn_mva"] / np.hypot(impedance["rft_pu"], impedance["xft_pu"]),
        ]
        mva = np.concatenate(admittances_mva).astype(float)
        return max(_TOLERANCE_MVA, 100 * np.finfo(float).eps * mva[np.isfinite(mva)].max(initial=0))


def _connected_tables(net: pp.pandapowerNet, slack: int) -> dict[str, pd.DataFrame]:
    """With the buses beyond open branches, which pandapower needs and then finds dead."""
    live = list(connected_component(create_nxgraph(net), slack))
    tables = {
        name: net[name][net[name][ends].isin(live).any(axis=1) & net[name]["in_service"]]
        for name, ends in _ENDS.items()
    }
    tables["ward"] = tables["ward"].assign(ps_mw=0.0, qs_mvar=0.0)  # this part is among the loads
    named = set(live).union(*(tables[name][end] for name, ends in _ENDS.items() for end in ends))
    tables["bus"] = net.bus[net.bus.index.isin(named)]
    switch = net.switch[net.switch["bus"].isin(named)]
    kept = [(switch["et"] == kind) & switch["element"].isin(tables[name].index) for kind, name in _SWITCHED.items()]
    return tables | {"switch": switch[np.any(kept, axis=0)]}


def _renumbered(tables: dict[str, pd.DataFrame], first_buses: pd.Index) -> dict[str, pd.DataFrame]:
    """Copies that refer to each other by row number, with the given buses first."""
    tables = copy.deepcopy(tables)
    order = first_buses.append(tables["bus"].index.difference(first_buses))
    tables["bus"] = tables["bus"].loc[order]
    switch = tables["switch"]
    rows = [tables[name].index.get_indexer(switch["element"]) for name in _SWITCHED.values()]
    switch["element"] = np.select([(switch["et"] == kind).to_numpy(bool) for kind in _SWITCHED], rows)
    for name, ends in (_ENDS | {"switch": ["bus"]}).items():
        for end in ends:
            tables[name][end] = order.get_indexer(tables[name][end])
    return tables
