"""The AC power flow, an interval, against power-grid-model's fastest batch method at equal accuracy."""

from collections.abc import Iterator

import numpy as np
from power_grid_model import CalculationMethod, PowerGridModel, initialize_array

import feeders
from benchmarks.timing import Line, best_of, require_equal
from feeders.arrays import Floats
from feeders.balanced.powerflow import ac_flow

ACCURACY_PU = 1e-8
METHODS = [CalculationMethod.iterative_current, CalculationMethod.newton_raphson]  # the linear ones are not exact
SIZES = [(13, 20_000), (123, 4_000), (1000, 512)]


def lines() -> Iterator[Line]:
    for buses, intervals in SIZES:
        feeder = feeders.generated(buses)
        factor = np.random.default_rng(0).uniform(0.2, 1.3, (intervals, 1)) * np.random.default_rng(1).uniform(
            0.8, 1.2, (intervals, buses)
        )
        loads = factor * feeder.background_kw, factor * feeder.background_kvar, np.full(intervals, feeder.v_slack_pu)
        seconds, flow = best_of(5, lambda feeder=feeder, loads=loads: ac_flow(feeder.tree, *loads))
        timings = {method.name: _peer(feeder, *loads[:2], method) for method in METHODS}
        method = min(timings, key=lambda name: timings[name][0])
        check = require_equal("voltages", np.abs(timings[method][1] - flow.vm_pu).max(), ACCURACY_PU)
        peer = f"power-grid-model, {method.replace('_', ' ')}"
        yield Line(f"AC check, {buses:,} buses", seconds / intervals, peer, timings[method][0] / intervals, 10, check)


def _peer(feeder: feeders.Feeder, p_kw: Floats, q_kvar: Floats, method: CalculationMethod) -> tuple[float, Floats]:
    """Columnar updates, and only the outputs that our check gives too: voltages and loadings."""
    buses, branches = feeder.buses, feeder.branches
    count = len(buses)

    def table(kind: str, first_id: int, rows: int, **columns: object) -> np.ndarray:
        array = initialize_array("input", kind, rows)
        for name, values in {"id": first_id + np.arange(rows), **columns}.items():
            array[name] = values
        return array

    ends = {"from_node": feeder.tree.parent[1:], "to_node": np.arange(1, count), "from_status": 1, "to_status": 1}
    wires = {"r1": branches["r_ohm"], "x1": branches["x_ohm"], "c1": 0, "tan1": 0, "i_n": 1000}
    model = PowerGridModel(
        {
            "node": table("node", 0, count, u_rated=1e3 * buses["vn_kv"]),
            "line": table("line", count, count - 1, **ends, **wires),
            "sym_load": table(
                "sym_load", 2 * count, count, node=np.arange(count), status=1, type=0, p_specified=0, q_specified=0
            ),
            "source": table("source", 3 * count, 1, node=0, status=1, u_ref=feeder.v_slack_pu, sk=1e20),
        }
    )
    update = {"sym_load": {"p_specified": 1e3 * p_kw, "q_specified": 1e3 * q_kvar}}
    outputs = {"node": ["u_pu"], "line": ["loading"]}
    options = {"calculation_method": method, "error_tolerance": ACCURACY_PU, "threading": -1}
    seconds, result = best_of(
        3, lambda: model.calculate_power_flow(update_data=update, output_component_types=outputs, **options)
    )
    return seconds, result["node"]["u_pu"]
