"""The distribution of a passage time in discrete time."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mam.arrays import Bools, Floats
from mam.continuous import checked_variance
from mam.discrete import check_points, listed_variance
from mam.errors import ConvergenceError, LimitError
from mam.transforms.inversion import FIRST_TERMS, Inversion
from mam.transforms.line import Complexes, Line
from mam.transforms.passage_time import WORTH_DIGITS, PassageTime, UpToHorizon
from mam.transforms.probabilities import Kind

_LONGEST_PERIOD = 64
_MOST_LISTED = 2000


class PassageSteps(PassageTime):
    """A number of steps. `pdf` is another name for `pmf`."""

    def pmf(self, k: ArrayLike) -> Any:
        """P(T = k)."""
        return self._at(check_points(k, "pmf"), self._density, 0.0, 0.0)

    def _density(self, x: Floats) -> Floats:
        whole = x[0] == np.floor(x[0])
        values = np.where(x[0] == 0, self._passage.at_once, 0.0)
        values[whole & (x[0] > 0)] = self._checked("pdf", x[0, whole & (x[0] > 0)])
        return values[None]

    def _within(self, part: UpToHorizon, kind: Kind, x: Floats, least: float) -> tuple[Floats, Floats]:
        steps = np.floor(x)
        if (direct := part.directly(kind, steps, WORTH_DIGITS)) is not None:
            return direct
        values, errors = np.zeros((2, len(x)))
        period, inversion = self._sections(part)
        for residue in np.unique(steps % period).tolist():
            group = steps % period == residue
            values[group], errors[group] = self._inverted(part, inversion, period, kind, steps[group])
        return values + part.at_once * (kind == "cdf"), errors + part.rounding * np.abs(values) + part.bound

    @functools.cached_property
    def _inversions(self) -> dict[UpToHorizon, tuple[int, Inversion]]:
        return {}

    def _sections(self, part: UpToHorizon) -> tuple[int, Inversion]:
        """The period d, and an inversion of E[z^T] with z near each of the d-th roots of 1."""
        if part not in self._inversions:
            period = int(part.equations.ripples(part.horizon)[0])
            if period > min(_LONGEST_PERIOD, part.horizon / FIRST_TERMS):
                raise LimitError(
                    f"the chain is too large to be followed for {part.horizon:.3g} steps, and with a period of "
                    f"{period:,} too rough for its transform to be inverted. Ask for fewer steps."
                )

            def near_roots(line: Line) -> Complexes:
                turns = [2 * math.pi * k / period for k in range(period)]
                return np.array([part.equations.transform(line, part.ends, turn) for turn in turns]).T

            self._inversions[part] = period, Inversion(near_roots, part.horizon)
        return self._inversions[part]

    def _inverted(
        self, part: UpToHorizon, inversion: Inversion, period: int, kind: Kind, steps: Floats
    ) -> tuple[Floats, Floats]:
        """For steps that are equal modulo the period. Along those the probabilities are smooth, and the sum over the
        roots picks them out of the generating function."""
        turns = 2j * math.pi * np.arange(period) / period

        def view(s: Complexes, known: Complexes) -> Complexes:
            if kind != "pdf":
                known = (known if kind == "cdf" else part.delayed - known) / -np.expm1(-s - turns)
            return np.asarray(known @ np.exp(turns * (steps[0] % period))[:, None])

        def goal(values: Floats, errors: Floats, terms: int) -> Bools:
            return np.asarray((errors[:, 0] <= self.tol / 100 * np.abs(values[:, 0])) | (terms > part.horizon / period))

        values, errors = inversion.at(steps, goal, view)
        return values[:, 0], errors[:, 0]

    def _narrow_variance(self, mean: Floats, rough: Floats) -> Floats:
        """Summed about the mean, if all but nothing lies within twice that."""
        if mean[0] < _MOST_LISTED and rough[0] < 1e-5 * mean[0] ** 2:
            steps = np.arange(2 * np.ceil(mean[0]) + 1)
            if self._estimate("sf", steps[-1:])[0] < 1e-30:
                return np.array([listed_variance(steps, self.pmf(steps))])
        return checked_variance(rough, mean**2)

    def _searched(self, levels: Floats) -> Floats:
        """By bisection. The slack keeps ppf(cdf(k)) at k."""

        def reached(steps: Floats) -> Bools:
            lower, upper = self._tails_down_to(steps[None], 0.0)
            from_above = upper[0] <= (1 - levels) * (1 + 1e-13) + 2.0**-54
            return np.asarray(np.where(levels > 0.5, from_above, lower[0] >= levels * (1 - 1e-13)))

        low, high = np.zeros(len(levels)), np.full(len(levels), np.ceil(self._typical()[0]))
        while (short := ~reached(high)).any():
            if high.max() > 1e200:
                raise ConvergenceError(f"ppf({levels.max():.17g}) lies too far out to be found.")
            low, high = np.where(short, high, low), np.where(short, 2 * high, high)
        while (high - low > np.maximum(1, 1e-15 * high)).any():
            middle = np.ceil((low + high) / 2)
            enough = reached(middle)
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return high
