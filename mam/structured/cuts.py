"""Finitely many levels, solved; and an infinite chain cut ever higher until an answer settles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mam import trend
from mam.arrays import EPS, TINY, Floats
from mam.errors import ConvergenceError, LimitError, UnstableError
from mam.structured.boundary import Boundary
from mam.structured.censoring import censor
from mam.structured.probabilities import Profile
from mam.structured.row_sums import margins

_MOST_LEVELS, _MOST_ENTRIES = 1 << 18, 1 << 26


class Cut(NamedTuple):
    """A steady state, the logarithms of its levels' weights, its rounding error and its residual."""

    profile: Profile
    logs: Floats
    error: float
    residual: float


def solve_levels(boundary: Boundary) -> Cut:
    """The steady state of levels that no move leaves."""
    beyond = np.zeros((boundary.sizes[-1],) * 2)
    head, _, logs = censor(boundary, False, beyond, beyond)
    head /= head.sum()
    leaving, inflow = (each[: len(head)] for each in margins(boundary, np.append(head, beyond.diagonal())))
    residual = float(np.abs(inflow - head * leaving).sum() / (inflow.sum() or 1.0))
    profile = Profile(head, boundary.offsets[: boundary.levels + 1])
    # Rounding builds up from level to level, but only across those that hold the mass.
    span = int(np.ptp(np.flatnonzero(profile.masses > EPS**2))) + 1
    return Cut(profile, logs, 8 * EPS * (span + int(boundary.sizes.max())) + residual, residual)


class Growing:
    """Doubles the cut of an infinite chain until what is asked for no longer changes."""

    def __init__(self, cut: Callable[[int], Cut], levels: int, tol: float) -> None:
        self._cut, self._tol = cut, tol
        self._coarse, self.fine, self.cuts = cut(levels).profile, cut(2 * levels), 2
        self._settled, self.change = (0, -1), np.inf

    def _gap(self, levels: int, order: int) -> float:
        profiles, logs = (self._coarse, self.fine.profile), self.fine.logs
        if not trend.falls(np.arange(len(logs)), logs):
            return np.inf
        if levels > self._coarse.levels and self.fine.profile.masses[self._coarse.levels :].sum() >= TINY:
            return np.inf
        count = min(levels, self._coarse.levels)
        coarse, fine = (
            np.concatenate([each.head[: each.offsets[count]], each.table(count)[1], each.binomial_moments(order)])
            for each in profiles
        )
        differ = coarse != fine
        return float(
            (np.abs(coarse[differ] - fine[differ]) / (np.maximum(coarse, fine)[differ] + TINY / EPS)).max(initial=0)
        )

    def __call__(self, levels: int, order: int) -> Profile:
        if levels > self._settled[0] or order > self._settled[1]:
            wanted = max(levels, self._settled[0]), max(order, self._settled[1])
            while not (change := self._gap(*wanted)) <= self._tol:
                self._double(change)
            self._settled, self.change = wanted, change
        return self.fine.profile

    def _double(self, change: float) -> None:
        fine, logs = self.fine.profile, self.fine.logs
        if fine.levels < _MOST_LEVELS and 6 * (np.diff(fine.offsets) ** 2).sum() <= _MOST_ENTRIES:
            self._coarse, self.fine, self.cuts = fine, self._cut(2 * fine.levels), self.cuts + 1
            return
        if trend.diverges(np.arange(fine.levels), logs):
            raise UnstableError(
                f"the level still drifts up, or not at all, at level {fine.levels:,}, the highest cut that is tried: "
                "there is no steady state, unless it lies higher still. Give levels to solve a finite chain."
            )
        if change == np.inf:
            raise LimitError(
                f"the answer lies beyond level {fine.levels // 2:,}, the limit for this infinite chain. If the blocks "
                "repeat from some level on, use QBD with boundary=."
            )
        raise ConvergenceError(
            f"the answer still changed by {change:.1e} of itself between cuts at {fine.levels // 2:,} and "
            f"{fine.levels:,} levels, the highest that is tried. Pass a larger tol, or, if the blocks repeat from some "
            "level on, use QBD with boundary=."
        )
