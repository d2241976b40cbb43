"""Totals until an exit, from stationary vectors alone, so that iteration keeps the digits of a rare event.

Let M = diag(exits + rates 1) - rates. Restarting the chain after each exit gives a row vector w with w M = u, for any
u > 0. Reversed in time about w, the chain has rates w[j] rates[j, i] / w[i] and exits u / w. If M x = b, then w x is
the time that the reversed chain spends in each state when it is fed at the rates w b: another restarted chain.
"""

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import breadth_first_order

from mam.arrays import Floats
from mam.errors import ConvergenceError
from mam.linalg.multilevel import WATCHED, Iterate, iterate
from mam.linalg.sparse import Sparse, compressed, divide_rows, restrict, total_rates


def _visits(jumps: Sparse, exits: Floats, starts: Floats, tol: float) -> tuple[Floats, Iterate]:
    """The mean visits to each state before an exit, and the iteration that found them."""
    loop = compressed(block_array([[jumps, csr_array(exits[:, None])], [csr_array(starts[None] / starts.sum()), None]]))
    reached = np.sort(breadth_first_order(loop, len(exits), return_predecessors=False))
    result = iterate(loop if len(reached) > len(exits) else restrict(loop, reached), tol, relative=True)
    if result.values[-1] < 1e20 * len(exits) * WATCHED:
        raise ConvergenceError("an exit is too rare for iteration")
    visits = np.zeros(len(exits))
    visits[reached[:-1]] = result.values[:-1] / result.values[-1] * starts.sum()
    return visits, result


def solve_by_reversal(rates: Sparse, exits: Floats, columns: Floats, tol: float) -> Iterate:
    """Solve M x = b for each row b of `columns`, to a relative error."""
    totals = exits + total_rates(rates)
    jumps = divide_rows(rates, totals)
    weights, first = _visits(jumps, exits / totals, np.ones(len(exits)), tol / 4)
    backward = divide_rows(compressed(divide_rows(jumps, 1 / weights).T), weights)
    solutions, worst, cycles, fallbacks = np.zeros(columns.shape), 0.0, first.cycles, first.fallbacks
    for solution, column in zip(solutions, columns, strict=True):
        if column.any():
            visits, own = _visits(backward, 1 / weights, weights * column / totals, tol / 4)
            solution[:] = visits / weights
            worst, cycles, fallbacks = max(worst, own.error), cycles + own.cycles, fallbacks + own.fallbacks
    return Iterate(solutions, 2 * (first.error + worst), cycles, fallbacks)
