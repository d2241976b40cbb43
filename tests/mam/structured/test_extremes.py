"""Loads near 1, far tails, stiff phases, and chains with no steady state."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mam
from tests.mam.structured.naive import gth, random_blocks, with_diagonal

METHODS = ["auto", "cyclic_reduction", "iteration", "newton"]
FORMS = {
    "QBD": mam.QBD,
    "MG1Type": lambda down, local, up, **options: mam.MG1Type([down, local, up], **options),
    "GM1Type": lambda down, local, up, **options: mam.GM1Type([up, local, down], **options),
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def idle_environment(load, speed=1.0):
    """M/M/1 beside two phases that change nothing, and that hold 2/3 and 1/3 of the time."""
    return with_diagonal([np.eye(2), speed * np.array([[0, 1], [2, 0]]), load * np.eye(2)])


@each_form
@pytest.mark.parametrize("speed", [1e-9, 1, 1e9])
@pytest.mark.parametrize("gap", [1e-4, 1e-8, 1e-12])
def test_heavy_load_keeps_the_whole_mean(form, gap, speed):
    load = 1 - gap
    pi = form(*idle_environment(load, speed)).stationary()
    assert pi.level.mean == pytest.approx(load / (1 - load), rel=1e-11)
    assert pi.level.var == pytest.approx(load / (1 - load) ** 2, rel=1e-11)
    assert_allclose(pi.vector(0), np.array([2, 1]) / 3 * (1 - load), rtol=1e-11)


@each_form
@pytest.mark.parametrize("method", METHODS)
def test_each_method_holds_in_heavy_load(form, method):
    load = 1 - 1e-8
    pi = form(*idle_environment(load), method=method).stationary()
    assert pi.level.mean == pytest.approx(load / (1 - load), rel=1e-11)


@each_form
@pytest.mark.parametrize("gap", [0.5, 1e-4, 1e-8])
def test_far_tails_keep_their_digits(form, gap):
    load = 1 - gap
    level = round(np.log(1e-30 / gap) / np.log(load))
    power = float(mpmath.mpf(load) ** level)
    pi = form(*idle_environment(load)).stationary()
    assert pi.level.pmf(level) == pytest.approx((1 - load) * power, rel=1e-11, abs=0)
    assert pi.level.sf(level - 1) == pytest.approx(power, rel=1e-11, abs=0)
    assert_allclose(pi.vector(level), np.array([2, 1]) / 3 * (1 - load) * power, rtol=1e-11)


@pytest.mark.parametrize("gap", [0.5, 1e-4, 1e-8, 1e-12])
def test_quantiles_at_any_load(gap):
    load, shares = 1 - gap, np.array([1e-3, 0.3, 0.9, 1 - 1e-9])
    expected = np.ceil(np.log1p(-shares) / np.log(load)) - 1
    level = mam.QBD(*idle_environment(load)).stationary().level
    assert_allclose(level.ppf(shares), expected, rtol=1e-7)
    assert level.ppf([[0, 1]]).tolist() == [[-1, np.inf]]


def test_a_small_cdf_at_a_far_level_keeps_its_digits():
    load = 1 - 1e-14
    level = mam.QBD(*idle_environment(load)).stationary().level
    assert level.cdf(99_999) == pytest.approx(-np.expm1(1e5 * np.log(load)), rel=1e-11, abs=0)


def test_deterministic_service_has_no_cancellation():
    """M/D/1 at load 1/2. The figure is from the classical alternating sum, in high precision."""
    arrivals = np.exp(-0.5) * np.cumprod([1, *(0.5 / np.arange(1, 60))])
    assert mam.MG1Type(arrivals, arrivals).stationary().level.pmf(20) == pytest.approx(2.028366647690e-11, 1e-12, 0)


@pytest.mark.parametrize("gap", [1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize("method", METHODS)
def test_batches_in_heavy_load_are_within_the_error(gap, method):
    """Batches of 1 to 40 beside an idle environment. The mean is E[X (X + 1)] / 2 over the spare rate."""
    sizes = np.arange(1, 41)
    rates = 0.8**sizes * (1 - gap) / (0.8**sizes @ sizes)
    exact = [(Fraction(rate), int(size)) for rate, size in zip(rates, sizes, strict=True)]
    mean = sum(rate * size * (size + 1) for rate, size in exact) / 2 / (1 - sum(rate * size for rate, size in exact))
    blocks = [np.eye(2), [[0, 1], [2, 0]], *(rate * np.eye(2) for rate in rates)]
    pi = mam.MG1Type(blocks, time="continuous").stationary(method=method)
    assert pi.level.mean == pytest.approx(float(mean), rel=pi.error)
    assert pi.error < 1e-12 + 1e-15 / gap


@pytest.mark.parametrize("gap", [1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize("method", METHODS)
def test_service_in_pairs_in_heavy_load_is_within_the_error(gap, method):
    """The level is geometric, and its ratio r has r + r ** 2 equal to the arrival rate."""
    arrival = 2 * (1 - gap)
    with mpmath.workdps(40):
        ratio = (mpmath.sqrt(1 + 4 * mpmath.mpf(arrival)) - 1) / 2
        mean = float(ratio / (1 - ratio))
    chain = mam.GM1Type([arrival * np.eye(2), [[0, 1], [2, 0]], None, np.eye(2)], time="continuous")
    pi = chain.stationary(method=method)
    assert pi.level.mean == pytest.approx(mean, rel=pi.error)
    assert pi.error < 1e-12 + 1e-15 / gap


def test_many_servers_do_not_overflow():
    """M/M/144 with offered load 143."""
    boundary = [[-143, 143], *([busy, -143 - busy, 143] for busy in range(1, 144))]
    waits = mam.QBD(144, -287, 143, boundary=boundary).stationary().level.sf(143)
    assert waits == pytest.approx(0.9012833013712425, rel=1e-13)


def test_ten_thousand_levels_of_upward_drift():
    level = mam.QBD(2, -3, 1, boundary=[[-2, 2]] + [[1, -3, 2]] * 9999).stationary().level
    assert_allclose(level.pmf([9100, 9998, 9999, 10_000, 10_001]), np.array([2.0**-899, 0.5, 1, 1, 0.5]) / 4, 1e-12)


@each_form
@pytest.mark.parametrize("unit", [1e-150, 1e-9, 1e9, 1e150])
def test_the_unit_of_time_changes_nothing(form, unit):
    blocks = np.array(with_diagonal(random_blocks(np.random.default_rng(2), 3, 3, 0.9)))
    expected = form(*blocks).stationary().vector([0, 7, 500])
    assert_allclose(form(*blocks * unit).stationary().vector([0, 7, 500]), expected, rtol=1e-11)


@each_form
@pytest.mark.parametrize("seed", range(4))
def test_rates_that_span_twelve_decades(form, seed):
    rng = np.random.default_rng(seed)
    blocks = 10 ** -rng.uniform(0, 12, (3, 4, 4)) * (1 - np.eye(4))
    blocks[2] *= (0.1 * blocks[0].sum(axis=1) / blocks[2].sum(axis=1))[:, None]
    chain = form(*with_diagonal(blocks))
    expected = gth(chain.truncate(100).matrix.toarray()).reshape(100, 4)
    assert_allclose(chain.stationary().vector(range(40)), expected[:40], rtol=1e-11)


@each_form
@pytest.mark.parametrize(("load", "drift"), [(1, "0 "), (1.25, "0.25 "), (1 + 2.0**-40, "9.09495e-13 ")])
def test_no_steady_state(form, load, drift):
    with pytest.raises(mam.UnstableError, match=f"the drift is {drift}"):
        form(*idle_environment(load)).stationary()


@each_form
def test_a_drift_that_is_only_rounding_is_zero(form):
    switch = [[0, 1], [1, 0]]
    with pytest.raises(mam.UnstableError, match="the drift is 0 "):
        form(np.diag([0.1, 0.2]), switch, 0.15 * np.eye(2), time="continuous").stationary()


@pytest.mark.parametrize("method", METHODS)
def test_an_unstable_chain_still_has_its_first_passages(method):
    chain = mam.QBD(*idle_environment(1.25), method=method)
    assert_allclose(chain.G.sum(axis=1), 0.8, rtol=1e-12)
    assert_allclose(chain.R.sum(axis=1), 1, rtol=1e-12)


def test_one_unstable_class_of_phases_is_named():
    with pytest.raises(mam.UnstableError, match=r"the drift is 1 once the phase is in \[1\]"):
        mam.QBD(np.diag([2, 1]), None, np.diag([1, 2]), time="continuous").stationary()


@each_form
def test_several_closed_classes(form):
    with pytest.raises(mam.InvalidModelError, match="several closed classes"):
        form(2 * np.eye(2), -3 * np.eye(2), np.eye(2)).stationary()


def test_a_tolerance_that_the_input_cannot_bear_is_an_error():
    with pytest.raises(mam.ConvergenceError, match="above tol=1e-10: so near to zero drift"):
        mam.QBD(*idle_environment(1 - 1e-8)).stationary(tol=1e-10)


def test_a_fallback_is_recorded():
    """Phases that change a million times slower than the level keep the iteration from settling."""
    blocks = np.zeros((40, 2, 2))
    blocks[0], blocks[1] = np.eye(2), [[0, 1e-6], [1e-6, 0]]
    blocks[2:] = 0.5 ** np.arange(2, 40)[:, None, None] * np.diag([0.99, 0.999])
    chain = mam.MG1Type(blocks, time="continuous")
    pi = chain.stationary()
    assert pi.diagnostics.method == "cyclic_reduction"
    assert pi.diagnostics.fallbacks[0].startswith("iteration: ")
    assert pi.level.pmf(0) == pytest.approx(1 - (0.99 + 0.999) / 2 * (0.5 ** np.arange(2, 40) @ range(1, 39)), 1e-11)
