"""Newton's method for G or R, at a cost linear in the number of blocks (Perez, Telek and Van Houdt)."""

from collections.abc import Callable

import numpy as np

from mam.arrays import EPS, Floats
from mam.errors import ConvergenceError
from mam.structured.iteration import Equation, Solved, Step, iterate

_MOST_STEPS = 200
_MOST_POLISH = 2000
_ROUGH = 1e-4
_NOISE = 1e-9


def _correction(step: Step, right: Floats, residual: Floats) -> Floats:
    """Solve E - sum over j >= 1 of sojourn folded[j] E right ** j = residual, by columns in a Schur basis."""
    from scipy.linalg import schur

    size, factors = len(right), step.sojourn @ step.folded[1:]
    triangle, basis = schur(right, output="complex")
    powers = np.empty(factors.shape, complex)
    powers[0] = triangle
    for j in range(1, len(powers)):
        np.matmul(powers[j - 1], triangle, out=powers[j])
    stacked = factors.reshape(len(factors), -1).astype(complex)
    beside = np.concatenate(list(factors), axis=1).astype(complex)
    columns = (residual @ basis).T.copy()
    for c in range(size):
        known = columns[c] + beside @ (powers[:, :c, c] @ columns[:c]).ravel()
        columns[c] = np.linalg.solve(np.eye(size) - (powers[:, c, c] @ stacked).reshape(size, size), known)
    correction: Floats = (columns.T @ basis.conj().T).real
    return correction


def _converge(improve: Callable[[Floats], Floats], solution: Floats, goal: float) -> tuple[Floats, int, float]:
    """Improve until the change is below `goal`, or has stopped falling. Entries below rounding error do not count."""
    change = np.inf
    for steps in range(1, _MOST_STEPS + 1):
        try:
            with np.errstate(all="ignore"):
                old, solution = solution, improve(solution)
        except ValueError as error:  # LAPACK met a singular matrix or NaN.
            raise ConvergenceError(f"Newton's method broke down in step {steps}.") from error
        floor = max(goal, EPS) * solution.max() or 1.0
        previous, change = change, float((np.abs(solution - old) / (solution + floor)).max())
        if change <= goal or previous <= change <= _NOISE:
            return solution, steps, change
    raise ConvergenceError(f"Newton's method still changed an entry by {change:.1e} of itself in step {_MOST_STEPS}.")


def newton(equation: Equation, recurrent: bool) -> Solved:
    """Rise from zero, which is safe but loses digits in heavy load; then go on with the root at 1 shifted away."""

    def plain(solution: Floats) -> Floats:
        step = equation.plain(solution)
        return _keep_zeros(solution + _correction(step, solution, step.solution - solution), step.solution)

    def shifted(solution: Floats) -> Floats:
        step = equation.shifted(solution)
        return _keep_zeros(
            solution + _correction(step, solution, step.solution - solution), equation.plain(solution).solution
        )

    def stochastic(solution: Floats) -> Floats:
        solution = solution / solution.sum(axis=1, keepdims=True)
        step = equation.recurrent(solution)
        residual = step.solution - solution
        residual[np.arange(equation.size), solution.argmax(axis=1)] -= residual.sum(axis=1)
        return _keep_zeros(solution + _correction(step, solution - solution.mean(axis=0), residual), step.solution)

    solution, steps, error = _converge(plain, np.zeros((equation.size,) * 2), _ROUGH if recurrent else 16 * EPS)
    if recurrent:
        solution, more, error = _converge(shifted if equation.mirrored else stochastic, solution, 16 * EPS)
        steps += more
    # A Schur basis mixes large entries with small ones. Steps without it give the smallest their digits back.
    advance = equation.recurrent if recurrent and not equation.mirrored else equation.plain
    polished = iterate(advance, solution, _MOST_POLISH, max(error, 1e-13))
    return Solved(polished.sojourn, steps, max(error, polished.error))


def _keep_zeros(corrected: Floats, stepped: Floats) -> Floats:
    """An entry that rounding has made negative, or that should be zero, is taken from a step of the iteration."""
    return np.where((stepped > 0) & (corrected > 0), corrected, np.maximum(stepped, 0.0))
