"""The renewal equation in blocks: x[n] = (inflow[n] + the sum over k >= 1 of x[n - k] climbs[k - 1]) times.

For the levels of a chain it is Ramaswami's recursion, where `times` is the sojourn matrix of a level. The x[n] are row
vectors, and the matrices may have an axis of points before their rows. `Series.renewed` solves the case of one phase:
its kernel forms four sums at a time, which is faster where they run over hundreds of levels.
"""

import numpy as np

from mam.arrays import TINY, Floats, Ints, transposed
from mam.jit import summing_kernel


@summing_kernel
def _advance(levels: Floats, given: int, factors: Floats, spans: Ints) -> None:
    points, size, window = factors.shape
    for point in range(points):
        for first in range(given, levels.shape[1], size):
            for j in range(size):
                count = min(first, spans[j])
                earliest, factor = np.uint64(first - count), np.uint64(window - count)
                total = levels[point, first + j]
                for k in range(np.uint64(count)):
                    total += levels[point, earliest + k] * factors[point, j, factor + k]
                levels[point, first + j] = 0.0 if abs(total) < TINY else total


class Recursion:
    """A window is the vectors of as many levels as one climb can span, laid end to end.

    Row j of `factors` says what each entry of the window before a level brings to phase j of that level.
    """

    def __init__(self, climbs: Floats, times: Floats) -> None:
        size = times.shape[-1]
        window = climbs[::-1].swapaxes(0, -3).reshape(*times.shape[:-2], len(climbs) * size, size)
        self.factors = np.ascontiguousarray(transposed(window @ times))
        self.width = self.factors.shape[-1]
        self._by_point = self.factors if times.ndim == 3 else self.factors[None]
        # Often only some phases are reached by the longest climbs.
        self.spans = np.logical_or.accumulate(self._by_point.any(axis=0), axis=1).sum(axis=1)

    def advance(self, levels: Floats, given: int = 0) -> None:
        """Turn inflow[n] times into x[n], in place. `levels` is (points, levels laid end to end), and its first
        `given` entries are x already."""
        _advance(levels, given, self._by_point, self.spans)


def vector_product(left: Floats, right: Floats) -> Floats:
    """A product of a vector and a matrix, both non-negative, in which zero times an overflow is zero."""
    result = (left[..., None, :] @ right)[..., 0, :]
    return result if result.sum() < np.inf else np.asarray(np.nansum(left[..., None] * right, axis=-2))


def moments_from_flows(flows: Floats, spans: Floats, total: Floats) -> Floats:
    """The equation summed against C(n, r), which gives each binomial moment of the x[n] from the lower ones.

    `flows`, (orders, phases), and `spans`, (orders, phases, phases), are the same moments of the inflow and of the
    climbs. `total` is what a flow into one level adds to all levels together.
    """
    moments = np.empty_like(flows)
    with np.errstate(over="ignore", invalid="ignore"):
        for r, flow in enumerate(flows):
            from_lower = (vector_product(moments[s], spans[r - s]) for s in range(r))
            moments[r] = vector_product(sum(from_lower, flow), total)
    return moments
