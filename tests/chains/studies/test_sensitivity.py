import mpmath
import numpy as np
import pytest
import scipy.stats

import chains
from chains.studies.differences import Differences
from tests.chains.sweeps.server import SERVER, mean_number, server


def exact(function, at):
    with mpmath.workdps(40):
        return float(mpmath.diff(function, mpmath.mpf(at)))


@pytest.mark.parametrize("rate", [1e-4, 0.3, 0.7, 0.99, 0.9999])
def test_the_error_covers_the_true_one_and_is_small(rate):
    row = chains.sensitivity(server, {"arrival_rate": rate}, "number.mean").iloc[0]
    assert abs(row["derivative"] - exact(mean_number, rate)) <= row["error"] <= 1e-6 * row["derivative"]


def test_every_number_of_a_model_is_varied_and_whole_ones_by_a_step():
    table = chains.sensitivity(SERVER, metrics=["number.mean"]).set_index("parameter")
    assert list(table.index) == ["arrival_rate", "service.k", "service.mean", "threshold", "setup.mean"]
    assert table["derivative"]["service.mean"] == pytest.approx(exact(lambda m: mean_number(0.7, 4, m), 1), rel=1e-9)
    assert table["derivative"]["threshold"] == pytest.approx(mean_number(0.7, 5) - mean_number(0.7, 4), rel=1e-9)
    assert table["kind"]["threshold"] == "step up"


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_elasticity_of_a_far_tail_has_no_unit(unit):
    queue = chains.NPolicy(0.5 / unit, chains.Exponential(mean=unit), threshold=1)
    table = chains.sensitivity(queue, ["arrival_rate", "service.mean"], "number.sf(99)")
    assert table["elasticity"].tolist() == pytest.approx([100, 100], rel=1e-8)  # The tail is load ** 100.


def test_a_parameter_at_its_least_value_is_varied_one_way():
    def queue(extra):
        return server(0.5 + extra if extra >= 0 else -1)

    row = chains.sensitivity(queue, {"extra": 0.0}, "number.mean").iloc[0]
    assert row["kind"] == "forward"
    assert abs(row["derivative"] - exact(mean_number, 0.5)) <= row["error"] < 1e-6


@pytest.mark.parametrize(
    ("function", "slopes", "largest_error"),
    [
        (lambda x: 1 + np.abs(x - 1), (-1, 1), 3),
        (lambda x: 1 + np.abs(x - 1.001), (-1,), 1e-5),
        (lambda x: x + (x > 1.0001), (1,), 1e-4),
    ],
)
def test_kinks_and_jumps_at_or_near_the_point(function, slopes, largest_error):
    def solve(values):
        return np.column_stack([function(values), np.full(len(values), 1e-12)])

    (slope,) = Differences(solve, 1.0, solve(np.ones(1))[0]).derivatives()
    assert max(abs(slope.value - each) for each in slopes) <= slope.error < largest_error


def test_an_infinite_metric_has_no_derivative():
    queue = chains.NPolicy(0.5, chains.Pareto(shape=1.5, mean=1), threshold=1)
    table = chains.sensitivity(queue, "arrival_rate", ["number.mean", "modes.idle"])
    assert table["derivative"].tolist() == pytest.approx([np.nan, -1], nan_ok=True)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((SERVER, "arival_rate"), chains.InvalidModelError, "Did you mean 'arrival_rate'"),
        ((SERVER, "service"), chains.InvalidModelError, "such as service.mean"),
        ((SERVER, None, "numbr.mean"), chains.InvalidModelError, "Did you mean 'number'"),
        ((server, ["arrival_rate"]), chains.InvalidModelError, "values of its parameters"),
        ((server(1.2),), chains.UnstableError, "load is 1.2"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        chains.sensitivity(*arguments)


def test_the_parameters_of_a_scipy_distribution():
    queue = chains.NPolicy(0.7, scipy.stats.gamma(2, scale=0.5), 4, SERVER.setup)
    slopes = chains.sensitivity(queue, metrics="modes.busy").set_index("parameter")["derivative"]
    assert slopes[["service.a", "service.scale"]].tolist() == pytest.approx([0.7 * 0.5, 0.7 * 2])
