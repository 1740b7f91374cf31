"""pandapower's lines, transformers, impedances and switches as two-ports, as ``runpp`` models them by default."""

import cmath
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import pandas as pd

from feeders.formats.twoports import Branch, rating_kva

Row: TypeAlias = Mapping[str, Any]

_SWITCH_R_OVER_X = 2.0  # runpp's switch_rx_ratio


def number(row: Row, column: str, blank: float = 0.0) -> float:
    """A cell that may be blank or absent."""
    return blank if pd.isna(row.get(column)) else float(row[column])


def text(row: Row, column: str) -> str:
    """A cell that may be blank or absent."""
    return "" if pd.isna(row.get(column)) else str(row[column])


def line(ends: Branch, row: Row, from_kv: float, to_kv: float, f_hz: float) -> Branch:
    """A pi section, with all its ``parallel`` circuits."""
    z_ohm = complex(row["r_ohm_per_km"], row["x_ohm_per_km"]) * row["length_km"] / row["parallel"]
    y_per_km = complex(1e-6 * row["g_us_per_km"], 2e-9 * math.pi * f_hz * row["c_nf_per_km"])
    y_end = y_per_km * row["length_km"] * row["parallel"] * from_kv**2 / 2
    kva_per_kv = 1e3 * math.sqrt(3) * number(row, "max_i_ka") * row["df"] * row["parallel"]
    return ends._replace(
        z=z_ohm / from_kv**2,
        y_from=y_end,
        y_to=y_end,
        max_from_kva=rating_kva(kva_per_kv * from_kv),
        max_to_kva=rating_kva(kva_per_kv * to_kv),
        max_loading_percent=_max_loading_percent(row),
    )


def transformer(ends: Branch, row: Row, hv_kv: float, lv_kv: float) -> Branch:
    """The T model, with the magnetising branch between the two halves of the leakage impedance, as a pi section."""
    (hv_tap, hv_degree), (lv_tap, lv_degree) = _taps(row, "hv"), _taps(row, "lv")
    hv_pu, lv_pu = hv_tap * row["vn_hv_kv"] / hv_kv, lv_tap * row["vn_lv_kv"] / lv_kv
    vk, vkr, referred = row["vk_percent"], row["vkr_percent"], lv_pu**2 / row["parallel"]
    z = complex(vkr, math.copysign(math.sqrt(vk**2 - vkr**2), vk)) / 100 / row["sn_mva"] * referred
    iron_mw, idle_mva = row["pfe_kw"] / 1e3, row["i0_percent"] / 100 * row["sn_mva"]
    y = complex(iron_mw, -math.sqrt(max(idle_mva**2 - iron_mw**2, 0))) / referred
    z_hv = complex(
        z.real * number(row, "leakage_resistance_ratio_hv", 0.5),
        z.imag * number(row, "leakage_reactance_ratio_hv", 0.5),
    )
    z_lv = z - z_hv
    series = z + z_hv * z_lv * y
    rated_kva = 1e3 * row["sn_mva"] * row["df"] * row["parallel"]
    return ends._replace(
        z=series,
        y_from=y * z_lv / series,
        y_to=y * z_hv / series,
        ratio=hv_pu / lv_pu,
        shift_degree=number(row, "shift_degree") + hv_degree - lv_degree,
        max_from_kva=rating_kva(rated_kva * hv_kv / row["vn_hv_kv"]),
        max_to_kva=rating_kva(rated_kva * lv_kv / row["vn_lv_kv"]),
        max_loading_percent=_max_loading_percent(row),
    )


def _max_loading_percent(row: Row) -> float:
    """0 and a blank state no limit of their own, which leaves the rating."""
    percent = number(row, "max_loading_percent")
    return percent if 0 < percent < math.inf else 100.0


def tap_steps(row: Row, changer: str) -> float:
    """How far "tap" or "tap2" stands from neutral. A blank on either side means not at all."""
    steps = number(row, f"{changer}_pos", math.nan) - number(row, f"{changer}_neutral", math.nan)
    return 0.0 if math.isnan(steps) else steps


def _taps(row: Row, side: str) -> tuple[float, float]:
    """The factor on one winding's rated voltage, and the angle that its tap changers add."""
    factor, degree = 1.0, 0.0
    for changer in ("tap", "tap2"):
        if text(row, f"{changer}_side") != side:
            continue
        steps, step_degree = tap_steps(row, changer), number(row, f"{changer}_step_degree")
        rise = steps * number(row, f"{changer}_step_percent") / 100
        kind = text(row, f"{changer}_changer_type")
        if kind in ("Ratio", "Symmetrical"):
            phasor = 1 + cmath.rect(rise, math.radians(step_degree))
            factor, degree = factor * abs(phasor), degree + math.degrees(cmath.phase(phasor))
        elif kind == "Ideal":
            degree += steps * step_degree or 2 * math.degrees(math.asin(rise / 2))
    return factor, degree


def impedance(ends: Branch, row: Row) -> Branch:
    """A per-unit pi section. Its ``sn_mva`` is a base, not a rating."""
    return ends._replace(
        z=complex(row["rft_pu"], row["xft_pu"]) / row["sn_mva"],
        y_from=complex(number(row, "gf_pu"), number(row, "bf_pu")) * row["sn_mva"],
        y_to=complex(number(row, "gt_pu"), number(row, "bt_pu")) * row["sn_mva"],
    )


def switch(ends: Branch, row: Row, vn_kv: float) -> Branch:
    """A closed switch between two buses."""
    direction = complex(_SWITCH_R_OVER_X, 1) / math.hypot(_SWITCH_R_OVER_X, 1)
    kva = rating_kva(1e3 * math.sqrt(3) * number(row, "in_ka") * vn_kv)
    return ends._replace(z=max(number(row, "z_ohm"), 0) / vn_kv**2 * direction, max_from_kva=kva, max_to_kva=kva)
