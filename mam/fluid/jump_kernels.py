"""Kernels for a level that falls at rate 1, in the phases of a chain with generator Q, and jumps up.

For a length t, T_0(t) is exp(Q t), and T_p(t) is the integral of u ** (p - 1) / (p - 1)! exp(Q (t - u)) over u from 0
to t. A stack holds T_0, T_1, ... or a weighted sum of such stacks.
"""

import numpy as np

from mam.arrays import TINY, Floats, Ints
from mam.jit import kernel

_SHORT, _TERMS = 0.25, 16


@kernel
def _add_product(left: Floats, right: Floats, total: Floats) -> None:
    for i in range(len(left)):
        for k in range(len(left)):
            if left[i, k] > TINY:
                for j in range(len(left)):
                    total[i, j] += left[i, k] * right[k, j]


@kernel
def _add_powers(length: float, weight: float, moments: Floats) -> None:
    for k in range(moments.size):
        moments[k] += weight
        weight *= length / (k + 1)


@kernel
def _add_series(powers: Floats, rate: float, moments: Floats, stack: Floats) -> None:
    """Add the stacks of short lengths t, from the sums of (rate t) ** k / k!, which are then cleared."""
    unit = 1.0
    for p in range(len(stack)):
        for k in range(_TERMS):
            factor = unit * moments[k + p]
            for i in range(stack.shape[1]):
                for j in range(stack.shape[1]):
                    stack[p, i, j] += factor * powers[k, i, j]
        unit /= rate
    moments[:] = 0.0


@kernel
def _add_stack(
    powers: Floats, rate: float, length: float, weight: float, total: Floats, stack: Floats, moments: Floats
) -> None:
    """Add `weight` times the stack of any length, by doubling a short one. `moments` is scratch that stays zero, and
    `stack` is scratch with one entry more than `total`."""
    orders, size = total.shape[:2]
    reached = length
    while reached * rate > _SHORT:
        reached /= 2
    stack[:] = 0.0
    _add_powers(reached * rate, 1.0, moments)
    _add_series(powers, rate, moments, stack[:orders])
    # The weight goes in first: alone, a high power of a far length would overflow.
    for p in range(1, orders):
        for i in range(size):
            for j in range(size):
                stack[p, i, j] *= weight
    while reached < length:
        for p in range(orders - 1, -1, -1):
            for i in range(size):
                for j in range(size):
                    stack[orders, i, j] = 0.0
                for k in range(size):
                    factor = stack[p, i, k]
                    for j in range(size if factor > TINY else 0):
                        stack[orders, i, j] += factor * stack[0, k, j]
            factor = 1.0
            for lower in range(p, 0, -1):
                for i in range(size):
                    for j in range(size):
                        stack[orders, i, j] += factor * stack[lower, i, j]
                factor *= reached / (p - lower + 1)
            for i in range(size):
                for j in range(size):
                    stack[p, i, j] = stack[orders, i, j]
        reached *= 2
    for p in range(orders):
        for i in range(size):
            for j in range(size):
                total[p, i, j] += stack[p, i, j] * (1.0 if p else weight)


@kernel
def _horizon(powers: Floats, rate: float, longest: float, stack: Floats, moments: Floats) -> float:
    """A length H from which on exp(Q t) is the same to the last bit, or else the `longest`."""
    size = powers.shape[1]
    now, squared = np.zeros((1, size, size)), np.zeros((size, size))
    length = _SHORT / rate
    _add_stack(powers, rate, length, 1.0, now, stack, moments)
    while length < longest:
        _add_product(now[0], now[0], squared)
        settled = True
        for i in range(size):
            for j in range(size):
                settled &= now[0, i, j] == squared[i, j]
                now[0, i, j], squared[i, j] = squared[i, j], 0.0
        if settled:
            return length
        length *= 2
    return longest


@kernel
def _add_far(at_horizon: Floats, moments: Floats, stack: Floats) -> None:
    """Add the stacks of lengths H + a, from the sums of a ** k / k!, which are then cleared.

    T_p(H + a) is the sum over k of a ** k / k! T_(p - k)(H).
    """
    for p in range(len(stack)):
        for k in range(p + 1):
            for i in range(stack.shape[1]):
                for j in range(stack.shape[1]):
                    if at_horizon[p - k, i, j] > 0:
                        stack[p, i, j] += moments[k] * at_horizon[p - k, i, j]
    moments[:] = 0.0


@kernel
def cell_stacks(generator: Floats, widths: Floats, cells: Ints, offsets: Floats, weights: Floats, out: Floats) -> None:
    """For jumps that end `offsets` into `cells`, in ascending order, where the last cell has no top.

    out[k, 0] sums exp(Q (jump - u)) over the jumps that pass u, the bottom of cell k. out[k, p] is its integral over
    the cell, against (u - bottom) ** (p - 1) / (p - 1)!.
    """
    orders, size = out.shape[1:3]
    rate = 1.0
    for i in range(size):
        rate = max(rate, -generator[i, i])
    powers = np.zeros((_TERMS, size, size))
    for i in range(size):
        powers[0, i, i] = 1.0
    for k in range(1, _TERMS):
        for i in range(size):
            for via in range(size):
                for j in range(size):
                    powers[k, i, j] += powers[k - 1, i, via] * generator[via, j] / rate
    moments, whole = np.zeros(orders + _TERMS), np.zeros((orders, size, size))
    longest = _SHORT / rate
    for offset in offsets:
        longest = max(longest, offset)
    scratch = np.empty((orders + 1, size, size)), np.zeros(orders + _TERMS)
    horizon = _horizon(powers, rate, longest, *scratch)
    at_horizon, far = np.zeros((orders, size, size)), np.zeros(orders)
    if horizon < longest:
        _add_stack(powers, rate, horizon, 1.0, at_horizon, *scratch)
    for atom in range(len(cells)):
        if offsets[atom] > horizon:
            _add_powers(offsets[atom] - horizon, weights[atom], far)
        elif offsets[atom] * rate > _SHORT:
            _add_stack(powers, rate, offsets[atom], weights[atom], out[cells[atom]], *scratch)
        else:
            _add_powers(offsets[atom] * rate, weights[atom], moments)
        if atom + 1 == len(cells) or cells[atom + 1] != cells[atom]:
            _add_series(powers, rate, moments, out[cells[atom]])
            if offsets[atom] > horizon:
                _add_far(at_horizon, far, out[cells[atom]])
    for cell in range(len(widths) - 1, -1, -1):
        if cell == len(widths) - 1 or widths[cell] != widths[cell + 1]:
            whole[:] = 0.0
            _add_stack(powers, rate, widths[cell], 1.0, whole, *scratch)
        for p in range(orders):
            _add_product(out[cell + 1, 0], whole[p], out[cell, p])
