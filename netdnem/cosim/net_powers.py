"""Read a stepper's inputs from a pandapower net, and write the members' response to it."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from feeders.arrays import Floats
from feeders.formats.pandapower.importer import POWERS_MVA
from netdnem.cosim.net_elements import Layout
from netdnem.scenario.scenario import Setup
from netdnem.solver.accounts import Accounts

KW_PER_MW = {"load": 1e3, "sgen": -1e3, "storage": 1e3}  # of consumption


def inputs_in(net: pp.pandapowerNet, layout: Layout, setup: Setup, without_kvar: list[int]) -> dict[str, Any]:
    """What the net's set points say of the members, of everyone else, and of the slack.

    The reactive power of the sgens ``without_kvar`` is left out.
    """
    assert setup.site is not None
    names, buses = setup.member_data.names, pd.Index(layout.net_bus)
    own = {table: np.zeros(len(names), complex) for table in layout.reads}
    others = np.zeros(len(buses) + 1, complex)  # the last place takes what lies outside the feeder
    for table in (table for table in POWERS_MVA if len(net[table])):
        kva = _consumption_kva(net[table], table)
        if table == "sgen":
            kva.imag[net.sgen.index.isin(without_kvar)] = 0
        if table in layout.elements:
            labels, member, added = layout.elements[table]
            places = net[table].index.get_indexer(labels)
            if table in own:
                np.add.at(own[table], member[~added], kva[places[~added]])
            kva[places] = 0
        np.add.at(others, buses.get_indexer(net[table]["bus"]), kva)
    with_load, with_pv = layout.reads["load"], layout.reads["sgen"]
    pv_only = np.setdiff1d(with_pv, with_load)  # their reactive power is the scenario's, and their PV's comes on top
    np.add.at(others, setup.site.bus_of_connection[pv_only], 1j * own["sgen"].imag[pv_only])
    sources = (net.ext_grid, net.gen[net.gen["slack"].astype(bool)])
    v_slack_pu = [vm_pu for rows in sources for vm_pu in rows["vm_pu"][(rows["bus"] == buses[0]) & rows["in_service"]]]
    return {
        "load_kw": pd.Series(own["load"].real[with_load], names[with_load]),
        "pv_kw": pd.Series(-own["sgen"].real[with_pv], names[with_pv]),
        "q_kvar": pd.Series((own["load"] + own["sgen"]).imag[with_load], names[with_load]),
        "background_kw": pd.Series(others.real[:-1], setup.site.columns),
        "background_kvar": pd.Series(others.imag[:-1], setup.site.columns),
        "v_slack_pu": v_slack_pu[0] if v_slack_pu else None,
    }


def _consumption_kva(rows: pd.DataFrame, table: str) -> np.ndarray:
    """At the elements' set points."""
    if table in KW_PER_MW:
        mva = rows["p_mw"].to_numpy(float) + 1j * rows["q_mvar"].to_numpy(float)
    else:
        mva = np.array([POWERS_MVA[table](row) for row in rows.to_dict("records")], complex)
    scaling = rows["scaling"].to_numpy(float) if "scaling" in rows else 1.0
    return np.where(rows["in_service"], (-1e3 if table.endswith("sgen") else 1e3) * scaling * mva, 0)


def response_mw(net: pp.pandapowerNet, layout: Layout, response: Accounts) -> dict[str, Floats]:
    """Set points for the layout's elements. Where a member has several, they share its change by their size."""
    set_points = {}
    for table, wanted_kw in zip(KW_PER_MW, response, strict=False):
        labels, connection, added = layout.elements[table]
        rows = net[table].loc[labels]
        kw_per_mw = KW_PER_MW[table] * rows["scaling"].to_numpy(float) * rows["in_service"].to_numpy(bool)
        p_mw, live = np.where(added, 0.0, rows["p_mw"].to_numpy(float)), kw_per_mw != 0
        kw = np.where(live, kw_per_mw * p_mw, 0.0)
        size = live * (np.abs(kw) + 1e-30)
        total_kw, total_size = (np.bincount(connection, values)[connection] for values in (kw, size))
        change_kw = (wanted_kw[0, connection] - total_kw) * size
        set_points[table] = p_mw + np.divide(change_kw, total_size * kw_per_mw, out=np.zeros(len(kw)), where=live)
    return set_points


def drawn_kw(net: pp.pandapowerNet, layout: Layout, members: int, *, solved: bool) -> Floats:
    """What each member's elements drew in the last power flow or, if that failed, were set to."""
    total_kw = np.zeros(members)
    for table, (labels, connection, _) in layout.elements.items():
        if solved:
            kw = KW_PER_MW[table] * np.nan_to_num(net[f"res_{table}"]["p_mw"].loc[labels].to_numpy(float))
        else:
            kw = _consumption_kva(net[table].loc[labels], table).real
        total_kw += np.bincount(connection, kw, minlength=members)[:members]
    return total_kw
