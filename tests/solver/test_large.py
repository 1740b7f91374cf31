"""Hundreds of limits binding at once, where the interior-point method does the work."""

import numpy as np
import pytest

from benchmarks.cases import community
from tests.small_cases import quick


@pytest.mark.parametrize(("buses", "days", "bushy"), [(123, 20, False), (3000, 3, True)])
def test_curtailment_on_a_large_feeder_needs_no_general_solver(buses, days, bushy):
    result = quick(community(buses, 2 * buses, 96 * days, bushy=bushy))
    assert result.summary["market"]["general_solver_intervals"] == 0
    assert (result.voltage_duals != 0).sum(axis=1).max() > buses / 40
    # The optimality conditions, from the result's tables alone.
    np.testing.assert_allclose(result.vm_linear_pu.to_numpy()[result.voltage_duals < 0], 1.05, atol=1e-8)
    np.testing.assert_allclose(result.vm_linear_pu.to_numpy()[result.voltage_duals > 0], 0.95, atol=1e-8)
    assert (np.abs(result.vm_linear_pu - 1) < 0.05 + 1e-8).all(axis=None)
    assert result.prices[result.bills["bus"]].to_numpy()[result.curtailed_kw > 1e-6].max() <= 0
