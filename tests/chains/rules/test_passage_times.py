"""`time_until` against the formulas of Takács, Borel and others, and against dense matrices."""

import itertools
import math

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.stats

import chains
from chains import Rate, Timer


def single_server(n, *, arrival_rate, service):
    yield Rate(arrival_rate, n + 1)
    if n:
        yield Timer("service", service, n - 1)


def queue(arrival_rate, service):
    return chains.Rules(single_server, 0, parameters={"arrival_rate": arrival_rate, "service": service})


def busy_period(arrival_rate, service, backlog=1):
    return queue(arrival_rate, service).time_until(lambda n: n == 0, start=backlog)


def takacs(t, arrival_rate, shape):
    """P(T <= t) for gamma service of mean 1: n services fill the period, and n - 1 customers come during them."""
    served = np.arange(1, 400)

    def density(x):
        arrivals = scipy.stats.poisson.pmf(served - 1, arrival_rate * x) / served
        return arrivals @ scipy.stats.gamma.pdf(x, served * shape, scale=1 / shape)

    return scipy.integrate.quad(density, 0, t, epsabs=1e-13)[0]


def test_the_overflow_of_a_markovian_queue():
    """By the matrix exponential."""
    law = queue(0.8, chains.Exponential(1)).time_until(lambda n: n >= 20)
    assert (law.probability, law.mean, law.sf(1000)) == pytest.approx((1, 2043.404344971, 0.6198584775074), rel=1e-11)
    assert law.mean == pytest.approx(sum((1.25**k - 1) / 0.2 for k in range(1, 21)), rel=1e-12)


@pytest.mark.kernel
@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_the_busy_period_with_gamma_service(unit):
    """By Takács's transform at 40 digits."""
    law = busy_period(0.7 / unit, chains.Gamma(2.5, unit))
    assert abs(law.sf(10 * unit) - 0.07434020163988) <= law.error(10 * unit) + 1e-14 < 1e-10
    assert (law.mean / unit, law.var / unit**2) == pytest.approx((1 / 0.3, (0.4 + 0.7) / 0.3**3), rel=1e-11)


@pytest.mark.parametrize("arrival_rate", [0.7, 1.0, 1.5])
def test_the_busy_period_at_any_load(arrival_rate):
    law = busy_period(arrival_rate, chains.Gamma(2.5, 1))
    reached = takacs(6, arrival_rate, 2.5)
    assert (law.cdf(6), law.sf(6), law.ppf(reached)) == pytest.approx((reached, 1 - reached, 6), rel=1e-9)
    extinction = scipy.optimize.brentq(lambda p: (1 + 0.6 * (1 - p)) ** -2.5 - p, 0, 0.9, xtol=1e-15)
    assert law.probability == pytest.approx(extinction if arrival_rate > 1 else 1, rel=1e-12)
    assert (law.mean == math.inf) == (arrival_rate >= 1)
    if arrival_rate > 1:
        assert (law.cdf(1e15), law.ppf(0.6)) == pytest.approx((extinction, math.inf), rel=1e-10)


@pytest.mark.parametrize(
    "service", [chains.Erlang(3, 1), chains.LogNormal(1, 2), chains.Pareto(3.5, 1), chains.Pareto(1.5, 1)], ids=repr
)
def test_moments_near_a_load_of_one_diverge_with_those_of_the_service(service):
    second, third = service.moment(2), service.moment(3)
    law = busy_period(0.999, service)
    expected = [1e3, second * 1e9, third * 1e12 + 3 * 0.999 * second**2 * 1e15]
    assert law.moment([1, 2, 3]) == pytest.approx(expected, rel=1e-9)
    assert (law.moment(4) == math.inf) == isinstance(service, chains.Pareto)


def test_a_late_tail_near_a_load_of_one():
    """The density of the M/M/1 busy period is a Bessel function."""
    root = math.sqrt(0.999)

    def density(t):
        return scipy.special.ive(1, 2 * root * t) * math.exp(-((1 - root) ** 2) * t) / (root * t)

    tail = scipy.integrate.quad(density, 1e6, 2e8, epsabs=0, epsrel=1e-12)[0]
    law = busy_period(0.999, chains.Exponential(1))
    assert law.sf(1e6) == pytest.approx(tail, abs=1e-11)
    assert law.pdf(1e8) == pytest.approx(density(1e8), rel=1e-5, abs=0)


