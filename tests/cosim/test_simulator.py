"""The simulator, in a mosaik world within this process."""

import sys
from contextlib import contextmanager

import pandas as pd
import pytest

import netdnem
import netdnem.cosim
from netdnem.cosim import Stepper
from tests.cosim.cases import NAMES, assert_same, street, unbalanced
from tests.small_cases import metered, quick

mosaik = pytest.importorskip("mosaik", reason="needs the mosaik extra")
mosaik_api_v3 = pytest.importorskip("mosaik_api_v3", reason="needs the mosaik extra")

TICKS = 30  # of a minute, in an interval of the street


class Homes(mosaik_api_v3.Simulator):
    """Each draws what it is expected to, plus ten times its price."""

    def __init__(self):
        attributes = ["price", "expected_kw", "kw"]
        super().__init__({"models": {"Home": {"public": True, "params": [], "attrs": attributes}}})

    def create(self, num, model):
        return [{"eid": str(k), "type": model} for k in range(num)]

    def step(self, time, inputs, max_advance):
        self.kw = {
            eid: sum(got["expected_kw"].values()) + 10 * sum(got["price"].values()) for eid, got in inputs.items()
        }
        return time + TICKS

    def get_data(self, outputs):
        return {eid: {"kw": self.kw[eid]} for eid in outputs}


SIMULATORS = {
    "Market": {"python": "netdnem.cosim:MosaikSimulator"},
    "Input": {"python": "mosaik.basic_simulators:InputSimulator"},
    "Output": {"python": "mosaik.basic_simulators:OutputSimulator"},
}


