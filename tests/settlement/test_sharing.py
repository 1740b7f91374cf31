from itertools import permutations
from math import comb

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from netdnem import InputError
from netdnem.settlement.second_stage import second_stage
from netdnem.settlement.shapley import shares_of_import
from netdnem.settlement.sharing import SHARING_RULES, share

quickly = settings(max_examples=100, deadline=None, derandomize=True, database=None)
kw = st.floats(-50, 50).map(lambda value: round(value, 6))
money = st.integers(-10_000, 10_000).map(lambda cents: cents / 100)


@st.composite
def rows(draw):
    """Readings of any kind, and rates of any sign."""
    net = np.array(draw(st.lists(kw, min_size=1, max_size=22)))
    net = draw(st.sampled_from([net, np.abs(net), -np.abs(net), np.append(net, -net.sum()), 0 * net]))
    sell = draw(st.integers(-50, 50)) / 100
    return net, sell + draw(st.integers(0, 60)) / 100, sell


def bill(net, buy, sell):
    return buy * np.maximum(net, 0) + sell * np.minimum(net, 0)


@pytest.mark.parametrize("rule", SHARING_RULES)
@quickly
@given(rows(), st.none() | st.floats(0, 1))
def test_each_rule_sums_to_the_bill_and_a_second_stage_leaves_nobody_above_alone(rule, row, compensation):
    net, buy, sell = row
    (cost,), alone = share(rule, [net], buy, sell, compensation=compensation), bill(net, buy, sell)
    assert cost.sum() == pytest.approx(bill(net.sum(), buy, sell), abs=1e-9)
    assert not cost[net == 0].any()
    assert rule == "bill-sharing" or (cost <= alone + 1e-9).all()
    stage = second_stage(alone, cost)
    assert stage.refusal is None
    assert (stage.final <= alone + 1e-8).all()
    assert stage.final.sum() == pytest.approx(cost.sum(), abs=1e-9)


def test_table_5():
    assert share("bill-sharing", [[-0.24, 2.4, -2.16]], 0.78, 0.42) == pytest.approx(np.zeros((1, 3)), abs=1e-15)


def papers_prices(rule, net, buy, sell, compensation):
    """The internal buying and selling prices, case by case as equations 17 to 32 give them."""
    positive, negative, grid = net[net > 0].sum(), -net[net < 0].sum(), net.sum()
    unit, mid = buy if grid > 0 else sell, (buy + sell) / 2
    if rule == "bill-sharing":
        return (unit * grid / positive, 0) if grid > 0 else (0, unit * -grid / negative)
    if rule == "mid-market":
        if grid > 0:
            return (unit * grid + mid * negative) / positive, mid
        return mid, (unit * -grid + mid * positive) / negative
    if not positive or not negative:
        return unit, unit
    ratio = negative / positive
    if ratio >= 1:
        return unit + compensation, unit + compensation / ratio
    selling = unit * (sell + compensation) / ((unit - sell - compensation) * ratio + sell + compensation)
    return selling * ratio + unit * (1 - ratio), selling


@pytest.mark.parametrize("compensation", [None, 0.0, 0.03])
@pytest.mark.parametrize("rule", ["bill-sharing", "mid-market", "supply-demand-ratio"])
def test_the_papers_formulas(rule, compensation):
    random = np.random.default_rng(1)
    net = random.choice([-3.0, -2, -1, 1, 2, 3], (300, 4))
    buy, sell = random.uniform(0.2, 0.5, 300), random.uniform(0.01, 0.15, 300)
    assert {-1, 0, 1} == set(np.sign(net.sum(axis=1)))
    for cost, row, b, s in zip(share(rule, net, buy, sell, compensation=compensation), net, buy, sell, strict=True):
        prices = papers_prices(rule, row, b, s, (b - s) / 2 if compensation is None else compensation)
        assert cost == pytest.approx(row * np.where(row > 0, *prices), abs=1e-12)


