"""A stepper as a controller in pandapower's time series."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control.basic_controller import Controller

from feeders.arrays import Floats
from feeders.errors import InputError, listing
from netdnem.cosim.interval import Interval
from netdnem.cosim.moment import ONLY_ROW
from netdnem.cosim.net_controls import NetControls
from netdnem.cosim.net_elements import Owned, layout_of
from netdnem.cosim.net_powers import drawn_kw, inputs_in, response_mw
from netdnem.cosim.other_controllers import (
    changed_elements,
    der_profiles,
    in_order,
    may_write_profile_late,
    set_points_mw,
)
from netdnem.cosim.stepper import Outcome, Stepper, checked_stepper
from netdnem.running.block import members_kvar

SAME_READING = 1e-9  # of the largest; a smaller difference is the rounding of a change of unit


class PandapowerController(Controller):
    """Prices each step of ``run_timeseries``, sets the members' elements to their response, and bills what they drew.

    The net is the source of all that it holds: the power of the members' own elements, everyone else's, and the slack's
    voltage, taps and capacitor steps. The rest comes from the scenario. A member or asset without an element of its own
    gets one. Prices foresee the feeder's controls, and the net's own controllers carry them out.

    Parameters
    ----------
    net
        The net that the scenario's feeder was read from, or one whose buses have the feeder's names, as
        ``scenario.feeder.to_pandapower()`` has. An earlier controller of this kind on it is replaced.
    stepper
        The time steps are the numbers of its intervals, in order.
    loads, sgens
        By member, the index of its element in ``net.load`` or ``net.sgen``, or a list of them. By default, those that
        `scenario_from_network` made members.
    inputs
        A function from the time step to further keywords of `Stepper.price`, such as ``buy`` and ``sell``.
    order, level
        As for any controller. Its level must not be below that of one that writes a profile in ``control_step``,
        unless that is a ``DERController``.

    Attributes
    ----------
    history : list of Interval
        Each interval as settled. It may be cleared at any time.
    """

    # A controller that comes from a net's file has only these.
    _awaits_prices = _may_price_again = False

    def __init__(
        self,
        net: pp.pandapowerNet,
        stepper: Stepper,
        *,
        loads: Owned | None = None,
        sgens: Owned | None = None,
        inputs: Callable[[int], Mapping[str, Any]] | None = None,
        order: float = 0,
        level: float = 0,
    ) -> None:
        if not isinstance(net, pp.pandapowerNet):
            raise InputError(f"PandapowerController takes a pandapower net first, not {type(net).__name__}.")
        if not (inputs is None or callable(inputs)):
            raise InputError(f"`inputs` must be a function of the time step, not {type(inputs).__name__}.")
        self._stepper, self._inputs = checked_stepper(stepper, "PandapowerController"), inputs
        self._layout = layout_of(net, stepper._setup, loads, sgens)
        assert stepper._setup.site is not None
        self._controls, self._has_named_lacking = NetControls(net, stepper._setup.site, self._layout), False
        self._overwritten: dict[str, tuple[Floats, Floats]] = {}  # by table: the set points before, and ours
        self._applied = self._solved = self._has_warned = False
        self.history: list[Interval] = []
        for index, earlier in net.controller["object"].items():
            if isinstance(earlier, PandapowerController):
                earlier._restore(net)
                net.controller = net.controller.drop(index)
        super().__init__(net, order=order, level=level, initial_run=False)

    def time_step(self, net: pp.pandapowerNet, time: int) -> None:
        self._check_step(time)
        self._restore(net)  # of a step that was broken off
        self._controllers = in_order(net)
        self._awaits_prices, self._may_price_again = True, False
        self._applied = self._solved = False
        if all(controller is self for controller in self._controllers[-1:]):
            self.initialize_control(net)

    def initialize_control(self, net: pp.pandapowerNet) -> None:
        """Price the step, once every controller has had its ``time_step``."""
        if self._awaits_prices:
            self._given = self._inputs(self._stepper.number) if self._inputs else {}
            self._ders = der_profiles(net, self._controllers, self._layout)
            self._price(net)
            self._awaits_prices = False
            self._may_price_again = any(may_write_profile_late(c) for c in self._controllers if c is not self)

    def is_converged(self, net: pp.pandapowerNet) -> bool:
        return getattr(self, "_applied", True) and not self._has_late_profile(net)

    def control_step(self, net: pp.pandapowerNet) -> None:
        """Call for a power flow. The set points are already written, unless a profile came after the prices."""
        if self._has_late_profile(net):
            self._may_price_again = False  # once only, or a controller that insists would never converge
            self._restore(net)
            self._price(net)
        self._applied = True

    def finalize_control(self, net: pp.pandapowerNet) -> None:
        """pandapower gets this far only if the flow and all controllers converged."""
        self._solved = True

    def finalize_step(self, net: pp.pandapowerNet, time: int) -> None:
        self._warn_of_overwriting(net)
        outcome, set_kw = self._outcome, self._outcome.interval.readings_kw
        readings_kw = pd.Series(drawn_kw(net, self._layout, len(set_kw), solved=self._solved), set_kw.index)
        differs = (readings_kw - set_kw).abs() > SAME_READING * (set_kw.abs().max() + 1)
        if differs.any():
            outcome = self._stepper._outcome(readings_kw[differs], partial=True)
        self.history.append(self._stepper._book(outcome))
        for table, (before, _) in self._overwritten.items():
            net[table].loc[self._layout.elements[table].labels, "p_mw"] = before
        labels, _, added = self._layout.elements["load"]
        net.load.loc[labels[added], "q_mvar"] = 0.0
        self._controls.clear(net)
        self._overwritten, self._may_price_again = {}, False

    def to_dict(self) -> dict[str, Any]:
        """A saved net keeps the controller's place only. `Stepper.save` keeps the state."""
        return {"index": self.index, "matching_params": {}}

    def _check_step(self, time: int) -> None:
        if not hasattr(self, "_stepper"):
            raise InputError("A net's file does not hold the stepper. Make a new PandapowerController on this net.")
        stepper = self._stepper
        if time != stepper.number:
            raise InputError(
                f"The time step is {time}, but the stepper is at interval {stepper.number} ({stepper.time}). "
                "Steps must follow each other; Stepper(scenario, start=...) begins at a later one."
            )

    def _price(self, net: pp.pandapowerNet) -> None:
        stepper = self._stepper
        stepper.withdraw()
        for der in self._ders:
            der.write_available(net)
        self._controls.clear(net)
        self._read_control_state(net)
        given = inputs_in(net, self._layout, stepper._setup, self._controls.steered_sgens(net))
        if self._controls.controls.inverters:
            given["background_pv_kw"] = self._controls.offered_kw(net)
        for key, value in self._given.items():
            if isinstance(read := given.get(key), pd.Series) and isinstance(value, Mapping | pd.Series):
                value = read.to_dict() | dict(value.items())
            given[key] = value
        pending = stepper._price(given, partial=True)
        self._outcome = stepper._outcome(None, partial=True)
        self._write(net, self._outcome, members_kvar(pending.setup, ONLY_ROW)[0])
        if self._outcome.block.flows and (self._controls.added or self._controls.controls.capacitors):
            self._controls.write(net, self._outcome.block.flows)
        for der in self._ders:
            der.follow_response(net)
        self._priced_mw = set_points_mw(net)

    def _read_control_state(self, net: pp.pandapowerNet) -> None:
        """Prices start from where the net's own controllers left its taps and capacitors."""
        if not (self._controls.controls.regulators or self._controls.controls.capacitors):
            return
        state = self._stepper._state
        found, lacking = self._controls.state_in(net, state.carry.control_state)
        self._stepper._state = state._replace(carry=state.carry._replace(control_state=found))
        if lacking and not self._has_named_lacking:
            self._has_named_lacking = True
            warnings.warn(
                f"Prices count on controls for which the net has no controller: {listing(lacking)}. "
                "Use scenario.feeder.to_pandapower(), or lock them.",
                stacklevel=2,
            )

    def _has_late_profile(self, net: pp.pandapowerNet) -> bool:
        return self._may_price_again and bool(changed_elements(net, self._priced_mw, self._ders))

    def _warn_of_overwriting(self, net: pp.pandapowerNet) -> None:
        if not self._has_warned and (changed := changed_elements(net, self._priced_mw, self._ders)):
            self._has_warned = True
            warnings.warn(
                f"In time step {self._stepper.number}, another controller changed p_mw of {listing(changed)} after the "
                "prices were set. Bills follow the change, but prices do not. If it is a profile, write it in that "
                "controller's time_step. Later steps are not reported.",
                stacklevel=2,
            )

    def _write(self, net: pp.pandapowerNet, outcome: Outcome, q_kvar: Floats) -> None:
        response, layout = outcome.block.by_connection, self._layout
        generating = np.flatnonzero(response.generation_kw[0])
        if len(homeless := np.setdiff1d(generating, layout.elements["sgen"].connection)):
            names = self._stepper._setup.member_data.names[homeless]
            raise InputError(f"There is no sgen for the PV of {listing(names)}. Give each one in `sgens`.")
        for table, p_mw in response_mw(net, layout, response).items():
            labels = layout.elements[table].labels
            self._overwritten[table] = net[table]["p_mw"].loc[labels].to_numpy(float), p_mw
            net[table].loc[labels, "p_mw"] = p_mw
        labels, member, added = layout.elements["load"]
        added = added & ~np.isin(member, layout.reads["load"])
        net.load.loc[labels[added], "q_mvar"] = q_kvar[member[added]] / 1e3

    def _restore(self, net: pp.pandapowerNet) -> None:
        """Put back the set points that are still ours, so that a response is never read as a baseline."""
        for table, (before, ours) in getattr(self, "_overwritten", {}).items():
            labels = self._layout.elements[table].labels
            now = net[table]["p_mw"].loc[labels].to_numpy(float)
            net[table].loc[labels, "p_mw"] = np.where(now == ours, before, now)
        self._overwritten = {}
