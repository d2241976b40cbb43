"""The chain against the papers' formulas, on seeded random models."""

import argparse
from collections import defaultdict
from typing import Any

import chains
from benchmarks.random_models import POLICIES, random_model
from benchmarks.timing import Table

_OF_A_QUEUE = [
    "number.mean",
    "number.var",
    "number.pmf(0)",
    "number.pmf(3)",
    "number.sf(5)",
    "number_waiting.mean",
    "at_arrivals.mean",
    "at_departures.mean",
]


def metrics_of(model: Any) -> list[str]:
    """The first is the mean that `result.error` speaks of."""
    if hasattr(model, "speed"):
        tails = [f"workload.sf({share * model.workload_threshold!r})" for share in (0.6, 1.3)]
        return list(dict.fromkeys(["workload.mean", "workload.var", *tails, *model._headline()]))
    return list(dict.fromkeys([*_OF_A_QUEUE, *model._headline()]))


def differences(model: Any) -> dict[str, float]:
    """The relative difference in each metric for which the formula gives a value."""
    rows = chains.verify(model, metrics_of(model), customers=0).rows
    return {row.metric: abs(row.difference) for row in rows if row.checked_by}


def main(count: int = 200) -> None:
    table = Table(
        "Chain against formula", "policy", "promised", "models", "values", "worst in the mean", "worst of all"
    )
    for policy in POLICIES:
        by_promise = defaultdict(list)
        for seed in range(count):
            model = random_model(policy, seed)
            if found := list(differences(model).values()):
                by_promise[model._default_tol].append(found)
        for promised, models in sorted(by_promise.items()):
            worst = max(found[0] for found in models), max(map(max, models))
            table.row(policy, f"{promised:.0e}", len(models), sum(map(len, models)), *(f"{x:.1e}" for x in worst))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=200, help="models for each policy")
    main(parser.parse_args().count)
