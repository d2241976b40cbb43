"""Kernels for chains that rise by at most one level in a step. step[row, k] moves the level by 1 - k."""

import numpy as np

from mam.arrays import TINY, Floats, Ints
from mam.jit import kernel, summing_kernel


@summing_kernel
def _weighted(values: Floats, start: int, weights: Floats, offset: int, count: int) -> float:
    total = 0.0
    i, j = np.uint64(start), np.uint64(offset)
    for k in range(np.uint64(max(count, 0))):
        total += values[i + k] * weights[j + k]
    return total


@kernel
def _band(values: Floats) -> int:
    return np.count_nonzero(values > TINY)  # type: ignore[return-value]


@kernel
def climb(rise: Floats, tails: Floats, threshold: Ints, visits: Floats) -> None:
    """Visits per visit to level 0, if level threshold - 1 leads back to level 0. Each cut is crossed equally often
    in both directions, which gives the levels from the top down."""
    for row in range(visits.shape[0]):
        values, top, band = visits[row], threshold[row] - 1, _band(tails[row])
        values[top], live = 1.0, top
        for level in range(top - 1, -1, -1):
            falling = values[top] + _weighted(values, level + 1, tails[row], 1, min(top - 1 - level, band - 1))
            if falling < 1e100 * rise[row]:
                values[level] = falling / rise[row]
            else:
                for k in range(level + 1, live + 1):
                    values[k] *= rise[row] / falling
                while live > level and values[live] < TINY:
                    values[live] = 0.0
                    live -= 1
                values[level] = 1.0
        scale = 1 / values[0]
        for level in range(top + 1):
            values[level] = values[level] * scale if values[level] * scale > TINY else 0.0


@kernel
def correlate(values: Floats, tails: Floats, result: Floats) -> None:
    """result[n] = the sum over k of values[n + k] * tails[k], for falling `tails`."""
    for row in range(values.shape[0]):
        band = _band(tails[row])
        for n in range(values.shape[1]):
            result[row, n] = _weighted(values[row], n, tails[row], 0, min(values.shape[1] - n, band))


@kernel
def ladder(
    step: Floats,
    step_rest: Floats,
    ratio: Floats,
    gap: Floats,
    surplus: Floats,
    threshold: Ints,
    far_enough: Ints,
    sources: Floats,
    overshoot: Floats,
) -> None:
    """From level threshold - 1 until level 0: the visits to each level at which the chain is at its lowest so far,
    and the mean amount by which the last step overshoots level 0.

    The fall from one such visit to the next is k with probability heights[k + 1], the sum over j of
    ratio ** j * step[k + 1 + j]. These sums start from far_enough[row] terms on, or, where that is 0, from their known
    totals.
    """
    length = step.shape[1]
    tails, double_tails = np.empty(length + 1), np.empty(length + 1)
    heights, excess, lowest = np.empty(length + 1), np.empty(length + 1), np.empty(length + 1)
    for row in range(step.shape[0]):
        law, decay, top = step[row], ratio[row], threshold[row] - 1
        tails[length - 1], double_tails[length] = step_rest[row, 0], step_rest[row, 1]
        for k in range(length - 1, -1, -1):
            double_tails[k] = double_tails[k + 1] + tails[k]
            if k:
                tails[k - 1] = tails[k] + law[k]
        end = far_enough[row] if far_enough[row] else top + 2
        heights[end], excess[end] = 0.0, 0.0
        if not far_enough[row]:
            # The discounted tails are 1 at the start, and their sum from 1 on is surplus / gap.
            discounted, remaining = 1.0, surplus[row] / gap[row]
            for k in range(end):
                if k:
                    remaining -= discounted
                discounted = min(max((discounted - tails[k]) / decay, 0.0), double_tails[k + 1])
            heights[end] = max(tails[end - 1] - gap[row] * discounted, 0.0)
            excess[end] = min(max(remaining, 0.0), double_tails[end] / gap[row])
        band = 0
        for k in range(end - 1, 0, -1):
            heights[k] = law[k] + decay * heights[k + 1]
            excess[k] = double_tails[k] + decay * excess[k + 1]
            if heights[k] < TINY:
                heights[k] = 0.0
            elif not band:
                band = k
        leaving = 1 - heights[1] if heights[1] < 0.5 else law[0] / decay
        lowest[top] = 1 / leaving if top else 1.0
        overshoot[row] = lowest[top] * excess[top + 1]
        sources[row, top + 1] = decay
        if top:
            sources[row, top] = heights[1] / leaving
        for level in range(top - 1, 0, -1):
            lowest[level] = _weighted(lowest, level + 1, heights, 2, min(top - level, band - 1)) / leaving
            sources[row, level] = lowest[level]
            overshoot[row] += lowest[level] * excess[level + 1]
