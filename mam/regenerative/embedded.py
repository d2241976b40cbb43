"""The embedded chain: the process as it is at its regenerations, on boundary states."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mam.arrays import EPS, TINY, Floats, Ints
from mam.errors import InvalidModelError, LimitError
from mam.finite.classes import Partition, reached_from
from mam.finite.long_run import LongRun, long_run
from mam.linalg.banded import Band
from mam.linalg.solvers import narrow_work
from mam.linalg.sparse import Sparse, off_diagonal, source_of_entries, total_rates
from mam.linalg.stacks import Stack
from mam.regenerative.batches import check_room
from mam.regenerative.powers import Periods
from mam.regenerative.subordinated import SubordinatedChains, in_order
from mam.results import Diagnostics
from mam.scalar.series import BatchTooWideError

MAX_TRANSITIONS = 60_000_000
_TOL = 1e-12
_MANY_TRANSITIONS, _MANY_IN_A_ROW, _RARE = 500_000, 200, 1e-16

# Takes rows over all places to rows over boundary states: what lands in the tail goes to where it comes back.
Returns = Callable[[Stack], Stack]


def embedded_matrix(
    chains: SubordinatedChains, states: Ints, returns: Returns | None = None, rows: int | None = None
) -> Stack:
    """The first `rows` of Omega Delta + Psi Q-bar on these regeneration states.

    A row holds probabilities if its state has a timer, and else rates. Either way, the chain with these rates off its
    diagonal has the stationary vector that weighs the rows of Psi.
    """
    numbers = np.zeros(chains.process.boundary, np.int32)
    numbers[states] = np.arange(len(states))
    pieces = []
    entries = 0
    for periods in chains.periods(states[:rows]):
        starts = chains.next_starts(periods.shares)
        starts = starts if returns is None else returns(starts)
        pieces.append(Periods(periods.rows, starts.renumbered(numbers, len(states))))
        entries += starts.nnz
        check_room(starts.points, entries)
        if entries > MAX_TRANSITIONS:
            raise LimitError(
                f"the embedded chain on {len(states):,} states has over {MAX_TRANSITIONS:,} transitions, which is the "
                "limit: a long-tailed timer links each level with all others. A phase-type timer does not: see "
                "fit_moments."
            )
    return in_order(pieces)


class Regenerations(NamedTuple):
    """How often a period starts in each state, (points, states), up to a factor; and the error of an iterative solver.

    The diagnostics are those of the first point.
    """

    weights: Floats
    error: float
    diagnostics: Diagnostics

    def among(self, states: Ints, size: int) -> "Regenerations":
        """As these states of a larger chain."""
        weights = np.zeros((len(self.weights), size))
        weights[:, states] = self.weights
        return Regenerations(weights, self.error, self.diagnostics)


def regenerations(chains: SubordinatedChains, states: Ints, returns: Returns | None = None) -> Regenerations:
    """Over all boundary states, in the closed class that the process starts toward."""
    process = chains.process
    matrix = embedded_matrix(chains, states, returns)
    found = _with_one_class(matrix)
    if found is None:
        reached = reached_from(matrix.largest(), np.isin(states, process.roots))
        classes = [members for members in _closed_classes(matrix) if reached[members[0]]]
        if len(classes) > 1:
            first, second = (process.name_of(states[members[0]]) for members in classes[:2])
            raise InvalidModelError(
                f"the model has {len(classes):,} closed classes, so there is no single steady state: the states "
                f"{first} and {second} never reach each other. Start in one of them, or link them."
            )
        found = _within(matrix, classes[0])
    return found.among(states, process.boundary)


def by_closed_class(matrix: Stack) -> list[Regenerations]:
    found = _with_one_class(matrix)
    return [found] if found else [_within(matrix, members) for members in _closed_classes(matrix)]


def _closed_classes(matrix: Stack) -> list[Ints]:
    partition = Partition(off_diagonal(matrix.largest()))
    return [partition.members(label) for label in np.flatnonzero(partition.closed).tolist()]


def _within(matrix: Stack, members: Ints) -> Regenerations:
    numbers = np.zeros(matrix.shape[0], np.int32)
    numbers[members] = np.arange(len(members))
    inner = matrix.taken(members)
    kept = inner.data.any(axis=1)  # The others may lead out of the class.
    shape = len(members), len(members)
    found = _with_one_class(
        Stack.of_entries(inner.sources[kept], numbers[inner.indices[kept]], inner.data[kept], shape)
    )
    if found is None:  # The class falls apart at some points, where rates have underflowed.
        raise BatchTooWideError
    return found.among(members, matrix.shape[0])


def _with_one_class(matrix: Stack) -> Regenerations | None:
    """None if the chain has several closed classes."""
    vectors = _in_a_band(matrix)
    if vectors is not None:
        return Regenerations(vectors, 0.0, Diagnostics("banded", matrix.shape[0], 0, _residual(matrix, vectors[0])))
    solved = []
    for point in range(matrix.points):
        rates = off_diagonal(matrix.at(point))
        partition = Partition(rates)
        if partition.closed.sum() > 1:
            return None
        solved.append(_without_rare_moves(rates) or long_run(rates, partition, None, "auto", _TOL))
    error = max(each.error if each.diagnostics.method == "iterative" else 0.0 for each in solved)
    return Regenerations(np.array([each.probabilities for each in solved]), error, solved[0].diagnostics)


def _in_a_band(matrix: Stack) -> Floats | None:
    """The stationary vectors by elimination from the highest state down, if that is cheap and they are unique.

    The state that is left must be one that all others reach. If it is not, the elimination meets a better one.
    """
    order = np.arange(matrix.shape[0] - 1, -1, -1)
    for _ in range(2):
        band = Band(matrix, order)
        if band.work > narrow_work(matrix.nnz):
            break
        found = band.stationary_vectors()
        if not isinstance(found, int):
            return found
        order = np.concatenate([order[order != found], [found]])
    return None


def _residual(matrix: Stack, vector: Floats) -> float:
    sources, size = matrix.sources, len(vector)
    flows = vector[sources] * matrix.data[:, 0] * (sources != matrix.indices)
    gaps = np.bincount(matrix.indices, flows, size) - np.bincount(sources, flows, size)
    return float(np.abs(gaps).sum() / (flows.sum() or 1.0))


def _without_rare_moves(matrix: Sparse) -> LongRun | None:
    """A large chain is solved far sooner without its rarest transitions. Those that turn out to bring some state a part
    of its flow are put back. The solution stands once all others together bring only rounding; else it is None."""
    sample = matrix.data[::101]
    if matrix.nnz < max(_MANY_TRANSITIONS, _MANY_IN_A_ROW * matrix.shape[0]) or np.median(sample) > _RARE:
        return None
    leaving = total_rates(matrix)
    sources = source_of_entries(matrix)
    rare = matrix.data < _RARE * leaving[sources]
    for _ in range(2):
        common = matrix.copy()
        common.data[rare] = 0.0
        common.eliminate_zeros()
        partition = Partition(common)
        if partition.closed.sum() > 1:
            break
        solved = long_run(common, partition, None, "auto", _TOL)
        flows = solved.probabilities * leaving
        if flows[partition.closed[partition.labels]].min() < 1e10 * TINY:  # Past underflow, nothing can be checked.
            break
        shares = rare * solved.probabilities[sources] * matrix.data / (flows + TINY)[matrix.indices]
        if np.bincount(matrix.indices, shares).max() <= _TOL / 10:
            return solved
        rare &= shares < EPS / 10
    return None
