"""The kernel for a band of levels that a chain leaves at the bottom by one step, or at the top by any."""

import numpy as np

from mam.arrays import TINY, Floats, Ints
from mam.jit import summing_kernel

# A product of two smaller numbers would be subnormal, and is lost beside the other terms of its sum.
_FLOOR = 1e-290


@summing_kernel
def killed_visits(step: Floats, step_rest: Floats, threshold: Ints, visits: Floats) -> None:
    """Visits to levels below `threshold` from level 0, which acts as level 1, until level 0 or `threshold` or above.

    step[row, k] moves the level by k - 1. Levels are censored from the top down, as in GTH, so nothing is subtracted.
    """
    length = step.shape[1]
    beyond, falls, leaving = np.empty(length), np.empty(length), np.empty(length)
    reach, escape, inflow = np.empty(length + 1), np.empty(length + 1), np.empty(length + 1)
    for row in range(step.shape[0]):
        law, top = step[row], threshold[row] - 1
        total, band = step_rest[row, 0], 1
        for k in range(length - 1, -1, -1):
            beyond[k] = total
            total += law[k]
            if band == 1 and law[k] > 0:
                band = k + 1
        # reach[t] and escape[t]: from level t, to come down to the current level, or to pass the top first.
        for level in range(top, 0, -1):
            above, count = np.uint64(level + 1), np.uint64(max(min(top - level, band - 2), 0))
            away = beyond[top - level + 1]
            for j in range(count):
                away += law[j + np.uint64(2)] * escape[above + j]
            leaving[level] = law[0] + away
            fall, flee = law[0] / leaving[level], away / leaving[level]
            falls[level], flee = fall if fall > TINY else 0.0, flee if flee > TINY else 0.0
            for j in range(count):
                escape[above + j] += reach[above + j] * flee
                reach[above + j] = reach[above + j] * fall if reach[above + j] > _FLOOR else 0.0
            reach[level], escape[level] = fall, flee
        visits[row, 0] = 1.0
        for level in range(top + 1):
            inflow[level] = law[level]
        for level in range(1, top + 1):
            arriving = 0.0
            for t in range(min(top, level + band), level, -1):
                arriving = (arriving + inflow[t]) * falls[t]
            value = (arriving + inflow[level]) / leaving[level]
            if value > TINY:
                visits[row, level] = value
                above = np.uint64(level + 1)
                for j in range(np.uint64(max(min(top - level, band - 2), 0))):
                    inflow[above + j] += value * law[j + np.uint64(2)]
