"""The waits from a shortcut's own chain of a customer: against the rule, and at sizes that no rule could follow."""

import math

import numpy as np
import pytest
from scipy import stats

import chains
from chains import Deterministic, Empirical, Erlang, Exponential, Gamma, LogNormal, NDPolicy, Pareto, TwoStage, Uniform

HEAVY = LogNormal(1, 2)
BATCH = {1: 0.5, 3: 0.5}


def close(expected, rel=1e-9):
    return pytest.approx(expected, rel=rel, abs=0)


@pytest.mark.parametrize("name", ["waiting_time", "sojourn_time"])
@pytest.mark.parametrize(
    "model",
    [
        chains.NPolicy(0.6, LogNormal(1, 1), 43, Uniform(0, 2)),
        chains.NPolicy(0.6, Deterministic(1), 40, chains.HyperExponential([0.3, 0.7], [1, 3])),
        TwoStage(Gamma(2.5, 1), 0, 1.5, 40),
        pytest.param(TwoStage(Gamma(2.5, 1), 0.6, 1.5, 12), marks=pytest.mark.kernel),
        NDPolicy(0.25, Erlang(2, 1), 40, batch={1: 0.6, 4: 0.4}),
        pytest.param(NDPolicy(0.25, Erlang(2, 1), 20, batch=BATCH, vacation=Gamma(0.5, 2)), marks=pytest.mark.kernel),
        NDPolicy(0.25, Erlang(2, 1), 12, 6, batch=BATCH, vacation=Gamma(2.5, 2), resample=True),
    ],
    ids=repr,
)
def test_the_customer_is_the_one_in_the_rule(model, name):
    by_hand = model.solve()[name]
    followed = chains.Rules(model.rules, model.start, serving=model.serving).solve()[name]
    assert [*by_hand.sf([9.3, 40.3]), by_hand.var] == close([*followed.sf([9.3, 40.3]), followed.var])


def test_the_largest_threshold():
    # All but a few customers wait for k later arrivals and a million less k services, with k uniform.
    wait = chains.NPolicy(0.5, Exponential(1), 1_000_000).solve().waiting_time
    assert wait.sf(1.5e6) == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize(
    "model", [chains.NPolicy(0.7, HEAVY, 999_999, HEAVY), chains.NPolicy(1 - 2**-40, Gamma(2.5, 1), 3)], ids=repr
)
def test_moments_against_the_formula(model):
    expected = chains.analytic.solve(model).sojourn_time
    assert model.solve().sojourn_time.moment([1, 2, 4]) == close([expected.moment(order) for order in (1, 2, 4)], 1e-11)


def test_the_atoms_of_a_long_run():
    # The customer who completes the threshold waits for 200 services of 1 or 2. No other wait has atoms.
    wait = chains.NPolicy(0.25, Empirical([1, 2]), 201).solve().waiting_time
    jump = np.diff(wait.cdf([300 - 1e-7, 300])).item()
    assert jump == close((1 - 0.25 * 1.5) / 201 * stats.binom.pmf(100, 200, 0.5), 1e-4)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.long)


# From the transforms that release 7c8423c derived by hand: sf at 0.77 of the mean, and the variance.
@pytest.mark.parametrize(
    ("model", "name", "tail", "variance"),
    [
        (TwoStage(Pareto(1.5, 1), 0.5, 1.00001, 10), "sojourn_time", 0.4630130683945137, 2.1662239375080178e19),
        (NDPolicy(0.3, HEAVY, 3000, batch=BATCH), "sojourn_time", 0.6155564148271188, 2082328.4040248012),
        (
            NDPolicy(0.7, Gamma(2, 1), 300, vacation=Deterministic(1e-7)),
            *("waiting_time", 0.6172224999995852, 15189.307401510807),
        ),
        (
            NDPolicy(0.7, Deterministic(1), 30, vacation=Pareto(3.5, 2)),
            *("sojourn_time", 0.638124848994426, 152.66569912858915),
        ),
        slow(TwoStage(HEAVY, 0, 1.5, 100_000), "waiting_time", 0.6150117022985202, 833318226.1061625),
        slow(TwoStage(Gamma(2.5, 1), 1.05, 3, 100_000), "waiting_time", 0.45478628061502935, 197.84413588310898),
        slow(
            NDPolicy(1e-5, HEAVY, 20, batch={1: 0.5, 100_000: 0.5}),
            *("waiting_time", 0.5303704770786556, 6667366635.862789),
        ),
        slow(NDPolicy(0.3, HEAVY, 10, batch=stats.zipf(3.5)), "sojourn_time", 0.5500184293330384, math.inf),
        slow(
            NDPolicy(0.3, Gamma(2, 1), 10, batch=stats.zipf(6.5), vacation=HEAVY),
            *("sojourn_time", 0.5551160327142527, 120.27501257755563),
        ),
        slow(
            NDPolicy(0.3, Gamma(2, 1), 1000, batch=stats.geom(0.5), vacation=Gamma(2.5, 3)),
            *("sojourn_time", 0.6167865564946163, 231710.57728216227),
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_long_rules_and_heavy_tails(model, name, tail, variance):
    law = model.solve()[name]
    assert [law.sf(0.77 * law.mean), law.var] == close([tail, variance])


def test_a_triangle_too_large_is_refused():
    with pytest.raises(chains.LimitError, match="Lower the threshold"):
        TwoStage(Exponential(1), 0.5, 2, 100_000).solve().waiting_time.sf(100)


def test_a_tail_beyond_the_regular_rate():
    # No wait outlasts 24 gaps, so the line lies left of the regular rate. The value is that of release 7c8423c.
    stay = TwoStage(Gamma(0.6, 1), 1, 1e5, 25).solve().sojourn_time
    assert stay.sf(40.31 * stay.mean) == close(3.76895707389095e-168)
