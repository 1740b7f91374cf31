"""Have another program solve the most stressed intervals again, and check the import of an OpenDSS model."""

from typing import Any, Literal

import numpy as np

from feeders.arrays import Floats
from feeders.errors import InputError
from feeders.interface import model_of
from netdnem.pricing.grid import VIOLATION_PU, Flows, Grid, Loads

Choice = Literal["stressed", "all", "none"]


class CrossCheck:
    """``stressed`` takes the intervals of lowest voltage, highest voltage, highest loading and highest losses."""

    def __init__(self, grid: Grid | None, choice: Choice) -> None:
        if choice not in ("stressed", "all", "none"):
            raise InputError(f"`cross_check` is 'stressed', 'all' or 'none', not {choice!r}.")
        self.grid, self.choice = grid, choice
        self.records: dict[int, tuple[float, int, list[Floats]]] = {}
        self.outside_band = 0
        self.differences_pu: list[Floats] = []

    def add(self, flows: Flows, intervals: dict[str, np.ndarray], start: int) -> None:
        if self.choice == "all":
            self._compare(flows.loads.at(flows.converged), flows.vm_pu[flows.converged])
        elif self.choice == "stressed":
            stresses = (
                -intervals["vm_min_pu"],
                intervals["vm_max_pu"],
                intervals["loading_max_percent"],
                flows.loss_kw,
            )
            for kind, stress in enumerate(stresses):
                t = int(np.nan_to_num(stress, nan=-np.inf).argmax())
                if stress[t] > self.records.get(kind, (-np.inf,))[0]:
                    self.records[kind] = stress[t], start + t, [part[t].copy() for part in (*flows.loads, flows.vm_pu)]

    def finish(self) -> dict[str, Any] | None:
        """The figures for the summary."""
        if self.records:
            distinct = {t: state for _, t, state in self.records.values()}
            *loads, vm_pu = (np.array(part) for part in zip(*distinct.values(), strict=True))
            self._compare(Loads(*loads), vm_pu)
        if not self.grid or not self.differences_pu:
            return None
        differences_pu = np.concatenate(self.differences_pu)
        solved = differences_pu[~np.isnan(differences_pu)]
        figures: dict[str, Any] = {
            "program": self.grid.checked_by,
            "intervals": len(solved),
            "not_converged": len(differences_pu) - len(solved),
            "intervals_outside_band": self.outside_band,
            "max_difference_pu": float(solved.max()) if len(solved) else None,
        }
        if (import_check := model_of(self.grid.feeder).import_check) is None:
            return figures
        imports_pu = import_check()
        figures["not_converged"] += int(np.isnan(imports_pu).sum())
        if len(compared := imports_pu[~np.isnan(imports_pu)]):
            worst_pu = float(np.append(solved, compared).max())
            figures |= {"import_difference_pu": float(compared.max()), "max_difference_pu": worst_pu}
        return figures

    def _compare(self, loads: Loads, vm_pu: Floats) -> None:
        if self.grid and len(vm_pu):
            theirs_pu = self.grid.independent_vm_pu(loads)
            self.differences_pu.append(np.empty(0) if theirs_pu is None else np.abs(theirs_pu - vm_pu).max(axis=1))
            if theirs_pu is not None:
                self.outside_band += int((self.grid.outside_band_pu(theirs_pu) > VIOLATION_PU).sum())
