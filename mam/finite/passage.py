"""First passage to a set of states, and absorption into the closed classes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mam.arrays import Bools, Floats
from mam.errors import LimitError
from mam.finite.classes import Partition, reached_from
from mam.linalg.solvers import Method, totals_until_exit
from mam.linalg.sparse import Sparse, restrict
from mam.results import Diagnostics, require_accuracy

MAX_ABSORPTION_ENTRIES = 100_000_000


@dataclass(frozen=True, eq=False)
class Passage:
    """From `states[i]`, the chain gets there with `probabilities[i]`, after a mean time of `mean_times[i]`.

    The mean is `inf` where it may never get there. For absorption, `probabilities` has a column per closed class.
    `error` is relative to the largest entry of each.
    """

    states: Sequence[Any] = field(repr=False)
    probabilities: Floats
    mean_times: Floats
    error: float
    diagnostics: Diagnostics


def _passage(
    rates: Sparse, states: Sequence[Any], goals: Floats, arrived: Bools, method: Method, tol: float | None
) -> Passage:
    """Each column of `goals` marks a part of `arrived`."""
    hopeful = reached_from(rates.T, arrived)
    on_the_way = np.flatnonzero(hopeful & ~arrived)
    probabilities, times = goals.copy(), np.where(arrived, 0.0, np.inf)
    error, diagnostics = 0.0, Diagnostics("graph", len(arrived), 0, 0.0)
    if len(on_the_way):
        rows, inner = rates[on_the_way], restrict(rates, on_the_way)
        at_risk = reached_from(inner.T, rows @ ~hopeful > 0)
        rewards = np.vstack([(rows @ goals).T, np.ones(len(on_the_way))])
        if goals.shape[1] == 1 and not at_risk.any():  # Arrival is certain, so iteration need not work it out.
            rewards[0] = 0.0
        totals, error, diagnostics = totals_until_exit(inner, rows @ (arrived | ~hopeful), rewards, method, tol)
        require_accuracy(error, tol, "rounding allows no better")
        probabilities[on_the_way] = np.minimum(totals[:-1].T, 1.0)
        if goals.shape[1] == 1:
            probabilities[on_the_way[~at_risk]] = 1.0
        times[on_the_way] = np.where(at_risk, np.inf, totals[-1])
    return Passage(states, probabilities, times, error, diagnostics)


def first_passage(rates: Sparse, states: Sequence[Any], targets: Bools, method: Method, tol: float | None) -> Passage:
    passage = _passage(rates, states, targets[:, None].astype(float), targets, method, tol)
    return replace(passage, probabilities=passage.probabilities[:, 0])


def absorption(
    rates: Sparse, states: Sequence[Any], partition: Partition, method: Method, tol: float | None
) -> Passage:
    labels = np.flatnonzero(partition.closed)
    if len(labels) * len(states) > MAX_ABSORPTION_ENTRIES:
        raise LimitError(
            f"{len(states):,} states by {len(labels):,} closed classes is over {MAX_ABSORPTION_ENTRIES:,} "
            "probabilities; use stationary(start=) for one start, or first_passage for one class."
        )
    goals = (partition.labels[:, None] == labels).astype(float)
    return _passage(rates, states, goals, partition.closed[partition.labels], method, tol)