class Bench:
    """A world with the community, sources of its inputs, and a record of its outputs."""

    def __init__(self, world, stepper, ticks):
        self.world, self.ticks, self.first = world, ticks, stepper.number
        community = world.start("Market", sim_id="market", stepper=stepper).Community()
        self.entities = {"community": community, **community.children_dict}
        self.sources, self.output = world.start("Input", step_size=ticks), world.start("Output")
        self.record = self.output.Dict()

    def feed(self, eid, attribute, values):
        source = self.sources.Function(function=lambda time: list(values)[self.first + time // self.ticks])
        self.world.connect(source, self.entities[eid], ("value", attribute))

    def run(self, intervals):
        for entity in self.entities.values():
            if names := list(entity.model_mock.output_attrs):
                self.world.connect(entity, self.record, *names)
        self.world.run(until=intervals * self.ticks, print_progress=False)
        self.logged = self.output.get_dict(self.record.eid)

    def table(self, attribute, prefix, like):
        """The last output in each interval, shaped as the result's table."""
        rows = {time // self.ticks: values[attribute] for time, values in sorted(self.logged.items())}
        found = pd.DataFrame(rows.values())[[f"market.{prefix}{name}" for name in like.columns]]
        return found.set_axis(like.columns, axis=1).set_axis(like.index[self.first : self.first + len(found)])


@contextmanager
def bench(stepper, ticks=TICKS, time_resolution=60.0):
    with mosaik.World(
        SIMULATORS, time_resolution=time_resolution, skip_greetings=True, configure_logging=False
    ) as world:
        yield Bench(world, stepper, ticks)


def assert_outputs(benches, result, atol=1e-9):
    for attribute, prefix, expected in [
        ("price", "bus ", result.prices),
        ("vm_pu", "bus ", result.vm_pu),
        ("payment", "member ", result.payments),
        ("net_kw", "member ", result.net_kw),
        ("curtailed_kw", "member ", result.curtailed_kw),
        ("stored_kwh", "", result.stored_kwh),
        ("meter_bill", "", result.intervals[["meter_bill"]].set_axis(["community"], axis=1)),
        ("status", "", result.intervals[["status"]].set_axis(["community"], axis=1)),
    ]:
        assert_same(pd.concat([one.table(attribute, prefix, expected) for one in benches]), expected, atol)


@pytest.mark.parametrize(("make", "ticks", "seconds"), [(street, TICKS, 60.0), (unbalanced, 1, 3600.0)])
def test_a_world_gives_the_whole_run(make, ticks, seconds):
    stepper, result = Stepper(make()), quick(make())
    with bench(stepper, ticks, seconds) as world:
        world.run(len(result.intervals))
    assert_outputs([world], result)
    assert_same(stepper.statements, result.statements)


def test_inputs_come_from_other_simulators_and_outlast_the_scenario():
    whole, stepper = street(price_cap=30), Stepper(street(count=2, seed=1, price_cap=30))
    members = whole.members
    with bench(stepper) as world:
        frames = {"pv_kw": members.pv, "q_kvar": members.q_kvar, "export_limit_kw": members.export_limit_kw}
        for attribute, frame in [*frames.items(), ("load_kw", 0.25 * members.load), ("load_kw", 0.75 * members.load)]:
            for name in frame:
                world.feed(f"member {name}", attribute, frame[name])
        world.feed("shared PV 1", "pv_kw", whole.shared_pv[0].pv)
        world.feed("bus 2", "background_kw", whole.background_kw["2"])
        world.feed("community", "buy", whole.tariff.buy)
        world.feed("community", "v_slack_pu", whole.v_slack_pu)
        world.feed("community", "meter_export_limit_kw", whole.market.export_limit_kw)
        world.run(12)
    assert_outputs([world], quick(whole), 1e-5)  # steps are as wide as 1e-7 of a scenario's highest rate


def with_homes(stepper, intervals):
    with bench(stepper) as world:
        homes = world.world.start(mosaik.starters.PythonStarter(Homes), sim_id="homes").Home.create(2)
        for home, name in zip(homes, ["ann", "7"], strict=True):
            member = world.entities[f"member {name}"]
            world.world.connect(member, home, "price", "expected_kw")
            world.world.connect(home, member, ("kw", "reading_kw"), time_shifted=True, initial_data={"kw": 0.0})
        world.run(intervals)
    return world


def test_homes_answer_the_price_and_are_billed_for_it_across_a_resume(tmp_path):
    stepper = Stepper(street())
    first = with_homes(stepper, 5)
    stepper.save(tmp_path / "state.json")
    resumed = Stepper.resume(street(), tmp_path / "state.json")
    second = with_homes(resumed, 7)

    planned = quick(street())
    expected_kw = pd.concat([world.table("expected_kw", "member ", planned.net_kw) for world in (first, second)])
    readings = expected_kw + 10 * planned.prices[list("1233")].set_axis(NAMES, axis=1)
    result = quick(street(members={"readings": readings[["ann", "7"]]}))
    assert (result.payments - planned.payments).abs().max(axis=None) > 0.1
    assert_outputs([first, second], result)
    assert_same(resumed.statements, result.statements)


@pytest.mark.parametrize(
    ("feeds", "ticks", "message"),
    [
        ([("member a", "load_kw", None)], 60, "No value came for `load_kw` of member a at 2025-06-02"),
        ([("member a", "load_kw", "much")], 60, "must be a number, not 'much'"),
        ([("member a", "reading_kw", float("nan"))], 60, "finite number.*member a"),
        ([("member a", "reading_kw", 1.0)], 1, "needs 2 ticks"),
        ([("community", "buy", 0.3)] * 2, 60, "takes one source"),
    ],
)
def test_bad_inputs_book_nothing(feeds, ticks, message):
    stepper = Stepper(metered({"a": [1]}))
    with pytest.raises(netdnem.InputError, match=message), bench(stepper, ticks, 3600 / ticks) as world:
        for eid, attribute, value in feeds:
            world.feed(eid, attribute, [value])
        world.run(1)
    assert stepper.number == 0


def test_bad_worlds_are_refused():
    stepper = Stepper(metered({"a": [1]}))
    with pytest.raises(netdnem.InputError, match="3600 s is no whole number"), bench(stepper, time_resolution=7.0):
        pass
    with bench(stepper) as world:
        with pytest.raises(netdnem.InputError, match="needs `stepper="):
            world.world.start("Market")
        with pytest.raises(netdnem.InputError, match="one Community"):
            world.world.start("Market", stepper=stepper).Community.create(2)
        with pytest.raises(mosaik.exceptions.ScenarioError, match="destination attribute does not exist"):
            world.feed("member a", "payment", [1.0])


def test_without_mosaik_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosaik_api_v3", None)
    monkeypatch.delitem(sys.modules, "netdnem.cosim.simulator", raising=False)
    monkeypatch.delitem(vars(netdnem.cosim), "MosaikSimulator", raising=False)  # kept from an earlier use
    with pytest.raises(ImportError, match=r"\[mosaik\]"):
        _ = netdnem.cosim.MosaikSimulator
