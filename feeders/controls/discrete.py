"""Regulators and switched capacitors: their settings, in volts, amperes and ohms of the network itself.

A feeder's control state is a row of numbers: each regulator's ratio, then each capacitor's count of closed steps, then
for each regulator whether it is in its reverse mode. It carries from one interval to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats
from feeders.controls.inverters import InverterUnit


class Target(NamedTuple):
    """Hold ``|V − impedance_ohm·I| − z_ohm·|I|`` within half the band of the set point. I leaves the regulator."""

    set_volts: float
    band_volts: float
    impedance_ohm: complex = 0j
    z_ohm: float = 0.0


class Regulator(NamedTuple):
    """An ideal ratio at one end of a branch. Raising it raises that end's voltage over the other's."""

    name: str
    branch: str
    bus: str  # the end with the taps
    phases: tuple[int, ...]  # the nodes there that it moves; empty for all conductors, and on a balanced feeder
    ratio_pu: float  # in the base solution, whose admittances include it
    target: Target
    sensed_bus: str  # the regulator's own output, or a remote bus
    sensed: tuple[tuple[int, int], ...]  # pairs of nodes across which it measures; empty on a balanced feeder
    volts_per_pu: float  # the change of the measured voltage expected of a change of 1 in ratio; it may be negative
    step_pu: float = 0.00625  # 0 for a continuous one
    lowest_pu: float = 0.9
    highest_pu: float = 1.1
    most_steps: int = 16  # in one action
    delay_s: float = 15.0  # the controls with the shortest act first
    follows_highest: bool = False  # of several sensed voltages; else the lowest
    limit_volts: float = math.inf  # at its own output
    reverse_kw: float = math.inf  # the reverse flow from which the next three apply
    reverse_target: Target | None = None
    reverse_goes_neutral: bool = False
    reverse_regulates_forward: bool = False  # OpenDSS's cogen mode
    reverse_delay_s: float = 60.0  # of a change of direction
    neutral_delay_s: float = 2.0  # of a move to neutral
    has_inverse_delay: bool = False  # the delay shortens as the error grows
    output_bus: str = ""  # the end at which its current and power are measured and its limit holds, if not `bus`
    output: tuple[int, int] = (1, 0)  # the nodes there across which the limit holds, if it senses a remote bus
    output_volts_per_pu: float = 0.0  # as `volts_per_pu`, for that voltage, if it differs
    control: str = ""  # its element in the circuit's OpenDSS script, if it has one


class SwitchedCapacitor(NamedTuple):
    """Equal steps. Below or above, as its mode has it, ``on`` closes one more and ``off`` opens one.

    Power is that into the branch. A power factor runs from 0 to 2: a leading one counts as 2 less its size.
    """

    name: str
    capacitor: str  # its element; on a balanced feeder, its bus
    steps: int
    closed_steps: int  # in the base solution
    mode: str  # "current" (A), "voltage" (V), "kvar", "power_factor" or "time" (hour of the day)
    on: float
    off: float
    branch: str  # at which it measures
    bus: str  # that branch's end
    phases: tuple[int, ...] = ()  # the nodes whose current it measures; empty on a balanced feeder
    combines: str = "mean"  # or "max" or "min", over those
    override_volts: tuple[float, float] = (0.0, math.inf)  # it closes below the first, and opens above the second
    on_delay_s: float = 15.0
    off_delay_s: float = 15.0
    step_admittance: np.ndarray | None = None  # in siemens: as its element's, or a single complex number a phase
    sensed: tuple[tuple[int, int], ...] = ()  # pairs of nodes across which it measures; empty on a balanced feeder
    combines_volts: str = "mean"
    sensed_bus: str = ""  # of those, if not `bus`
    step_kvar: float = 0.0  # rated. On power factor, a further step closes only if the branch takes half of it
    least_share: float = 0.5  # and the first step only if the branch takes this share of the whole bank
    control: str = ""  # its element in the circuit's OpenDSS script, if it has one


class Controls(NamedTuple):
    """Those of a feeder that act."""

    regulators: tuple[Regulator, ...] = ()
    capacitors: tuple[SwitchedCapacitor, ...] = ()
    inverters: tuple[InverterUnit, ...] = ()  # of its own generators, each named as its generator is
    inverter_controls: tuple[str, ...] = ()  # their elements in the circuit's OpenDSS script

    def base_state(self) -> Floats:
        ratios, steps = [one.ratio_pu for one in self.regulators], [one.closed_steps for one in self.capacitors]
        return np.array([*ratios, *steps, *[0.0] * len(ratios)], float)


NO_CONTROLS = Controls()