def test_a_pareto_busy_period_begins_as_a_single_service():
    """No service is shorter than 0.6, so before 1.2 only one can have ended."""
    service = scipy.stats.pareto(2.5, scale=0.6)
    alone = scipy.integrate.quad(lambda x: service.pdf(x) * math.exp(-0.7 * x), 0.6, 1.1)[0]
    law = busy_period(0.7, chains.Pareto(2.5, 1))
    assert abs(law.cdf(1.1) - alone) <= law.error(1.1) < 1e-6


def test_a_late_pareto_tail_near_a_load_of_one():
    """By de Hoog's inversion of Takács's transform, in mpmath at 25 digits."""
    law = busy_period(0.999, chains.Pareto(2.5, 1))
    assert abs(law.sf(2000) - 0.013066616850079) <= law.error(2000) < 1e-8


@pytest.mark.parametrize("backlog", [1, 300])
def test_constant_service_gives_the_atoms_of_borel_and_tanner(backlog):
    law = busy_period(0.7, chains.Deterministic(1), backlog)
    served = np.arange(backlog, 4 * backlog + 8)
    reached = np.cumsum(backlog / served * scipy.stats.poisson.pmf(served - backlog, 0.7 * served))[-8:]
    assert law.cdf(served[-8:]) == pytest.approx(reached, abs=1e-10)
    assert law.cdf(served[-7:] - 1e-7) == pytest.approx(reached[:-1], abs=1e-10)
    assert (law.ppf(reached[3] - 1e-7), law.pdf(served[-1] - 0.5)) == (served[-5], 0)
    assert (law.mean, law.var) == pytest.approx((backlog / 0.3, backlog * 0.7 / 0.3**3), rel=1e-10)


@pytest.mark.kernel
@pytest.mark.parametrize("samples", [[0.37, 0.81, 1.9], [1 / math.e, math.sqrt(0.7), math.pi / 2]])
def test_measured_times_give_atoms_at_their_sums(samples):
    """Takács's formula, summed over all sequences of services."""
    end = samples[0] + samples[1] + samples[2]
    sequences = itertools.chain.from_iterable(itertools.product(samples, repeat=n) for n in range(1, 9))
    atoms = np.array([(sum(each), len(each)) for each in sequences])
    times, served = atoms[atoms[:, 0] < 1.01 * end].T
    weights = scipy.stats.poisson.pmf(served - 1, 0.6 * times) / served / 3**served
    asked = np.array([samples[0], end * (1 - 1e-9), end])
    expected = (times <= asked[:, None] * (1 + 1e-14)) @ weights
    assert busy_period(0.6, chains.Empirical(samples)).cdf(asked) == pytest.approx(expected, abs=1e-9)


@pytest.mark.long
def test_atoms_too_many_to_list_are_small_enough_to_smooth():
    """Takács's formula, with the sums of the services on their lattice of quarters."""
    sums, first, reached = np.ones(1), 0, 0.0
    for served in range(1, 12_000):
        sums = np.convolve(sums, np.bincount([2, 3, 7]) / 3)
        likely = np.flatnonzero(sums > 1e-25)
        sums, first = sums[likely[0] : likely[-1] + 1], first + likely[0]
        times = (first + np.arange(len(sums))) / 4
        reached += (sums * (times <= 1e4)) @ scipy.stats.poisson.pmf(served - 1, 0.99 * times) / served
    law = busy_period(0.99, chains.Empirical([0.5, 0.75, 1.75]))
    assert abs(law.sf(1e4) - (1 - reached)) <= law.error(1e4) < 1e-6


def test_a_fixed_time_has_no_variance():
    model = chains.Rules(lambda n: single_server(n, arrival_rate=0, service=chains.Deterministic(0.5)), 6)
    law = model.time_until(lambda n: n == 0)
    assert (law.mean, law.var, law.ppf(0.3), law.sf(2.999), law.cdf(3)) == pytest.approx((3, 0, 3, 1, 1), abs=1e-12)


def test_a_cancelled_timer_gives_an_atom_and_a_corner():
    """A timeout of 2 starts afresh at each event of a Poisson stream: the wait for a gap, as in Feller's volume 2."""

    def rules(n, mode):
        if mode != "done":
            yield Timer(mode, chains.Deterministic(2), (0, "done"))
        yield Rate(0.5, (0, {"a": "b", "b": "a"}.get(mode, mode)))

    law = chains.Rules(rules, (0, "a")).time_until(lambda n, mode: mode == "done")
    gap = math.exp(-1)
    expected = [0, gap, 1.5 * gap, 2 * gap, 2 * gap + 0.5 * gap * (0.01 - gap * (0.01 + 0.01**2 / 4))]
    assert law.cdf([1.999, 2, 3, 4, 4.01]) == pytest.approx(expected, abs=1e-7)
    assert (law.mean, law.pdf(3)) == pytest.approx(((math.e - 1) / 0.5, gap / 2), rel=1e-7)


