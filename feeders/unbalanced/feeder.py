"""The unbalanced feeder."""

from typing import Self

import pandas as pd

from feeders.interface import BaseFeeder, changed, described
from feeders.unbalanced.circuit import Circuit
from feeders.unbalanced.model import UnbalancedModel


class ThreePhaseFeeder(BaseFeeder[UnbalancedModel]):
    """An unbalanced network with all its conductors. It never changes.

    Get one from `ieee13_three_phase`, or from ``netdnem.load_feeder`` with an OpenDSS master file.

    Attributes
    ----------
    name : str
        What reports call the feeder.
    notes : tuple of str
        Sentences on what was ignored or assumed.
    slack_bus : str
        The bus of the source.
    v_slack_pu : float
        The source's voltage, behind its impedance.
    exempt : tuple of str
        The buses and branches to which no limit applies.
    """

    def __init__(self, circuit: Circuit) -> None:
        self._hold(UnbalancedModel.of(circuit))

    def _hold(self, model: UnbalancedModel) -> None:
        self._model, self.name, self.notes, self.exempt = model, model.name, model.notes, model.exempt
        self.slack_bus, self.v_slack_pu = model.slack_bus, model.v_slack_pu

    @property
    def buses(self) -> pd.DataFrame:
        """By bus, depth first from the source: nominal voltage, phases, own load and generation, and coordinates."""
        return self._model.buses.copy()

    @property
    def branches(self) -> pd.DataFrame:
        """By line or transformer, away from the source: phases, their mean own impedance, and the rating of each."""
        return self._model.branches.copy()

    def without_background(self) -> Self:
        """The same feeder without its own loads and generators. Capacitors stay."""
        return changed(self, devices=())

    def r_matrix(self) -> pd.DataFrame:
        """The fall in the squared per-unit voltage of the row's bus and phase for each kW at the column's.

        Entries between different phases are often negative. Past 10,000 rows it is refused with an `InputError`.
        """
        return self._model.matrix("by_kw")

    def x_matrix(self) -> pd.DataFrame:
        """As `r_matrix`, for each kvar."""
        return self._model.matrix("by_kvar")

    def power_flow(self) -> pd.DataFrame:
        """Solve the AC power flow at the feeder's own loads.

        Returns
        -------
        DataFrame
            By bus and phase: ``vm_pu`` and ``va_degree`` to ground; the linear model's ``vm_linear_pu``;
            ``vm_service_pu``, to which limits apply; and the bus's ``unbalance_percent``. ``attrs`` holds the totals
            ``loss_kw``, ``slack_kw`` and ``slack_kvar``.

        Raises
        ------
        InputError
            If the flow does not converge.
        """
        return self._model.snapshot().flow

    def __repr__(self) -> str:
        return described(self._model, f"ThreePhaseFeeder {self.name!r}", "source")
