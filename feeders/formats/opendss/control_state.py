"""Put a feeder's control state into the engine, and let the engine's own controls act from there."""

import math
from collections.abc import Sequence
from typing import Any

from feeders.arrays import Floats
from feeders.controls.discrete import Controls
from feeders.formats.opendss.added_controls import add_capacitor, add_regulator
from feeders.formats.opendss.controls import in_service, set_capacitor
from feeders.formats.opendss.engine import attempt, solve_finely

DISPATCHERS = ("storagecontroller", "gendispatcher", "espvlcontrol")
INVERTER_CONTROLS = ("invcontrol", "expcontrol")
SWITCHING_CONTROLS = ("regcontrol", "capcontrol", "swtcontrol", "fuse", "relay", "recloser")

# The share of each change that an InvControl takes. The second is for steep curves on a weak grid.
RELAXATIONS = (0.3, 0.04)
_TIGHT = "varchangetolerance=1e-8 activepchangetolerance=1e-8 voltagechangetolerance=1e-7"
_MOST_ROUNDS = 1000


def disable(dss: Any, kinds: Sequence[str], but: Sequence[str] = ()) -> None:
    for name in [control.name for kind in kinds for control in in_service(dss, kind) if control.name not in but]:
        dss.Circuit.Disable(name)


def elements_of(controls: Controls) -> list[str]:
    """The controls of the circuit's script that act."""
    discrete = [*(one.control for one in controls.regulators), *(one.control for one in controls.capacitors)]
    return [*filter(None, discrete), *controls.inverter_controls]


class EngineControls:
    """The engine's counterparts of ``controls``. It gains those that its script lacks."""

    def __init__(self, dss: Any, controls: Controls, inverter_controls: Sequence[str]) -> None:
        self.dss, self.controls, self.inverter_controls = dss, controls, inverter_controls
        self.regulators = [one.control or add_regulator(dss, one, k) for k, one in enumerate(controls.regulators)]
        banks = [
            (one.capacitor, one.control) if one.control else add_capacitor(dss, one, k)
            for k, one in enumerate(controls.capacitors)
        ]
        self.capacitors = [name.partition(".")[2] for name, _ in banks]
        self.discrete = [*self.regulators, *(control for _, control in banks if control)]
        dss.Text.Command(f"set maxcontroliter={_MOST_ROUNDS}")
        self._relax(RELAXATIONS[0])

    def put(self, state: Floats) -> None:
        """Set the taps, capacitors and directions, and keep their controls from acting until `rest`."""
        regulators, capacitors = self.controls.regulators, self.controls.capacitors
        self._direct(state[len(regulators) + len(capacitors) :])
        self._enable(False)
        windings = self.dss.Transformers
        for one, name, ratio_pu in zip(regulators, self.regulators, state.tolist(), strict=False):
            control = self.dss.RegControls
            control.Name(name.partition(".")[2])
            transformer, winding = control.Transformer(), control.TapWinding()
            windings.Name(transformer)
            windings.Wdg(winding)
            # Our ratios are rounded, and the engine would take one that is a hair from its stop for free to move.
            stop_pu = [stop for stop in (one.lowest_pu, one.highest_pu) if abs(stop - ratio_pu) < 1e-9]
            windings.Tap((stop_pu[0] if stop_pu else ratio_pu) / (1.0 if one.control else one.ratio_pu))
        for bank, name, closed in zip(capacitors, self.capacitors, state[len(regulators) :].tolist(), strict=False):
            set_capacitor(self.dss, name, bank.steps, round(closed))

    def rest(self) -> bool:
        """Whether the engine found a solution at its present time.

        Its inverters settle first, or taps would move on voltages that only its iterations pass through.
        """
        if not solve_finely(self.dss) or (self.inverter_controls and not self._settle_inverters()):
            return False
        self._enable(True)
        if self.discrete:
            self._solve()  # controls that hunt show as a difference in the voltages
        return solve_finely(self.dss)

    def _settle_inverters(self) -> bool:
        if self._solve():
            return True
        self._relax(RELAXATIONS[1])
        return self._solve()

    def _solve(self) -> bool:
        """Whether the controls came to rest."""
        try:
            self.dss.Solution.SolveSnap()
        except self.dss.DSSException:
            attempt(self.dss, "get mode")  # any command lifts the engine's refusal to solve again
            return False
        return True

    def _relax(self, share: float) -> None:
        for name in self.inverter_controls:
            self.dss.Text.Command(f"edit {name} {_TIGHT} deltaq_factor={share} deltap_factor={share}")

    def _enable(self, is_enabled: bool) -> None:
        for name in self.discrete:
            self.dss.Circuit.SetActiveElement(name)
            self.dss.CktElement.Enabled(is_enabled)

    def _direct(self, is_reversed: Floats) -> None:
        """The engine neither shows nor sets a regulator's direction, so thresholds are used to turn it.

        At a threshold of 0 each takes the direction of its power. At one far below 0 it turns, whatever its power.
        """
        listed = zip(self.controls.regulators, self.regulators, is_reversed.tolist(), strict=True)
        if not (reversible := [(one, name, wanted) for one, name, wanted in listed if one.reverse_kw < math.inf]):
            return
        dss = self.dss
        self._enable(True)
        solve_finely(dss)
        turned = {}
        for _, name, wanted in reversible:
            dss.RegControls.Name(name.partition(".")[2])
            transformer, winding = dss.RegControls.Transformer(), dss.RegControls.Winding()
            dss.Circuit.SetActiveElement(f"transformer.{transformer}")
            turned[name] = (dss.CktElement.TotalPowers()[2 * winding - 2] > 0) != bool(wanted)
        for thresholds in (dict.fromkeys(turned, 0.0), {name: -1e12 if it else 1e12 for name, it in turned.items()}):
            for name, kw in thresholds.items():
                dss.Text.Command(f"edit {name} revthreshold={kw}")
            dss.Solution.SampleControlDevices()
            dss.CtrlQueue.DoAllQueue()
        for one, name, _ in reversible:
            dss.Text.Command(f"edit {name} revthreshold={one.reverse_kw!r}")
