"""The network paper in plain numpy and scipy, on IEEE 13 with synthetic members. It does not import `netdnem`.

Equation numbers are those of Alahmed, Cavraro, Bernstein and Tong, "Network-Aware and Welfare-Maximizing Dynamic
Pricing for Energy Sharing". As in its equation 4, load lowers the voltage.
"""

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import feeders

BUY, SELL = 0.30, 0.10  # the NEM rates, per kWh
V_MIN_PU, V_MAX_PU = 0.95, 1.05

# A member's utility of d kW is alpha·d − beta·d²/2, for d from 0 to alpha / beta.
MEMBERS = pd.DataFrame(
    {
        "bus": ["645", "646", "671", "675", "611", "652"],
        "alpha": [0.9, 0.8, 1.0, 0.9, 0.8, 1.0],
        "beta": [0.0010, 0.0012, 0.0008, 0.0008, 0.0008, 0.0008],
        "pv_peak_kw": [0.0, 1000.0, 0.0, 3000.0, 2000.0, 2000.0],
    },
    index=pd.Index(["dairy", "school", "mill", "depot", "farm", "estate"], name="member"),
)
SUN = [0.0, 0.3, 0.55, 0.7, 0.85]  # PV output as a share of its peak, in five hours

IEEE13 = feeders.ieee13().without_background()
FEEDER = feeders.Feeder(IEEE13.branches, IEEE13.buses, v_slack_pu=1.0)

# Step 1. LinDistFlow (3 to 5): squared voltages are v = v_hat − R·Z, where Z is the net consumption by bus.
BUSES = FEEDER.buses.index[1:]  # without the slack; branch k feeds bus k of these, and parents come first
on_path = np.eye(len(BUSES))  # on_path[i, k] is 1 if branch k lies between the slack and bus i
for bus, parent in enumerate(BUSES.get_indexer(FEEDER.branches["from_bus"])):
    if parent >= 0:
        on_path[bus] += on_path[parent]
r_pu_per_kw = FEEDER.branches["r_ohm"].to_numpy() / (1000 * FEEDER.buses["vn_kv"][BUSES].to_numpy() ** 2)
R = 2 * on_path @ np.diag(r_pu_per_kw) @ on_path.T
V_HAT = FEEDER.power_flow()["vm_linear_pu"][BUSES].to_numpy() ** 2  # with the capacitors, and no members
AT_BUS = np.eye(len(BUSES))[:, BUSES.get_indexer(MEMBERS["bus"])]  # buses × members
ALPHA, BETA = MEMBERS["alpha"].to_numpy(), MEMBERS["beta"].to_numpy()


def demand_kw(price):
    """Each member's best response: it consumes until its marginal utility falls to its price."""
    return np.clip((ALPHA - price) / BETA, 0, ALPHA / BETA)


def bus_prices(mu, eta_lower, eta_upper):
    """Equation 15, where mu is the buy rate, the sell rate, or at net zero a price between them."""
    return mu - R.T @ (eta_upper - eta_lower)


def find_duals(pv_kw):
    """The duals of the meter's balance and of the voltage limits (11d), which minimise the dual function of (11)."""

    def unpack(x):
        return x[0], *np.split(x[1:] / R.max(), 2)  # scaled so that every unknown is of the size of a price

    def dual_function(x):
        mu, eta_lower, eta_upper = unpack(x)
        price = AT_BUS.T @ bus_prices(mu, eta_lower, eta_upper)
        d = demand_kw(price)
        z = d - pv_kw
        v = V_HAT - R @ AT_BUS @ z
        lower_margin, upper_margin = v - V_MIN_PU**2, V_MAX_PU**2 - v
        welfare = np.sum(ALPHA * d - BETA * d**2 / 2) - mu * z.sum()
        gradient = np.concatenate([[-z.sum()], lower_margin / R.max(), upper_margin / R.max()])
        return welfare + eta_lower @ lower_margin + eta_upper @ upper_margin, gradient

    start = np.concatenate([[BUY], np.zeros(2 * len(BUSES))])
    bounds = [(SELL, BUY)] + [(0, None)] * (2 * len(BUSES))
    x = minimize(dual_function, start, jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-16).x
    if x.max() > 1e3 * BUY:
        raise ValueError("The duals grow without bound: no prices keep the voltage limits, as the paper assumes.")
    return unpack(x)


def price_an_hour(pv_kw):
    """The community price, a table by bus and a table by member."""
    # Steps 2 and 3. The operator finds the duals and announces the prices, and each member responds.
    mu, eta_lower, eta_upper = find_duals(pv_kw)
    prices = bus_prices(mu, eta_lower, eta_upper)
    price = AT_BUS.T @ prices
    z = demand_kw(price) - pv_kw

    # Step 4. The AC power flow shows what the linear model, which has no losses, leaves out.
    buses = FEEDER.buses.assign(load_kw=[0, *AT_BUS @ z])
    vm_pu = feeders.Feeder(FEEDER.branches, buses, v_slack_pu=FEEDER.v_slack_pu).power_flow()["vm_pu"][BUSES]

    # Step 5. The allocation (20) leaves everyone paying the NEM rate (10), which is the buy rate at net zero.
    # The zone is read from mu, because at net zero the sign of the meter's reading is rounding noise.
    nem_rate = SELL if mu == SELL else BUY
    allocation = (price - nem_rate) * z
    by_bus = {"price": prices, "vm_linear_pu": np.sqrt(V_HAT - R @ AT_BUS @ z), "vm_pu": vm_pu}
    by_member = {"net_kw": z, "allocation": allocation, "payment": price * z - allocation}
    return mu, pd.DataFrame(by_bus, BUSES), pd.DataFrame(by_member, MEMBERS.index)


if __name__ == "__main__":
    for sun in SUN:
        mu, by_bus, by_member = price_an_hour(sun * MEMBERS["pv_peak_kw"].to_numpy())
        print(f"\nWith PV at {sun:.0%} of its peak, the community price is {mu:.4f}.")
        print(MEMBERS[["bus"]].join(by_bus.round(4), on="bus").join(by_member.round(2)).to_string())
