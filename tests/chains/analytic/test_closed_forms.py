"""The formulas against textbook results for plain queues."""

import math

import mpmath
import numpy as np
import pytest
from scipy import stats

import chains
from chains import analytic

EXPONENTIAL = chains.Exponential(mean=1)


def plain(service, load=0.5):
    return analytic.solve(chains.NPolicy(arrival_rate=load, service=service, threshold=1))


def close(expected, rel=1e-11):
    return pytest.approx(expected, rel=rel, abs=0)


@pytest.mark.parametrize(
    ("service", "second_moment"),
    [
        (chains.Gamma(shape=0.25, mean=1), 5),
        (chains.Deterministic(mean=1), 1),
        (chains.Uniform(low=0, high=2), 4 / 3),
        (chains.LogNormal(mean=1, scv=3), 4),
        (chains.Weibull(shape=0.5, mean=1), 6),
        (chains.Pareto(shape=3, mean=1), 4 / 3),
        (chains.HyperExponential(weights=[0.8, 0.2], means=[0.5, 3]), 4),
        (chains.PhaseType(alpha=[1, 0], T=[[-4, 4], [0, -4 / 3]]), 13 / 8),
        (chains.Empirical(samples=[0, 0, 1, 3]), 2.5),
        (stats.invgauss(1), 2),
        (stats.Uniform(a=0.5, b=1.5), 13 / 12),
        (stats.poisson(1), 2),
    ],
    ids=lambda value: type(value).__name__,
)
def test_pollaczek_khinchine_mean(service, second_moment):
    result = plain(service)
    assert result.number.mean == close(0.5 + second_moment / 4)
    assert result.waiting_time.mean == close(second_moment / 2)


def test_a_count_has_scipys_methods_on_arrays():
    number, geometric = plain(EXPONENTIAL, 0.8).number, stats.geom(0.2, loc=-1)
    points = np.array([[-1, 0, 2.5], [3, 40, np.inf]])
    assert number.pmf(points[:, :2]) == close(geometric.pmf(points[:, :2]))
    assert number.cdf(points) == close(geometric.cdf(points))
    assert number.sf(points) == close(geometric.sf(points))
    assert number.ppf([0.1, 0.5, 0.99]).tolist() == geometric.ppf([0.1, 0.5, 0.99]).tolist()
    assert [number.std, number.moment(3)] == close([geometric.std(), geometric.moment(3)])


def test_times_of_the_markovian_queue():
    result, points = plain(EXPONENTIAL, 0.8), np.array([0.5, 5, 50])
    assert result.waiting_time.cdf(0) == close(0.2)
    assert result.waiting_time.sf(points) == close(0.8 * np.exp(-0.2 * points), 1e-9)
    assert result.sojourn_time.pdf(points) == close(0.2 * np.exp(-0.2 * points), 1e-9)
    assert result.sojourn_time.ppf(0.5) == close(5 * math.log(2), 1e-9)
    assert result.sojourn_time.var == close(25)


def test_digits_are_added_where_a_series_cancels():
    assert plain(EXPONENTIAL, 0.01).number.sf(99) == close(1e-200)
    assert plain(chains.Deterministic(mean=1)).number.pmf(20) == close(2.028366647690e-11)


def test_a_tiny_backlog_keeps_its_digits_when_the_law_is_summed_in_doubles():
    line = chains.ProductionInventory(demand_rate=0.1, production=stats.expon(), base_stock=30, reorder_level=29)
    assert analytic.solve(line).backlog.mean == close(0.1**31 / 0.9)


@pytest.mark.parametrize("service", [chains.Pareto(shape=1.5, mean=1), stats.pareto(1.5, scale=1 / 3)])
def test_a_divergent_moment_is_infinite(service):
    result = plain(service)
    assert result.number.mean == math.inf
    assert result.number.pmf(0) == close(0.5)


def test_work_off_the_lattice_beyond_the_threshold():
    # Only one job of the first kind fits, so the server starts with two jobs with probability 1/3.
    work = chains.Empirical(samples=[0.6, 0.9 + math.pi / 100, 1.5])
    result = analytic.solve(chains.NDPolicy(arrival_rate=0.5, service=work, workload_threshold=0.7))
    assert result.first_excess_level.mean == close(4 / 3)


def test_the_users_precision_is_left_alone():
    with mpmath.workdps(7):
        assert plain(EXPONENTIAL, 0.75).number.mean == close(3)
        assert mpmath.mp.dps == 7