def test_a_heavy_tailed_timer_that_is_cancelled_leaves_all_moments_finite():
    def rules(n):
        yield Rate(0.5, 0)
        if n:
            yield Timer("job", chains.Pareto(1.5, 1), 0)

    survival = scipy.stats.pareto(1.5, scale=1 / 3).sf
    third = sum(
        scipy.integrate.quad(lambda t: 3 * t**2 * survival(t) * math.exp(-t / 2), *span, epsabs=1e-13)[0]
        for span in ((0, 1 / 3), (1 / 3, 200))
    )
    assert chains.Rules(rules, 1).time_until(lambda n: n == 0).moment(3) == pytest.approx(third, rel=1e-9)


@pytest.mark.parametrize("service", [chains.Gamma(2.5, 1), chains.Deterministic(1), chains.LogNormal(1, 0.1)], ids=repr)
def test_a_rare_overflow_keeps_its_digits(service):
    """It is exponential, and its mean is that of a cycle of the process that starts afresh, over one visit."""
    model = queue(0.4, service)
    law = model.time_until(lambda n: n >= 26)

    def afresh(n):
        return [Rate(1, 0)] if n >= 26 else single_server(n, arrival_rate=0.4, service=service)

    mean = 1 / chains.Rules(afresh, 0).solve().number.pmf(26) - 1
    assert 1e12 < law.mean == pytest.approx(mean, rel=1e-10)
    assert law.sf([mean / 7, 20 * mean]) == pytest.approx(np.exp([-1 / 7, -20]), rel=1e-8, abs=0)
    assert law.cdf(2000) - law.cdf(1000) == pytest.approx(1000 / mean, rel=1e-7, abs=0)


def test_a_rare_failure_of_an_infinite_queue():
    """Each service ends in a failure with the chance 1e-13, which is so reached after that many arrivals."""

    def rules(n, mode):
        yield Rate(0.8, (n + 1, mode))
        if n:
            yield Timer("service", chains.Gamma(0.5, 1), {(n - 1, mode): 1 - 1e-13, (n, "failed"): 1e-13})

    law = chains.Rules(rules, (0, "up")).time_until(lambda n, mode: mode == "failed")
    assert (law.mean, law.std, law.sf(1e13)) == pytest.approx((1.25e13, 1.25e13, math.exp(-0.8)), rel=1e-9)


def test_a_backlog_drains_as_a_sum_of_busy_periods():
    law = busy_period(0.5, chains.LogNormal(1, 1), 5000)
    assert (law.mean, law.var) == pytest.approx((10_000, 5000 * 1.5 / 0.5**3), rel=1e-9)


def test_a_level_that_never_repeats():
    """The busy period of M/M/infinity."""
    model = chains.Rules(lambda n: [Rate(3, n + 1), Rate(n, max(n - 1, 0))], 0)
    law = model.time_until(lambda n: n == 0, start=1)
    rates = 3 * np.eye(60, k=1) + np.diag(np.arange(2.0, 61), -1) - np.diag(np.arange(4.0, 64))
    assert law.mean == pytest.approx(math.expm1(3) / 3, rel=1e-11)
    assert law.sf(12) == pytest.approx(scipy.linalg.expm(12 * rates)[0].sum(), abs=1e-11)


@pytest.mark.parametrize("shape", [1.5, 2.5])
def test_a_heavy_tail_beside_rates_that_grow_with_the_level(shape):
    """Customers come and go as in M/M/infinity, with no bearing on the timer that ends the passage."""

    def rules(n, mode):
        yield Rate(1, (n + 1, mode))
        yield Rate(n, (max(n - 1, 0), mode))
        yield Timer("job", chains.Pareto(shape, 1), (n, "done"))

    law = chains.Rules(rules, (0, "working")).time_until(lambda n, mode: mode == "done")
    assert law.moment([1, 2]) == pytest.approx([1, 1.8 if shape > 2 else math.inf], rel=1e-9)


