"""Variances keep their digits where the mean is far above the deviation."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import lambertw

import chains
import mam
from mam.continuous import checked_variance
from mam.discrete import DiscreteDistribution


def drawn_to(peak):
    """Probabilities halve with each step away from level `peak` - 1, so the variance is 4."""

    def rules(n):
        yield chains.Rate(1, n + 1)
        if n:
            yield chains.Rate(0.5 if n < peak else 2, n - 1)

    return rules


def test_rules_with_a_far_threshold():
    number = chains.Rules(drawn_to(10_000), start=0).solve().number
    assert number.var == pytest.approx(4, rel=1e-10)
    assert number.std == pytest.approx(2, rel=1e-10)


def test_explored_chain_far_from_level_zero():
    peak = 10**7

    def moves(n):
        yield n + 1, 1
        if n > peak - 200:
            yield n - 1, 0.5 if n < peak else 2

    level = mam.explore(moves, peak, level=lambda n: n).stationary().level
    assert level.var == pytest.approx(4, rel=1e-10)


def test_qbd_with_a_long_boundary():
    boundary = [[[[-1]], [[1]]], *[[[[0.5]], [[-1.5]], [[1]]]] * 5000]
    assert mam.QBD([[2]], [[-3]], [[1]], boundary=boundary).stationary().level.var == pytest.approx(4, rel=1e-10)


@pytest.mark.parametrize("demand", [1e-9, 0.5])
def test_stock_far_above_the_orders(demand):
    # The orders are those of an M/M/1 queue.
    line = chains.ProductionInventory(demand, chains.Exponential(1), 1_000_000, 999_999)
    assert line.solve().on_hand.var == pytest.approx(demand / (1 - demand) ** 2, rel=1e-11, abs=0)


def test_sweep_of_narrow_and_wide_points():
    line = chains.ProductionInventory(0.5, chains.Exponential(1), 1, 0)
    stocks = np.array([1, 300, 100_000])
    rows = chains.sweep(line, pd.DataFrame({"base_stock": stocks, "reorder_level": stocks - 1}), ["on_hand.var"])
    assert list(rows["on_hand.var"]) == pytest.approx([0.25, 2, 2], rel=1e-11)


def test_transient_stock():
    def on_hand(stock):
        return chains.ProductionInventory(0.5, chains.Exponential(1), stock, stock - 1).transient([1e-6, 2000]).on_hand

    assert on_hand(100_000).var == pytest.approx([5e-7, 2], rel=1e-5)
    assert on_hand(100_000).var == pytest.approx(on_hand(1000).var, rel=1e-10, abs=0)


def test_poisson_counts_with_a_large_mean():
    assert chains.Deterministic(1).poisson_counts(1e12 / 3).var == pytest.approx(1e12 / 3, rel=1e-14)
    assert chains.Exponential(2).poisson_counts(3).var == pytest.approx(42, rel=1e-14)


def test_a_table_and_moments_are_all_that_a_subclass_needs():
    class Coin(DiscreteDistribution):
        def _table(self, length):
            levels = np.arange(length)
            return 0.3 * (levels == 10**6) + 0.7 * (levels == 10**6 + 1), 0.3 * (levels < 10**6) + 0.7 * (
                levels <= 10**6
            )

        def _binomial_moments(self, order):
            return np.array([1, 10**6 + 0.7, 10**6 * (10**6 + 0.4) / 2])[: order + 1]

    assert Coin().var == pytest.approx(0.21, rel=1e-13)


@pytest.mark.parametrize(
    "model",
    [
        chains.NPolicy(2, chains.Deterministic(1), 1, capacity=3000),
        chains.TwoSpeed(2, chains.Deterministic(3), chains.Deterministic(1), 4, chains.Deterministic(1), capacity=2000),
    ],
    ids=["NPolicy", "TwoSpeed"],
)
def test_waits_in_a_queue_that_is_always_nearly_full(model):
    # The room that an admitted customer leaves is exponential, at the rate x = 2 (1 - exp(-x)).
    rate = 2 + lambertw(-2 * np.exp(-2)).real
    result = model.solve()
    assert [result.waiting_time.var, result.sojourn_time.var] == pytest.approx([rate**-2] * 2, rel=1e-12)


def test_sojourn_of_many_exponential_services():
    # The services are 5,000 less a geometric count of mean 1 and variance 2.
    stay = chains.TwoStage(chains.Exponential(0.35), 0.3, 1 / 0.7, 3, capacity=5000).solve().sojourn_time
    assert stay.var == pytest.approx(0.49 * (4999 + 2), rel=1e-13)


@pytest.mark.parametrize(
    "make",
    [
        lambda *common: chains.NPolicy(*common, 1),
        lambda *common: chains.NPolicy(*common, 1, capacity=20),
        lambda *common: chains.NDPolicy(*common, 1),
        lambda rate, service: chains.TwoSpeed(rate, service, service, 3),
    ],
)
@pytest.mark.parametrize("load", [1e-13, 1e-40])
def test_constant_service_at_a_light_load(make, load):
    result = make(load, chains.Deterministic(1)).solve()
    wait = result.waiting_time
    found = [wait.mean, wait.sf(0), wait.sf(0.25), result.sojourn_time.var]
    assert np.array(found) / load == pytest.approx([1 / 2, 1, 3 / 4, 1 / 3], rel=1e-8)


def test_a_lone_customer_waits_for_the_setup_alone():
    result = chains.NPolicy(2, chains.Deterministic(1), 1, chains.Uniform(4096, 4096 + 2**-10), capacity=1).solve()
    assert result.sojourn_time.var == pytest.approx(2**-20 / 12, rel=1e-12, abs=0)


def test_a_short_vacation_before_a_constant_service():
    model = chains.NDPolicy(1e-12, chains.Deterministic(1), 1, vacation=chains.Deterministic(1e-5))
    # The rest of a vacation is uniform, and the plain queue adds its own wait.
    assert model.solve().sojourn_time.var == pytest.approx(1e-10 / 12 + 1e-12 / 3, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("rule", "variance"),
    [
        ({"threshold": 100_000}, 0),
        # Each arrival follows a geometric number of vacations, of mean 1 and variance 2.
        ({"threshold": 20_000, "vacation": chains.Exponential(2)}, 40_000),
        # The jobs that fit are a Poisson count.
        ({"threshold": None, "workload_threshold": 400}, 400),
    ],
)
@pytest.mark.kernel
def test_looks_at_a_high_threshold(rule, variance):
    looks = chains.NDPolicy(0.5, chains.Exponential(1), **rule).solve().termination_index
    assert looks.var == pytest.approx(variance, rel=1e-10)


def test_a_variance_that_rounding_hides_is_refused():
    with pytest.raises(mam.ConvergenceError, match="so far above the deviation"):
        checked_variance(np.array([1e-10]), np.array([1.0]))
