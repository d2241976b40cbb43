"""Cyclic reduction (Bini and Meini), without subtraction.

Each step censors every other level, so that after n steps one move spans 2 ** n levels. Every inverse takes its
diagonal from the row sums, which keeps small entries accurate at any load.

What is still unknown after a step is the phase in which the chain comes back from 2 ** n levels up. Its law is a
mixture of the rows of the down block, so the work is done once those rows agree, however likely the excursion. That
takes as few steps as shifting the root at 1 away, which would subtract.
"""

import numpy as np

from mam.arrays import EPS, TINY, Floats
from mam.errors import ConvergenceError, LimitError
from mam.jit import summing_kernel
from mam.linalg.blas import multiply
from mam.linalg.mmatrix import invert
from mam.structured.blocks import MAX_PHASES

# The span of a move doubles at each step, and the drift shows within 2 ** 1100 levels if floats can hold it at all.
_MOST_STEPS = 1100


@summing_kernel
def _landing(moves: Floats, sums: Floats, bounds: Floats) -> None:
    """Sum the rows of the down and up blocks, and bound each column of the down block with its rows scaled to 1."""
    size = len(moves)
    for j in range(size):
        bounds[0, j], bounds[1, j] = 1.0, 0.0
    for i in range(size):
        down = up = 0.0
        for j in range(size):
            down += moves[i, j]
            up += moves[i, size + j]
        sums[0, i], sums[1, i] = down, up
        if down > 0:
            scale = 1.0 / down
            for j in range(size):
                share = moves[i, j] * scale
                bounds[0, j] = share if share < bounds[0, j] else bounds[0, j]
                bounds[1, j] = share if share > bounds[1, j] else bounds[1, j]


@summing_kernel
def _reduce(blocks: Floats, recurrent: bool, returns: Floats) -> int:
    """Fill `returns` with the sojourn matrix. Gives the number of steps, or -1 on failure."""
    size = blocks.shape[1]
    local, times, exits = np.empty((size, size)), np.empty((size, size)), np.empty(size)
    moves, passed = np.empty((size, 2 * size)), np.empty((size, 2 * size))
    after_down, after_up = np.empty((size, 2 * size)), np.empty((size, 2 * size))
    sums, bounds, falls = np.empty((2, size)), np.empty((2, size)), np.empty(size)
    for i in range(size):
        for j in range(size):
            moves[i, j], moves[i, size + j] = blocks[0, i, j], blocks[2, i, j]
            local[i, j] = returns[i, j] = blocks[1, i, j] if i != j else 0.0
    quiet = 0
    for step in range(_MOST_STEPS):
        _landing(moves, sums, bounds)
        doubts = away = 0
        for i in range(size):
            falls[i] = falls[i] if step else sums[0, i]
            exits[i], rise, total = sums[0, i] + sums[1, i], sums[1, i], falls[i]
            if not exits[i] < np.inf:
                return -1
            for j in range(size):
                known = returns[i, j] + rise * bounds[0, j]
                doubts += (rise * (bounds[1, j] - bounds[0, j]) > 2 * EPS * known) & (i != j)
                total += returns[i, j]
                times[i, j] = local[i, j]
            away += rise > EPS * total
        if (recurrent and not doubts) or (quiet >= 2 and not (recurrent and away)):
            for i in range(size):
                exits[i] = falls[i] if recurrent else falls[i] + sums[1, i]
                for j in range(size):
                    returns[i, j] += sums[1, i] * bounds[0, j] if recurrent else 0.0
            invert(returns, exits)
            for i in range(size):
                if not returns[i, i] < np.inf:
                    return -1
            return step
        invert(times, exits)
        multiply(passed, times, moves, 0.0)
        multiply(after_down, moves[:, :size], passed, 0.0)
        multiply(after_up, moves[:, size:], passed, 0.0)
        changes = 0
        for i in range(size):
            for j in range(size):
                down, back, up = after_down[i, j], after_up[i, j], after_up[i, size + j]
                local[i, j] += after_down[i, size + j] + back
                returns[i, j] += back
                changes += back > EPS * returns[i, j]
                moves[i, j], moves[i, size + j] = 0.0 if down < TINY else down, 0.0 if up < TINY else up
        quiet = 0 if changes else quiet + 1
    return -1


def regrouped_size(blocks: Floats) -> int:
    return int((len(blocks) - 2) * blocks.shape[1])


def _regroup(blocks: Floats, mirrored: bool) -> Floats:
    """The QBD whose level is as many levels as the longest jump spans."""
    span, size = len(blocks) - 2, regrouped_size(blocks)
    if size > MAX_PHASES:
        raise LimitError(
            f"cyclic reduction would group {span} levels into one of {size:,} phases; the limit is {MAX_PHASES:,}. "
            'Pass method="newton".'
        )
    rises = np.arange(-1, 2)[:, None, None] * span + np.arange(span) - np.arange(span)[:, None]
    places = 1 - rises if mirrored else 1 + rises
    padded = np.concatenate([blocks, np.zeros_like(blocks[:1])])
    grouped = padded[np.where((places >= 0) & (places < len(blocks)), places, -1)]
    return np.ascontiguousarray(grouped.transpose(0, 1, 3, 2, 4).reshape(3, size, size))


def cyclic_reduction(blocks: Floats, mirrored: bool, recurrent: bool) -> tuple[Floats, int]:
    """The sojourn matrix, and the number of steps."""
    size = blocks.shape[1]
    grouped = blocks if len(blocks) == 3 and not mirrored else _regroup(blocks, mirrored)
    times = np.empty(grouped.shape[1:])
    steps = _reduce(grouped, recurrent, times)
    if steps < 0:
        raise ConvergenceError(
            "cyclic reduction broke down: from some phase the level can neither rise nor fall for good, or the time it "
            "takes overflows."
        )
    return np.ascontiguousarray(times[:size, :size]), steps