@pytest.mark.parametrize("gap", [1.25, 0.8])
def test_the_busy_period_with_general_arrivals(gap):
    """With the root r of G/M/1, it serves 1 / (1 - r) customers on average. If overloaded, a walk may drift away."""

    def rules(n):
        return [Timer("arrival", chains.Deterministic(gap), n + 1), Rate(n > 0, max(n - 1, 0))]

    law = chains.Rules(rules, 0).time_until(lambda n: n == 0, start=1)
    root = scipy.optimize.brentq(lambda r: math.exp(-1.25 * (1 - r)) - r, 0, 0.9, xtol=1e-15)
    assert (law.probability, law.mean) == pytest.approx((1, 1 / (1 - root)) if gap > 1 else (gap, math.inf), rel=1e-8)
    assert law.sf(1.5 * gap) == pytest.approx(math.exp(-1.5 * gap) * (1 + gap / 2), abs=1e-8)


def test_a_condition_that_never_holds_or_holds_at_once():
    model = queue(0.5, chains.Gamma(2.5, 1))
    never, at_once = model.time_until(lambda n: n < 0), model.time_until(lambda n: n < 3)
    assert (never.probability, never.mean, never.sf(5)) == (0, math.inf, 1)
    assert (at_once.probability, at_once.mean, at_once.cdf(0), at_once.ppf(0.5)) == (1, 0, 1, 0)


@pytest.mark.parametrize("service", [chains.Exponential(1), chains.Deterministic(1)], ids=repr)
def test_a_start_that_is_partly_at_the_goal(service):
    law = queue(0.5, service).time_until(lambda n: n == 0, start={0: 0.25, 3: 0.75})
    assert (law.probability, law.mean, law.cdf(0), law.ppf(0.2)) == pytest.approx((1, 4.5, 0.25, 0), rel=1e-11)
    assert law.sf(5) == pytest.approx(0.75 * busy_period(0.5, service, 3).sf(5), rel=1e-10)


def test_a_far_climb_that_is_hardly_ever_reached_still_makes_the_mean_infinite():
    model = chains.Rules(lambda n: [Rate(0.5 if n < 100 else 2, n + 1), Rate(n > 0, max(n - 1, 0))], 0)
    assert model.time_until(lambda n: n == 0, start=1).mean == math.inf


def test_a_condition_gets_the_parameters_that_it_names():
    model = chains.Rules(
        single_server, 0, parameters={"arrival_rate": 2, "service": chains.Deterministic(9), "room": 3}
    )
    law = model.time_until(lambda n, room: n >= room)
    assert law.sf(1.7) == pytest.approx(scipy.stats.gamma(3, scale=0.5).sf(1.7), abs=1e-10)


def test_a_policy_takes_a_condition_of_the_number_and_the_mode():
    """The server wakes at the fourth arrival, and the arrivals of a MAP with equal rates are Poisson."""
    arrivals = chains.MMPP([[-1, 1], [2, -2]], [0.7, 0.7])
    policy = chains.NPolicy(service=chains.LogNormal(1, 2), threshold=4, arrivals=arrivals)
    assert policy.time_until(lambda n, mode: mode == "busy").cdf(5) == pytest.approx(scipy.stats.gamma(4).cdf(3.5))
    assert policy.time_until(lambda n, mode: n == 0, start=(4, "busy")).mean == pytest.approx(4 / 0.3, rel=1e-10)


def test_a_timer_that_stops_being_offered_above_a_threshold():
    """Above the threshold a rate takes its place, so this is M/M/1."""

    def rules(n):
        yield Rate(0.5, n + 1)
        if n:
            yield Timer("service", chains.Exponential(1), n - 1) if n < 30 else Rate(1, n - 1)

    assert chains.Rules(rules, 0).solve().number.mean == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize(
    ("condition", "start", "message"),
    [
        (50, None, "must be a function of the state"),
        (lambda n, mode, other: True, None, "must take the fields of a state"),
        (lambda n: 1 / n > 1, None, "the condition raised ZeroDivisionError"),
        (lambda n: None, None, "returned None"),
        (lambda n: n == 0, (3, "busy"), "not a state of this model"),
    ],
)
def test_bad_input_is_named(condition, start, message):
    with pytest.raises(chains.InvalidModelError, match=message):
        queue(0.5, chains.Exponential(1)).time_until(condition, start)


def test_an_answer_that_misses_tol_is_an_error():
    law = queue(0.7, chains.Gamma(2.5, 1)).time_until(lambda n: n == 0, start=1, tol=1e-14)
    with pytest.raises(chains.ConvergenceError, match="tol"):
        law.sf(10)
