"""The chain against the formulas, on 200 seeded random models of each policy."""

import pytest

import chains
from benchmarks.accuracy import formula_values, metrics_of
from benchmarks.random_models import POLICIES, random_model

FIRST_MODELS, MODELS = 15, 200
# A formula may refuse a value: a heavy tail makes the backlog too small for a difference and too spread out for a sum,
# or an atom of the work puts a kink too near to the point of an inversion. Which values it refuses hangs on rounding,
# so only their share is bounded. It is about 0.5% at most, over all models of a policy.
MOST_REFUSED = 0.03


def promised(model):
    by_lattice = getattr(model, "workload_threshold", None) is not None and not isinstance(
        model.service, chains.Exponential | chains.Erlang | chains.HyperExponential | chains.PhaseType
    )
    return 1e-6 if by_lattice else 1e-9


@pytest.mark.parametrize("count", [FIRST_MODELS, pytest.param(MODELS, marks=pytest.mark.long)])
@pytest.mark.parametrize("policy", POLICIES)
def test_chain_meets_formula(policy, count):
    asked = 0
    refused = []
    for seed in range(count):
        model = random_model(policy, seed)
        result = model.solve()
        metrics = metrics_of(model)
        formulas = formula_values(model, metrics)
        for metric, formula in formulas.items():
            assert result[metric] == pytest.approx(formula, rel=promised(model), abs=0), (metric, model)
        if (mean := formulas.get(metrics[0])) is not None:
            assert abs(result[metrics[0]] / mean - 1) <= result.error + 10 * mean.error, model
        asked += len(metrics)
        refused += [(seed, metric) for metric in metrics if metric not in formulas]
    assert len(refused) <= MOST_REFUSED * asked, refused
