"""Kernels for slabs: what happens to a Markov fluid between two levels.

A slab is a table with a row for each phase in which it can be entered: rising phases at its bottom, then falling
ones at its top. Its columns are the phase in which it is left, then being killed, then for r = 0, 1, ... and for each
falling phase the integral of height ** r / r! over the distance fallen in that phase.
"""

import math

import numpy as np

from mam.arrays import TINY, Floats
from mam.jit import kernel, summing_kernel

_THIN, _TERMS = 0.125, 12


@summing_kernel
def _normalize(slab: Floats) -> None:
    """Hold each row's probabilities to a sum of 1, or doubling would double their rounding error too."""
    size, columns = slab.shape
    for i in range(size):
        total = 0.0
        for j in range(columns):
            if slab[i, j] < TINY:
                slab[i, j] = 0.0
        for j in range(size + 1):
            total += slab[i, j]
        scale = 1 / total
        for j in range(size + 1):
            slab[i, j] *= scale


@summing_kernel
def _thin(rates: Floats, killing: Floats, ups: int, width: float, slab: Floats, work: Floats) -> None:
    """Sum the series of the matrix that carries values from top to bottom, then solve for those that enter."""
    size, columns = slab.shape
    downs = size - ups
    signed, term, following = work[0], work[1], work[2]
    for i in range(size):
        step, leaving = width if i < ups else -width, killing[i]
        for j in range(columns):
            slab[i, j] = 0.0
        for j in range(size):
            signed[i, j], term[i, j] = step * rates[i, j], 1.0 * (i == j)
            leaving += rates[i, j] if j != i else 0.0
        signed[i, i] = -step * leaving
    orders = (columns - size - 1) // downs
    for k in range(_TERMS):
        power = -width
        for r in range(orders):
            weight = power / (k + r + 1)
            for i in range(size):
                for d in range(downs):
                    slab[i, size + 1 + r * downs + d] += weight * term[i, ups + d]
            power *= width / (r + 1)
        shrink = 1 / (k + 1)
        for i in range(size):
            for j in range(size):
                slab[i, j] += term[i, j]
                following[i, j] = 0.0
            for via in range(size):
                if signed[i, via] != 0:
                    factor = signed[i, via] * shrink
                    for j in range(size):
                        following[i, j] += factor * term[via, j]
        for i in range(size):
            for j in range(size):
                term[i, j] = following[i, j]
    for d in range(ups, size):
        scale = -1 / slab[d, d]
        slab[d, d] = -1.0
        for j in range(columns):
            slab[d, j] *= scale
        for i in range(size):
            if i != d:
                factor, slab[i, d] = slab[i, d], 0.0
                for j in range(columns):
                    slab[i, j] += factor * slab[d, j]
    for i in range(size):
        for d in range(downs):
            slab[i, size] += slab[i, size + 1 + d] * killing[ups + d]
    _normalize(slab)


@summing_kernel
def _join(lower: Floats, upper: Floats, ups: int, height: float, joined: Floats, work: Floats) -> None:
    """Lay `upper` at `height` on `lower`, and censor the level between them as in GTH. `joined` may be either."""
    size, columns = lower.shape
    downs = size - ups
    # through[i]: all that follows a pass of the level between them in phase i.
    through, raised, returns = work[0], work[1], work[2]
    for i in range(size):
        for j in range(columns):
            raised[i, j] = 0.0 if ups <= j < size else upper[i, j]
    power = 1.0
    for r in range(1, (columns - size - 1) // downs if height else 0):
        power *= height / r
        for i in range(size):
            for j in range(size + 1 + r * downs, columns):
                raised[i, j] += power * upper[i, j - r * downs]
    for d in range(ups, size):
        for j in range(columns):
            through[d, j], returns[d, j] = 0.0 if j < ups else lower[d, j], 0.0
        for u in range(ups):
            for j in range(columns):
                through[d, j] += lower[d, u] * raised[u, j]
            for j in range(ups, size):
                returns[d, j] += lower[d, u] * upper[u, j]
    for d in range(ups, size):
        returns[d, d], pivot = 0.0, 0.0
        for j in range(size + 1):
            pivot += through[d, j] + returns[d, j]
        scale = 1 / pivot
        for j in range(columns):
            through[d, j] *= scale
            returns[d, j] *= scale
        for i in range(ups, size):
            factor, returns[i, d] = returns[i, d], 0.0
            if factor != 0:
                for j in range(columns):
                    through[i, j] += factor * through[d, j]
                    returns[i, j] += factor * returns[d, j]
    for i in range(size):
        for d in range(ups, size):
            for j in range(columns):
                raised[i, j] += upper[i, d] * through[d, j]
    for i in range(ups):
        for j in range(columns):
            through[i, j] = 0.0 if j < ups else lower[i, j]
        for u in range(ups):
            factor = lower[i, u]
            if factor != 0:
                for j in range(columns):
                    through[i, j] += factor * raised[u, j]
    for i in range(size):
        for j in range(columns):
            joined[i, j] = through[i, j] if i < ups else raised[i, j]
    _normalize(joined)


@kernel
def fill_slabs(rates: Floats, killing: Floats, ups: int, widths: Floats, negligible: float, slabs: Floats) -> int:
    """Double a thin slab up to each width, and return the most doublings. An infinite slab is done when the chance
    to get through it is `negligible`."""
    size, columns = slabs.shape[1:]
    work, most = np.empty((3, size, columns)), 0
    for row in range(len(widths)):
        slab, fastest, width, doublings = slabs[row], 0.0, widths[row], 0
        for i in range(size):
            leaving = killing[row, i]
            for j in range(size):
                leaving += rates[row, i, j]
            fastest = max(fastest, leaving)
        if width == math.inf:
            width = _THIN / fastest
        while width * fastest > _THIN * 1.01:
            width /= 2
        _thin(rates[row], killing[row], ups, width, slab, work)
        while width < widths[row]:
            passing = 0.0
            for i in range(ups):
                for j in range(ups):
                    passing += slab[i, j]
            if widths[row] == math.inf and not passing > negligible:
                break
            _join(slab, slab, ups, width, slab, work)
            width, doublings = 2 * width, doublings + 1
        most = max(most, doublings)
    return most


@kernel
def join_slabs(lower: Floats, upper: Floats, ups: int, heights: Floats, joined: Floats) -> None:
    work = np.empty((3, lower.shape[1], lower.shape[2]))
    for row in range(len(heights)):
        _join(lower[row], upper[row], ups, heights[row], joined[row], work)
