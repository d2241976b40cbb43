"""Kernels of the fluid solver."""

from mam.arrays import Floats
from mam.jit import kernel


@kernel
def _invert(rates: Floats, exits: Floats) -> None:
    """Overwrite `rates` with the inverse of the M-matrix that has them, negated, off its diagonal and `exits` as
    its row sums. This is Gauss-Jordan elimination with pivots summed as in GTH, so nothing is subtracted."""
    size = exits.size
    for k in range(size):
        pivot = exits[k]
        for j in range(k + 1, size):
            pivot += rates[k, j]
        rates[k, k] = 1.0
        for j in range(size):
            rates[k, j] /= pivot
        leak = exits[k] / pivot
        for i in range(size):
            share = rates[i, k]
            if i != k and share != 0:
                rates[i, k] = 0.0
                exits[i] += share * leak
                for j in range(size):
                    rates[i, j] += share * rates[k, j]


@kernel
def invert_many(rates: Floats, exits: Floats) -> None:
    for row in range(exits.shape[0]):
        _invert(rates[row], exits[row])