@pytest.mark.parametrize("members", range(1, 7))
def test_shapley_is_the_mean_over_every_order(members):
    net = np.random.default_rng(members).normal(0, 3, (12, members)).round()
    expected, orders = np.zeros_like(net), list(permutations(range(members)))
    for order in map(list, orders):
        expected[:, order] += np.diff(bill(net[:, order].cumsum(axis=1), 0.3, -0.05), prepend=0) / len(orders)
    assert share("shapley", net, 0.3, -0.05) == pytest.approx(expected, abs=1e-12)


def two_kinds(buyers, buyer_kw, sellers, seller_kw):
    """A buyer's exact share of the import, by counting the buyers and sellers who come before it."""
    members = buyers + sellers
    return sum(
        comb(buyers - 1, b)
        * comb(sellers, s)
        / comb(members - 1, b + s)
        / members
        * np.diff(np.maximum(np.array([b, b + 1]) * buyer_kw + s * seller_kw, 0))[0]
        for b in range(buyers)
        for s in range(sellers + 1)
    )


def test_the_largest_exact_community():
    found = shares_of_import(np.array([[1.3] * 11 + [-2.1] * 5]), np.arange(1))
    assert found.kw[0, :11] == pytest.approx(two_kinds(11, 1.3, 5, -2.1), abs=1e-11)
    assert not found.variance.any()


@pytest.mark.parametrize("spread", [0, 1e-7], ids=["tied", "distinct"])
def test_sampled_shapley_is_unbiased_and_errs_by_its_standard_error(spread):
    net = np.tile(np.array([1.3] * 28 + [-2.1] * 12) + spread * np.arange(40), (2000, 1))
    found = shares_of_import(net, np.arange(2000), samples=16)
    error, stated = found.kw[:, :28] - two_kinds(28, 1.3, 12, -2.1), np.sqrt(found.variance[:, :28].mean())
    assert np.abs(error.mean(axis=0)).max() < 4 * stated / np.sqrt(2000)
    assert error.std() == pytest.approx(stated, rel=0.06)


def test_sampled_shapley_follows_the_seed_and_not_the_members_order():
    random = np.random.default_rng(2)
    net, order = random.normal(0.2, 2, (5, 30)).round(), random.permutation(30)
    cost = share("shapley", net, 0.3, 0.1)
    assert np.array_equal(share("shapley", net[:, order], 0.3, 0.1), cost[:, order])
    assert not np.allclose(share("shapley", net, 0.3, 0.1, seed=1), cost)


def test_table_3():
    stage = second_stage([24.84, 22.72, 24.08], [24.83, 22.67, 24.11])
    assert (stage.smallest_bound, stage.bound) == pytest.approx((0.5, 0.5))
    assert stage.final == pytest.approx([24.835, 22.695, 24.08], abs=1e-12)
    assert second_stage([24.84, 22.72, 24.08], [24.83, 22.67, 24.11], 0.5).final == pytest.approx(stage.final)
    assert second_stage([24.84, 22.72, 24.08], [24.83, 22.67, 24.11], 1).final == pytest.approx([24.84, 22.72, 24.05])


@quickly
@given(st.lists(st.tuples(money, money), min_size=1, max_size=8), st.none() | st.floats(0, 1))
def test_the_second_stage_protects_everyone_or_says_why_not(costs, bound):
    alone, first = np.array(costs).T
    stage = second_stage(alone, first, bound)
    gains, losses = np.maximum(alone - first, 0).sum(), np.maximum(first - alone, 0).sum()
    assert stage.final.sum() == pytest.approx(first.sum(), abs=1e-9)
    if losses > (1 if bound is None else bound) * gains + 1e-6:
        assert ("No second stage exists" if losses > gains + 1e-6 else "too small") in stage.refusal
        assert np.array_equal(stage.final, first)
    else:
        assert stage.refusal is None
        assert (stage.final <= alone + 1e-6).all()


@pytest.mark.parametrize("bound", [-0.1, 1.5, np.nan, "half", True])
def test_a_bound_is_a_part(bound):
    with pytest.raises(InputError, match="from 0 to 1"):
        second_stage([1.0], [1.0], bound)
