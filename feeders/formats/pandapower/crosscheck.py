"""The independent AC check: pandapower's Newton-Raphson method on the user's own net, or else the exported feeder.

The per-unit tree only steers the numerics here. An exported network comes from the physical tables.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandapower as pp

from feeders.arrays import Floats
from feeders.balanced.controlled import Cases, ControlledFeeder
from feeders.balanced.feeder import Feeder
from feeders.balanced.tree import along_paths, flow_inputs
from feeders.formats.pandapower import export
from feeders.formats.pandapower.controlled_net import ControlledNet
from feeders.formats.pandapower.copies import OriginalTree
from feeders.interface import model_of

_BUSES_IN_A_NET = 5_000  # past this, a call's fixed cost no longer matters
_MAX_ITERATIONS = 20


def pandapower_vm_pu(feeder: Feeder, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats) -> Floats:
    """Voltage magnitudes by pandapower, intervals × buses; NaN in an interval where it does not converge.

    The powers are as for `ac_flow`. Most of the cost of ``runpp`` is fixed, so many intervals
    are solved at once, as disjoint copies of the feeder in one net. A feeder with an ``origin`` is solved on that net,
    with these powers in the place of its loads, generators and storage, so that a mistake in importing it shows.
    """
    p_kw, q_kvar, v_slack_pu = flow_inputs(feeder.tree, p_kw, q_kvar, v_slack_pu)
    vm_pu = np.full_like(p_kw, np.nan)
    finite = np.flatnonzero(np.isfinite(p_kw + q_kvar).all(axis=1) & np.isfinite(v_slack_pu))
    solve = _solver(feeder, p_kw[finite], q_kvar[finite])
    copies = max(1, _BUSES_IN_A_NET // p_kw.shape[1])
    pending = [finite[first : first + copies] for first in range(0, len(finite), copies)]
    while pending:
        intervals = pending.pop()
        try:
            vm_pu[intervals] = solve(p_kw[intervals], q_kvar[intervals], v_slack_pu[intervals])
        except pp.LoadflowNotConverged:  # one copy that diverges fails the whole net: find it by halving
            if len(intervals) > 1:
                pending += np.array_split(intervals, 2)
    return vm_pu


def controlled_vm_pu(feeder: Feeder, controlled: ControlledFeeder, cases: Cases) -> Floats:
    """As `pandapower_vm_pu`, with its controllers on, one interval at a time.

    They start from the given state and from our inverters' powers, and move whatever is not at rest there. From any
    other start, the inverters' way to their solution would move taps too.
    """
    model, (flow, _, response) = model_of(feeder), controlled.flow(cases)
    count = cases.offered_kw.shape[1]
    units, buses = controlled.units[:count], controlled.inverter_bus[:count]
    from_origin = model.origin is not None and not model.differs_from_origin
    bare = model.replace(bus_table=model_of(feeder.without_background()).buses)
    net = ControlledNet(bare, units, buses, from_origin=from_origin)
    vm_pu = np.full_like(cases.p_kw, np.nan)
    for t in np.flatnonzero(flow.converged):
        net.set_state(cases.state[t], cases.hour[t])
        net.set_inverters(cases.offered_kw[t], response.kw[t] + 1j * response.kvar[t])
        p_kw = cases.p_kw[t] + np.bincount(buses, cases.offered_kw[t], vm_pu.shape[1])
        vm_pu[t] = net.vm_pu(p_kw, cases.q_kvar[t], cases.v_slack_pu[t], flow.vm_pu[t])
    return vm_pu


def _solver(feeder: Feeder, p_kw: Floats, q_kvar: Floats) -> Callable[[Floats, Floats, Floats], Floats]:
    if feeder.origin is not None and not model_of(feeder).differs_from_origin:
        return OriginalTree(feeder.origin.net, feeder.buses.index).vm_pu
    wires = export.wires(model_of(feeder), _tiny_pu(feeder, p_kw, q_kvar))
    return partial(_solve_together, wires, _no_load_vm_pu(feeder, wires))


def _solve_together(
    wires: export.Elements, start_pu: Floats, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats
) -> Floats:
    copies, buses = p_kw.shape
    elements = export.repeated(wires | {"ext_grid": {"bus": np.array([0])}, "load": {"bus": np.arange(buses)}}, copies)
    elements["ext_grid"]["vm_pu"] = v_slack_pu
    elements["load"] |= {"p_mw": p_kw.ravel() / 1e3, "q_mvar": q_kvar.ravel() / 1e3}
    net = export.build_net(elements)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # overflows on the way to divergence
        pp.runpp(
            net,
            init_vm_pu=np.outer(v_slack_pu, start_pu).ravel(),
            init_va_degree="flat",
            tolerance_mva=_tolerance_mva(wires),
            max_iteration=_MAX_ITERATIONS,
            calculate_voltage_angles=False,
            voltage_depend_loads=False,
            check_connectivity=False,
            lightsim2grid=False,
            numba=False,  # its compilation takes seconds in every process
        )
    return net.res_bus["vm_pu"].to_numpy().reshape(copies, -1)[:, :buses]


def _tiny_pu(feeder: Feeder, p_kw: Floats, q_kvar: Floats) -> float:
    """The impedance, on 1 MVA, below which to split a branch.

    The smallest impedance limits how far mismatches can fall, and the longest path turns them into voltage errors.
    Yet the halves must stay small enough to carry the whole load with little drop.
    """
    tree = feeder.tree
    longest_pu = 1e3 * along_paths(np.add, tree.parent, np.hypot(tree.r_pu, tree.x_pu)).max()
    peak_mva = np.hypot(p_kw, q_kvar).sum(axis=1).max(initial=1.0) / 1e3
    return max(export.TINY_PU, min(1e-3 * longest_pu, 0.01 / peak_mva))


def _no_load_vm_pu(feeder: Feeder, wires: export.Elements) -> Floats:
    """Where Newton's method starts: a flat start would drive huge currents through a stiff off-nominal transformer."""
    own = along_paths(np.multiply, feeder.tree.parent, 1 / feeder.tree.ratio)
    vm_pu = np.concatenate([own, np.empty(len(wires["bus"]["vn_kv"]) - len(own))])
    from_bus, to_bus = wires["line"]["from_bus"], wires["line"]["to_bus"]
    added = from_bus >= len(own)  # each bus that the export adds starts one line
    vm_pu[from_bus[added]] = own[to_bus[added]]
    return vm_pu


def _tolerance_mva(wires: export.Elements) -> float:
    """Just above the rounding error of a bus's power mismatch, which grows with the admittances that meet there."""
    line, trafo, vn_kv = wires["line"], wires["trafo"], wires["bus"]["vn_kv"]
    line_mva = vn_kv[line["to_bus"]] ** 2 / np.hypot(line["r_ohm_per_km"], line["x_ohm_per_km"])
    trafo_mva = 100 * trafo["sn_mva"] / np.abs(trafo["vk_percent"])
    ends = np.concatenate([line["from_bus"], trafo["hv_bus"], line["to_bus"], trafo["lv_bus"]])
    by_bus = np.bincount(ends, np.concatenate([line_mva, trafo_mva] * 2))
    return 50 * np.finfo(float).eps * by_bus.max(initial=100)
