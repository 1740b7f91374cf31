"""One interval of a scenario with metered loads, as a pandapower optimal power flow."""

import numpy as np
import pandapower as pp


def opf_net(scenario, t, rate):
    """The meter's one ``rate`` stands for the tariff, so the interval must import or export clearly.

    Each load is a controllable generator of negative power, whose cost is the utility forgone.
    """
    members, net = scenario.members, scenario.feeder.to_pandapower()
    bus, elasticity = scenario.feeder.position(members.table["bus"]), members.table["elasticity"].to_numpy()
    load_mw, pv_mw, buy = members.load.to_numpy()[t] / 1e3, members.pv.to_numpy()[t] / 1e3, scenario.tariff.buy.iloc[t]
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = scenario.v_min_pu, scenario.v_max_pu
    fixed_q = {"q_mvar": 0.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0, "controllable": True}
    loads = pp.create_sgens(net, bus, -load_mw, min_p_mw=-load_mw * (1 + elasticity), max_p_mw=0.0, **fixed_q)
    pp.create_sgens(net, bus, pv_mw, min_p_mw=0.0, max_p_mw=pv_mw, **fixed_q)
    alpha, beta = 1e3 * buy * (1 + 1 / elasticity), 1e3 * buy / (elasticity * load_mw)
    pp.create_poly_costs(net, loads, "sgen", cp1_eur_per_mw=alpha, cp2_eur_per_mw2=beta / 2)
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=1e3 * rate)
    return net


def opf_prices(net, **options):
    """Per kWh, by bus; NaN if ``runopp`` does not converge."""
    try:
        pp.runopp(net, init="flat", calculate_voltage_angles=False, **options)
    except pp.OPFNotConverged:
        return np.full(len(net.bus), np.nan)
    return net.res_bus["lam_p"].to_numpy() / 1e3


STRICT = {"PDIPM_GRADTOL": 1e-9, "PDIPM_COMPTOL": 1e-9, "PDIPM_COSTTOL": 1e-10, "OPF_VIOLATION": 1e-9}
