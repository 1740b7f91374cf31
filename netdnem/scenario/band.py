"""A voltage band that may differ by bus: from volts to per unit, and into words and a result's summary."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from feeders.errors import InputError, listing, raise_if_any

LOW_VOLTAGE_KV = 1.0  # between phases
THREE_WIRE_KV = (0.22, 0.26)  # systems whose customers take their 230 or 240 V between phases
LEVEL_TOLERANCE = 0.12  # 230 V names a 250 V base, and 240 V names neither 208 nor 277 V
USUAL_HALF_WIDTH = 0.075  # places the middle of a band of which one end is given
MOST_DESCRIBED = 4


class Band(NamedTuple):
    """By bus, or by point of an unbalanced feeder. Limits are infinite where none applies."""

    names: pd.Index
    vn_kv: Floats  # the bus's base, between phases
    v_min_pu: Floats
    v_max_pu: Floats

    def with_limits(self, v_min_pu: Floats | float | None, v_max_pu: Floats | float | None) -> "Band":
        """The band with these limits wherever it has one. None and NaN keep what is there."""

        def merged(own: Floats, given: Floats | float | None) -> Floats:
            return own if given is None else np.where(np.isinf(own) | np.isnan(given), own, given)

        return self._replace(v_min_pu=merged(self.v_min_pu, v_min_pu), v_max_pu=merged(self.v_max_pu, v_max_pu))

    def with_volts(self, v_min_volts: float | None, v_max_volts: float | None) -> "Band":
        """The band with these limits at the buses of the voltage level that they name. Other buses keep theirs."""
        ends = [(v_min_volts, 1 - USUAL_HALF_WIDTH), (v_max_volts, 1 + USUAL_HALF_WIDTH)]
        if not (middles := [volts / share for volts, share in ends if volts is not None]):
            return self
        middle, line = np.mean(middles), 1e3 * self.vn_kv
        phase = line / np.sqrt(3)
        both_legs = np.where(phase < 130, 2 * phase, np.inf)  # of a 120/240 V service
        bases = np.stack([phase, line, both_legs])
        off = np.abs(middle / bases - 1)
        base = np.where(off.min(axis=0) <= LEVEL_TOLERANCE, np.choose(off.argmin(axis=0), bases), np.nan)
        limited = np.isfinite(self.v_max_pu)
        if limited.any() and np.isnan(base[limited]).all():
            levels = listing(f"{volts / np.sqrt(3):,.0f}/{volts:,.0f} V" for volts in np.unique(line[limited]))
            given = " to ".join(f"{volts:g}" for volts, _ in ends if volts is not None)
            raise InputError(
                f"A limit of {given} V fits no voltage level of the feeder, which has {levels}. Give the volts of one "
                "of those, or use `v_min_pu` and `v_max_pu`: 114 V on a 120 V base is 0.95 pu."
            )
        return self.with_limits(*(None if volts is None else volts / base for volts, _ in ends))

    def checked(self) -> "Band":
        """The band, if every bus has room between its limits."""
        if (empty := np.flatnonzero(self.v_min_pu >= self.v_max_pu)).size:
            raise InputError(
                f"v_min_pu ({self.v_min_pu[empty[0]]:g}) must be below v_max_pu ({self.v_max_pu[empty[0]]:g}), "
                f"and is not at bus {listing(self.names[empty], 3)}."
            )
        return self

    def groups(self) -> list[tuple[float, float, str, pd.DataFrame]]:
        """Each distinct pair of limits, where it applies in words, and its rows. The commonest comes first."""
        table = pd.DataFrame({"vn_kv": self.vn_kv, "low": self.v_min_pu, "high": self.v_max_pu}, self.names)
        table, groups = table[np.isfinite(self.v_max_pu)], []
        for _, rows in sorted(table.groupby(["low", "high"]), key=lambda group: -len(group[1])):
            levels = np.unique(rows["vn_kv"])
            where = f"bus {rows.index[0]}" if len(rows) == 1 else f"{len(rows):,} buses"
            if table["vn_kv"].isin(levels).sum() == len(rows):
                where = ", ".join(dict.fromkeys(f"{kv:.4g}" for kv in levels)) + " kV"
            groups.append((float(rows["low"].iloc[0]), float(rows["high"].iloc[0]), where, rows))
        return groups

    def words(self, dash: str = " to ", *, in_volts: bool = False) -> str:
        """Such as "0.95 to 1.05 pu". At low voltage the volts follow, if asked for or if the per unit are not round."""
        groups, parts = self.groups(), []
        for low, high, where, rows in groups[:MOST_DESCRIBED]:
            part, kv = f"{round(low, 4):g}{dash}{round(high, 4):g} pu", rows["vn_kv"].max()
            is_round = np.allclose([low, high], np.round([low, high], 4), rtol=0, atol=1e-9)
            if (in_volts or not is_round) and kv <= LOW_VOLTAGE_KV and rows["vn_kv"].min() == kv:
                is_three_wire = THREE_WIRE_KV[0] <= kv <= THREE_WIRE_KV[1]
                base = 1e3 * kv / (1 if is_three_wire else np.sqrt(3))
                part += f" ({low * base:.4g}{dash}{high * base:.4g} V{' between phases' if is_three_wire else ''})"
            parts.append(f"{part} at {where}" if len(groups) > 1 else part)
        if len(groups) > MOST_DESCRIBED:
            parts.append(f"others at {sum(len(rows) for *_, rows in groups[MOST_DESCRIBED:]):,} more")
        return ", and ".join(parts) or "at no bus"

    def summary(self) -> dict[str, Any]:
        """For a result: the commonest limits and the words. Where limits differ, ``bands`` lists them."""
        groups = self.groups()
        found: dict[str, Any] = {"band": self.words()}
        if groups:
            found |= {"v_min_pu": groups[0][0], "v_max_pu": groups[0][1]}
        if len(groups) > 1:
            found["bands"] = [
                {"v_min_pu": low, "v_max_pu": high, "at": where} | ({"buses": list(rows.index)} if rank else {})
                for rank, (low, high, where, rows) in enumerate(groups)
            ]
        return found


def limits_at(summary: Mapping[str, Any], buses: Iterable[str]) -> tuple[Floats, Floats]:
    """The lowest and the highest voltage allowed at each of these buses, from `Band.summary`."""
    own = {bus: band for band in summary.get("bands", ())[1:] for bus in band["buses"]}
    bands = [own.get(bus, summary) for bus in buses]
    return np.array([band["v_min_pu"] for band in bands]), np.array([band["v_max_pu"] for band in bands])


def band_words(summary: Mapping[str, Any]) -> str:
    """The band of a result in words. One saved by an earlier version has the two figures only."""
    return summary.get("band") or f"{summary['v_min_pu']:g} to {summary['v_max_pu']:g} pu"


def check_volts(v_min_volts: Any, v_max_volts: Any) -> None:
    raise_if_any(
        [
            f"`{key}` must be a number of volts, such as {usual}, not {value!r}."
            for key, value, usual in (("v_min_volts", v_min_volts, 207), ("v_max_volts", v_max_volts, 253))
            if value is not None and not (isinstance(value, Real) and 2 < float(value) < np.inf)
        ]
    )
    if None not in (v_min_volts, v_max_volts) and v_min_volts >= v_max_volts:
        raise InputError(f"`v_min_volts` ({v_min_volts:g}) must be below `v_max_volts` ({v_max_volts:g}).")
