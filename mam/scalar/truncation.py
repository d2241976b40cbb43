"""The sparse route: solve ever longer truncations of a chain until its top levels no longer matter."""

import numpy as np

from mam.arrays import Floats
from mam.discrete import MAX_LEVELS
from mam.errors import ConvergenceError, LimitError
from mam.scalar.chain import ScalarChain, Visits
from mam.scalar.series import Expansion, Series, finite

_MAX_DENSE_LEVELS = 7000


class Truncation:
    """The visits of a chain with one point. `error` estimates the relative error of the mean level."""

    def __init__(self, chain: ScalarChain, tol: float) -> None:
        self._chain = chain
        self.solves = 0
        levels = 2 * chain.boundary_levels + 64
        while True:
            self._solve(levels)
            weighted = self._table.sum(axis=0) * np.arange(levels)
            self.error = 4 * float(weighted[3 * levels // 4 :].sum() / weighted.sum()) + self._solver_error
            if self.error - self._solver_error < tol / 100:
                break
            if 2 * levels > MAX_LEVELS or (2 * levels > _MAX_DENSE_LEVELS and self._transitions > levels**2 / 4):
                if self.error < tol:
                    break
                raise ConvergenceError(
                    f"the truncated chain has not settled at {levels:,} levels: the error is still "
                    f'{self.error:.1e}. method="embedded" cuts nothing off.'
                )
            levels *= 2
        self._margin = levels

    def _solve(self, levels: int) -> None:
        try:
            truncated = self._chain.truncate(levels)
        except LimitError as error:
            raise LimitError(f'{error} method="embedded" has no such limit.') from None
        pi = truncated.stationary()
        level, phase = np.array(pi.states).T
        self._table: Floats = np.zeros((self._chain.phases, levels))
        self._table[phase, level] = pi.probabilities / pi.probabilities[0]
        self._solver_error, self._transitions, self.diagnostics = pi.error, truncated.matrix.nnz, pi.diagnostics
        self.solves += 1

    def visits(self) -> Visits:
        """A level far up is answered from a truncation that reaches well past it."""

        def series(phase: int) -> Series:
            def expand(length: int, order: int) -> Expansion:
                if length + self._margin // 2 > self._table.shape[1]:
                    self._solve(length + self._margin)
                return finite(self._table[phase : phase + 1]).expand(length, order)

            return Series(1, expand)

        return tuple(map(series, range(self._chain.phases)))
