"""Metric names reach a result's measures, and nothing else."""

import pytest

import chains

MODEL = chains.NPolicy(0.5, chains.Exponential(1), 1)


@pytest.mark.parametrize(
    ("metric", "expected"),
    [("number.sf(3)", 1 / 16), (" number.pmf( k = -1 )", 0), ("modes.idle", 0.5), ("modes['busy']", 0.5)],
)
def test_a_name_gives_its_measure(metric, expected):
    assert MODEL.solve()[metric] == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("metric", "words"),
    [
        ("numbr.mean", "Did you mean 'number'"),
        ("number.maen", "Did you mean 'mean'"),
        ("modes.asleep", "idle, setup, busy"),
        ("workload.mean", "measure of NPolicy"),
        ("number.sf", "needs an argument"),
        ("number.mean(2)", "takes no argument"),
        ("number.sf(1, 2)", r"takes \(k\)"),
        ("number.ppf(2)", "from 0 to 1"),
        ("cycle_rate.real", "plain value"),
        ("number.__class__", "unknown"),
        ("model.solve()", "unknown"),
        ("number.sf(len('a'))", "not a metric"),
        ("1 + 1", "not a metric"),
        (3, "a metric is a name"),
    ],
)
def test_any_other_name_is_refused(metric, words):
    with pytest.raises(chains.InvalidModelError, match=words):
        MODEL.solve()[metric]
