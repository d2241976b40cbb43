import pickle

import numpy as np
import pytest
from scipy import stats

import chains
from chains.distributions.fields import duration
from chains.simulation.draws import sample

EXPONENTIAL = chains.Exponential(mean=1)
QUEUE = chains.NPolicy(arrival_rate=0.5, service=EXPONENTIAL, threshold=3)


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        (chains.Erlang(k=3, mean=6), stats.gamma(3, scale=2).cdf),
        (chains.Gamma(shape=0.5, mean=2), stats.gamma(0.5, scale=4).cdf),
        (chains.Uniform(low=1, high=4), stats.uniform(1, 3).cdf),
        (chains.LogNormal(mean=np.exp(0.5), scv=np.e - 1), stats.lognorm(1).cdf),
        (chains.Weibull(shape=0.5, mean=2), stats.weibull_min(0.5).cdf),
        (chains.Pareto(shape=3, mean=1.5), stats.pareto(3).cdf),
        (
            chains.HyperExponential(weights=[0.3, 0.7], means=[1, 5]),
            lambda x: 1 - 0.3 / np.exp(x) - 0.7 / np.exp(x / 5),
        ),
        (chains.PhaseType(alpha=[1, 0], T=[[-1, 1], [0, -2]]), lambda x: (1 - np.exp(-x)) ** 2),
        (stats.invgauss(2), stats.invgauss(2).cdf),
        (stats.Uniform(a=1, b=2), stats.uniform(1, 1).cdf),
    ],
    ids=lambda value: type(value).__name__,
)
def test_draws_follow_their_law(law, cdf):
    draws = sample(duration("service", law), np.random.default_rng(0), 20_000)
    assert stats.kstest(draws, cdf).pvalue > 1e-3


def test_a_run_is_repeated_by_its_seed():
    first = chains.simulate(QUEUE, customers=5000)
    assert chains.simulate(QUEUE, seed=first.seed, customers=5000).number.mean == first.number.mean
    assert chains.simulate(QUEUE, seed=first.seed + 1, customers=5000).number.mean != first.number.mean


def test_a_result_prints_and_pickles_with_its_intervals():
    run = chains.simulate(QUEUE, seed=7, customers=5000)
    assert "seed 7, 95% intervals" in repr(run)
    assert repr(pickle.loads(pickle.dumps(run))) == repr(run)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_changes_nothing(unit):
    scaled = chains.NPolicy(arrival_rate=0.5 / unit, service=chains.Exponential(mean=unit), threshold=3)
    run, plain = (chains.simulate(model, seed=0, customers=5000) for model in (scaled, QUEUE))
    assert (run.number.mean, run.waiting_time.mean / unit) == pytest.approx(
        (plain.number.mean, plain.waiting_time.mean)
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"seed": 1.5}, chains.InvalidModelError, "seed must be"),
        ({"customers": 10}, chains.InvalidModelError, "100 or more"),
        ({"customers": 10**12}, chains.LimitError, "the limit is"),
        ({"confidence": 95}, chains.InvalidModelError, "between 0 and 1"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        chains.simulate(QUEUE, **options)


def test_bad_models():
    with pytest.raises(chains.InvalidModelError, match="takes a model"):
        chains.simulate(QUEUE.to_dict())
    with pytest.raises(chains.UnstableError, match="must be below 1"):
        chains.simulate(chains.NPolicy(arrival_rate=1, service=EXPONENTIAL, threshold=3))


def test_too_few_cycles_give_no_interval():
    with pytest.raises(chains.ConvergenceError, match="larger customers="):
        chains.simulate(chains.NPolicy(arrival_rate=0.5, service=EXPONENTIAL, threshold=5000), seed=0, customers=1000)


def test_a_run_that_would_take_days_is_refused():
    restless = chains.NDPolicy(
        arrival_rate=0.5, service=EXPONENTIAL, threshold=3, vacation=chains.Exponential(mean=1e-9)
    )
    with pytest.raises(chains.LimitError, match="short vacations"):
        chains.simulate(restless, seed=0)


def test_a_measure_that_a_run_lacks_lists_those_it_has():
    run = chains.simulate(QUEUE, seed=0, customers=1000)
    with pytest.raises(chains.InvalidModelError, match=r"'workload'.*waiting_time"):
        run["workload.mean"]
    with pytest.raises(chains.InvalidModelError, match="no density"):
        run.waiting_time.pdf(1)
