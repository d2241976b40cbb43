"""Gauss-Seidel sweeps, and GMRES preconditioned by them."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk

from mam.arrays import EPS, Floats
from mam.errors import ConvergenceError
from mam.jit import kernel
from mam.linalg.sparse import Indices, Sparse, arrays, total_rates


@kernel
def sweep(
    indptr: Indices, indices: Indices, rates: Floats, diagonal: Floats, source: Floats, x: Floats, backward: bool
) -> None:
    """One pass over (diag(diagonal) - rates) x = source, in place."""
    for step in range(len(x)):
        i = len(x) - 1 - step if backward else step
        total = source[i]
        for entry in range(indptr[i], indptr[i + 1]):
            total += rates[entry] * x[indices[entry]]
        x[i] = total / diagonal[i]


def solve_with_bound(rates: Sparse, exits: Floats, columns: Floats, tol: float) -> tuple[Floats, float, int]:
    """Solve M x = b for each row b of `columns`, where M = diag(exits + rates 1) - rates.

    Returns the solutions, a bound on their errors relative to their largest entries, and the number of steps.
    """
    diagonal, steps = exits + total_rates(rates), 0

    def precondition(source: Floats) -> Floats:
        nonlocal steps
        steps += 1
        x = np.zeros(len(source))
        for backward in (False, True):
            sweep(*arrays(rates), diagonal, source * diagonal, x, backward)
        return x

    system = LinearOperator(rates.shape, lambda x: x - rates @ x / diagonal, dtype=float)
    inverse = LinearOperator(rates.shape, precondition, dtype=float)

    def refine(source: Floats) -> tuple[Floats, float]:
        """Restart for as long as that halves the residual."""
        x, residual, previous = np.zeros(len(source)), source, np.inf
        while (norm := float(np.linalg.norm(residual))) < previous / 2 and norm > 0:
            x += norm * gcrotmk(system, residual / norm, M=inverse, rtol=1e-6, maxiter=25)[0]
            residual, previous = source - system @ x, norm
        return x, float(np.abs(residual).max() + 2 * EPS * np.abs(x).max())

    # The inverse of the scaled system is non-negative, so its norm is the most jumps that any state takes to exit.
    jumps, slack = refine(np.ones(len(exits)))
    error, solutions = np.inf, []
    if slack < 0.5:
        error = 0.0
        for column in columns:
            x, residual = refine(column / diagonal)
            solutions.append(np.maximum(x, 0.0))
            error = max(error, residual and residual * jumps.max() / (1 - slack) / x.max())
    if not error <= tol:
        raise ConvergenceError(f"GMRES stalled after {steps} steps with an error bound of {error:.1e}")
    return np.array(solutions), error, steps
