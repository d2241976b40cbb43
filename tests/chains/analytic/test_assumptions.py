"""A formula outside its assumptions says which one fails."""

import pytest

import chains
from chains import analytic

EXPONENTIAL, CONSTANT = chains.Exponential(mean=1), chains.Deterministic(mean=1)
QUEUE = chains.NPolicy(arrival_rate=0.5, service=EXPONENTIAL, threshold=3)
BURSTS = chains.MMPP(generator=[[-1, 1], [1, -1]], rates=[0.1, 0.9])
IRRATIONAL = chains.Empirical(samples=[1, 2**0.5])


@pytest.mark.parametrize(
    ("model", "assumption"),
    [
        (chains.NPolicy(arrival_rate=0.5, service=EXPONENTIAL, threshold=3, capacity=9), "unlimited room"),
        (chains.NPolicy(arrivals=BURSTS, service=EXPONENTIAL, threshold=3), "Poisson arrivals"),
        (chains.NDPolicy(arrival_rate=0.5, service=IRRATIONAL, workload_threshold=4), "has a density"),
    ],
)
def test_a_model_outside_the_paper(model, assumption):
    with pytest.raises(analytic.NoFormulaError, match=assumption):
        analytic.solve(model)["cycle_rate"]


def test_a_waiting_time_with_atoms_is_not_inverted():
    result = analytic.solve(chains.NPolicy(arrival_rate=0.5, service=CONSTANT, threshold=3))
    with pytest.raises(analytic.NoFormulaError, match="assumes no atom"):
        result.waiting_time.sf(2)


@pytest.mark.parametrize(
    "model",
    [
        chains.NPolicy(arrival_rate=1, service=EXPONENTIAL, threshold=3),
        chains.TwoSpeed(arrival_rate=1.2, service=chains.Exponential(mean=0.1), fast_service=CONSTANT, threshold=3),
        chains.TwoStage(interarrival=CONSTANT, service_rate=5, fast_service_rate=0.9, threshold=3),
        chains.NDPolicy(arrival_rate=0.5, service=EXPONENTIAL, threshold=3, batch={3: 1}),
    ],
)
def test_an_unstable_model(model):
    with pytest.raises(chains.UnstableError, match="must be below 1"):
        analytic.solve(model)


def test_a_measure_that_the_paper_lacks_lists_those_it_has():
    with pytest.raises(chains.InvalidModelError, match=r"Borthakur and Gohain: 'workload'.*number_waiting"):
        analytic.solve(QUEUE)["workload.mean"]


def test_time_dependent_formulas_need_a_positive_time_and_an_n_policy():
    with pytest.raises(chains.InvalidModelError, match="t must be a positive"):
        analytic.transient(QUEUE, -1)
    with pytest.raises(analytic.NoFormulaError, match="only the N-policy"):
        analytic.transient(chains.NDPolicy(arrival_rate=0.5, service=EXPONENTIAL, threshold=3), 1)


def test_a_series_beyond_the_limit_is_refused():
    with pytest.raises(chains.LimitError, match="limited to 2,000"):
        analytic.solve(QUEUE).number.pmf(10**6)


def test_something_other_than_a_model():
    with pytest.raises(chains.InvalidModelError, match="take a model"):
        analytic.solve(QUEUE.to_dict())
