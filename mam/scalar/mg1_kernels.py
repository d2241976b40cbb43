"""The kernel for a band of levels that a chain leaves at the bottom by one step, or at the top by any."""

import numpy as np

from mam.arrays import TINY, Floats, Ints
from mam.jit import summing_kernel

# A product of two smaller numbers would be subnormal, and is lost beside the other terms of its sum.
_FLOOR = 1e-290


@summing_kernel
def killed_visits(
    step: Floats, to_top: Floats, past_top: Floats, entry: Floats, threshold: Ints, visits: Floats
) -> None:
    """Visits to the levels from 1 to the top, `threshold` - 1, until level 0 or past the top. They start from the law
    `entry`. step[row, k] moves the level by k - 1; where that would end on the top, to_top[row, k] does, and
    past_top[row, k] goes beyond. Levels are censored from the top down, as in GTH, so nothing is subtracted.
    """
    length = step.shape[1]
    falls, leaving = np.empty(length), np.empty(length)
    reach, escape, inflow = np.empty(length + 1), np.empty(length + 1), np.empty(length + 1)
    for row in range(step.shape[0]):
        law, top, band = step[row], threshold[row] - 1, length
        while band > 1 and law[band - 1] == 0 and to_top[row, band - 1] == 0 and entry[row, band - 1] == 0:
            band -= 1
        # reach[t] and escape[t]: from level t, to come down to the current level, or to pass the top first.
        top_reach, top_escape = 1.0, 0.0
        for level in range(top, 0, -1):
            above, count = np.uint64(level + 1), np.uint64(max(min(top - level - 1, band - 2), 0))
            away = past_top[row, top - level + 1] + to_top[row, top - level + 1] * top_escape
            for j in range(count):
                away += law[j + np.uint64(2)] * escape[above + j]
            leaving[level] = law[0] + away
            fall, flee = law[0] / leaving[level], away / leaving[level]
            falls[level], flee = fall if fall > TINY else 0.0, flee if flee > TINY else 0.0
            for j in range(count):
                escape[above + j] += reach[above + j] * flee
                reach[above + j] = reach[above + j] * fall if reach[above + j] > _FLOOR else 0.0
            reach[level], escape[level] = fall, flee
            top_escape += top_reach * flee
            top_reach = top_reach * fall if top_reach > _FLOOR else 0.0
        for level in range(top + 1):
            inflow[level] = entry[row, level]
        for level in range(1, top + 1):
            arriving = 0.0
            for t in range(min(top, level + band), level, -1):
                arriving = (arriving + inflow[t]) * falls[t]
            value = (arriving + inflow[level]) / leaving[level]
            if value > TINY:
                visits[row, level] = value
                above = np.uint64(level + 1)
                for j in range(np.uint64(max(min(top - level - 1, band - 2), 0))):
                    inflow[above + j] += value * law[j + np.uint64(2)]
                inflow[top] += value * to_top[row, top - level + 1]
