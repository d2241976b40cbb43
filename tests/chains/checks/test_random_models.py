"""The chain against the formulas, on 200 seeded random models of each policy."""

import pytest

import chains
from benchmarks.accuracy import metrics_of
from benchmarks.random_models import POLICIES, random_model

# The formulas raise on some metric of these. A heavy tail makes the backlogs too small for a difference and too spread
# out for a sum, and the work's atoms put a kink too near to the point of an inversion.
REFUSED = {"ProductionInventory": (137, 145, 190), "WorkloadPolicy": (6, 44, 139, 173, 178)}


def promised(model):
    by_lattice = getattr(model, "workload_threshold", None) is not None and not isinstance(
        model.service, chains.Exponential | chains.Erlang | chains.HyperExponential | chains.PhaseType
    )
    return 1e-6 if by_lattice else 1e-9


@pytest.mark.parametrize("first", range(0, 200, 50))
@pytest.mark.parametrize("policy", POLICIES)
def test_chain_meets_formula(policy, first):
    seeds = [seed for seed in range(210) if seed not in REFUSED.get(policy, ())]
    for seed in seeds[first : first + 50]:
        model = random_model(policy, seed)
        result, formulas, metrics = model.solve(), chains.analytic.solve(model), metrics_of(model)
        for metric in metrics:
            assert result[metric] == pytest.approx(formulas[metric], rel=promised(model), abs=0), (metric, model)
        mean = formulas[metrics[0]]
        assert abs(result[metrics[0]] / mean - 1) <= result.error + 10 * mean.error, model
