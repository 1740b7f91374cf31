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
    volts_per_pu: float  # the change of the measured voltage that a change of 1 in ratio is expected to bring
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


class SwitchedCapacitor(NamedTuple):
    """Equal steps. Below or above, as its mode has it, ``on`` closes one more and ``off`` opens one."""

    name: str
    capacitor: str  # its element; on a balanced feeder, its bus
    steps: int
    closed_steps: int  # in the base solution
    mode: str  # "current" (A), "voltage" (V), "kvar", "power_factor" or "time" (hour of the day)
    on: float
    off: float
    branch: str  # at which it measures
    bus: str  # that branch's end
    phases: tuple[int, ...] = ()  # that it measures
    combines: str = "mean"  # or "max" or "min", over those
    override_volts: tuple[float, float] = (0.0, math.inf)  # it closes below the first, and opens above the second
    on_delay_s: float = 15.0
    off_delay_s: float = 15.0
    step_admittance: np.ndarray | None = None  # in siemens: as its element's, or a single complex number a phase


class Controls(NamedTuple):
    """Those of a feeder that act."""

    regulators: tuple[Regulator, ...] = ()
    capacitors: tuple[SwitchedCapacitor, ...] = ()
    inverters: tuple[InverterUnit, ...] = ()  # of its own generators, each named as its generator is

    def base_state(self) -> Floats:
        ratios, steps = [one.ratio_pu for one in self.regulators], [one.closed_steps for one in self.capacitors]
        return np.array([*ratios, *steps, *[0.0] * len(ratios)], float)


NO_CONTROLS = Controls()
