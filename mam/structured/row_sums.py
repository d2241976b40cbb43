"""Checks that blocks hold rates or probabilities, and that each row of the whole chain sums right."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mam.arrays import Floats, Ints
from mam.checks import ROUNDING, Time, bad_entry, check_rows
from mam.jit import summing_kernel
from mam.structured.boundary import Boundary, Namer


class Rows(NamedTuple):
    """Some rows of the chain: their sums off the diagonal, their diagonal, and the name of each."""

    leaving: Floats
    diagonal: Floats
    name: Callable[[int], str]


@summing_kernel
def _common_sum(stack: Floats) -> int:
    discrete = continuous = True
    for i in range(stack.shape[1]):
        own, leaving, negatives = stack[1, i, i], 0.0, 0
        for k in range(stack.shape[0]):
            for j in range(stack.shape[2]):
                entry = 0.0 if k == 1 and j == i else stack[k, i, j]
                leaving += entry
                negatives += entry < 0
        if negatives or not leaving < np.inf:
            return -1
        discrete = discrete and own >= 0 and abs(leaving + own - 1) <= ROUNDING
        continuous = continuous and abs(leaving + own) <= ROUNDING * leaving
    return 1 if discrete else 0 if continuous else -1


def evident_time(stack: Floats) -> Time | None:
    """The kind of time if the blocks, of which the second is local, are faultless; else None. Quick, but mute."""
    total = _common_sum(stack)
    return None if total < 0 else "discrete" if total else "continuous"


@summing_kernel
def _margins(data: Floats, layout: Ints, weights: Floats, rows: Floats, columns: Floats) -> None:
    state = 0
    for level in range(layout.shape[1]):
        entry, width, first = layout[0, level], layout[2, level], layout[3, level]
        for _ in range(layout[1, level]):
            total = 0.0
            for j in range(width):
                total += data[entry + j]
                columns[first + j] += weights[state] * data[entry + j]
            rows[state] = total
            state, entry = state + 1, entry + width


def margins(boundary: Boundary, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """For each state, the sum of its row in the strips, and the sum of its column with the rows weighted."""
    rows, columns = np.zeros((2, boundary.offsets[-1]))
    _margins(boundary.data, boundary.layout, np.ones(len(rows)) if weights is None else weights, rows, columns)
    return rows, columns


def _first_fault(values: Floats) -> int | None:
    if values.min(initial=0.0) >= 0 and values.max(initial=0.0) < np.inf:
        return None
    return int(np.argmin((values >= 0) & (values < np.inf)))


def repeating_rows(stack: Floats, name: Callable[[int], str], whole: str) -> Rows:
    """Check each entry of the repeating blocks, and set their diagonal to zero."""
    diagonal = stack[1].diagonal().copy()
    stack[1].flat[:: len(diagonal) + 1] = np.where(np.isfinite(diagonal), 0.0, diagonal)
    if (fault := _first_fault(stack)) is not None:
        k, i, j = map(int, np.unravel_index(fault, stack.shape))
        raise bad_entry(f"the entry in row {i}, column {j} of {name(k)}", stack[k, i, j])
    return Rows(stack.sum(axis=(0, 2)), diagonal, lambda row: f"row {row} of {whole}")


def _check_entries(boundary: Boundary, name: Namer, mirrored: bool) -> None:
    if (fault := _first_fault(boundary.data)) is not None:
        level = int(np.argmax(boundary.starts + boundary.sizes * boundary.widths > fault))
        i, column = divmod(fault - int(boundary.starts[level]), int(boundary.widths[level]))
        other, j = boundary.locate(boundary.firsts[level] + column)
        place = f"row {j}, column {i}" if mirrored else f"row {i}, column {j}"
        raise bad_entry(f"the entry in {place} of {name(level, other - max(level - 1, 0))}", boundary.data[fault])
    if (fault := _first_fault(np.abs(boundary.diagonal))) is not None:
        level, i = boundary.locate(fault)
        raise bad_entry(f"the entry in row {i}, column {i} of {name(level, min(level, 1))}", boundary.diagonal[fault])


def boundary_rows(
    boundary: Boundary, name: Namer, level_name: Callable[[int], str], repeating: tuple[Floats, Rows, bool] | None
) -> Rows:
    """Check each entry of the boundary, and sum the rows of every level that it touches.

    `repeating` holds the repeating blocks, their rows, and whether the chain is mirrored; None for a finite chain.
    """
    mirrored = repeating is not None and repeating[2]
    _check_entries(boundary, name, mirrored)
    leaving, diagonal = margins(boundary)[mirrored], boundary.diagonal
    count = len(diagonal)
    if repeating is not None:
        stack, rows, _ = repeating
        sums, size = stack.sum(axis=2), stack.shape[1]
        if mirrored:  # The j-th repeating level reaches repeating levels by blocks 0 to j + 1.
            depth = max((len(leaving) - count) // size + 1, len(stack) - 2)
            within = sums.cumsum(axis=0)[np.minimum(np.arange(1, depth + 1), len(stack) - 1)].ravel()
        else:
            within = sums[1:].sum(axis=0)
        leaving = np.concatenate([leaving, np.zeros(len(within))])[: count + len(within)]
        leaving[count:] += within
        diagonal = np.concatenate([diagonal, rows.diagonal[None].repeat(len(within) // size, axis=0).ravel()])

    def name_row(state: int) -> str:
        level, phase = boundary.locate(state) if state < count else divmod(state - count, int(boundary.sizes[-1]))
        level += boundary.levels * (state >= count)
        return f"row {phase} of level {level} ({level_name(level)})"

    return Rows(leaving[: len(diagonal)], diagonal, name_row)


def with_diagonals(repeating: Rows, boundary: Rows, count: int) -> tuple[Rows, Rows]:
    """Fill in a diagonal that was left out. It is free in the first `count` rows; the others must repeat it."""
    own = -repeating.leaving
    diagonal = np.concatenate([-boundary.leaving[:count], np.resize(own, len(boundary.leaving) - count)])
    return repeating._replace(diagonal=own), boundary._replace(diagonal=diagonal)


def check_together(first: Rows, second: Rows | None, time: Time | None, entering: Callable[[], Floats]) -> Time:
    """Check two sets of rows, which must agree on the kind of time. `entering` gives column sums for the first."""
    if second is None:
        return check_rows(first.leaving, first.diagonal, time, first.name, entering)
    count = len(first.leaving)
    return check_rows(
        np.concatenate([first.leaving, second.leaving]),
        np.concatenate([first.diagonal, second.diagonal]),
        time,
        lambda row: first.name(row) if row < count else second.name(row - count),
        entering,
    )
