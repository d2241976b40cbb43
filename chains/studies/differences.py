"""Derivatives by Richardson extrapolation of differences, with errors that allow for noise and for kinks.

`scipy.differentiate` knows nothing of the solver's own error, nor of points that have no answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mam.arrays import Floats

_FIRST_STEP = 1 / 8
_STEPS_AT_ONCE = 6
_MOST_STEPS = 48  # After so many halvings a step is lost in the rounding of the parameter.
_HIGHEST_ORDER = 5


class Slope(NamedTuple):
    value: float
    error: float
    kind: str


class Differences:
    """`solve` gives, for each value of the parameter, a row like `center`: the metrics, then their relative error."""

    def __init__(self, solve: Callable[[Floats], Floats], at: float, center: Floats) -> None:
        self._solve, self._at, self._center = solve, at, center

    def whole_step(self) -> list[Slope] | None:
        for step, kind in ((1, "step up"), (-1, "step down")):
            there = self._solve(np.array([int(self._at) + step]))
            if not np.isnan(there[0, -1]):
                slopes, errors = _quotients(there, self._center[None], np.array([step]))
                return [Slope(*pair, kind) for pair in zip(slopes[0].tolist(), errors[0].tolist(), strict=True)]
        return None

    def derivatives(self) -> list[Slope] | None:
        """Halve the step until noise outweighs what that gains. None if no neighbour has an answer."""
        steps = (abs(self._at) or 1.0) * _FIRST_STEP * 0.5 ** np.arange(_MOST_STEPS)
        points = np.column_stack([self._at + steps, self._at - steps])
        rows, slopes = np.empty((0, 2, len(self._center))), None
        for start in range(0, _MOST_STEPS, _STEPS_AT_ONCE):
            fresh = self._solve(points[start : start + _STEPS_AT_ONCE].ravel())
            rows = np.concatenate([rows, fresh.reshape(_STEPS_AT_ONCE, 2, -1)])
            if np.isnan(rows[-1, :, -1]).all():
                continue
            (above, below), (up, down) = rows.transpose(1, 0, 2), (points[: len(rows)] - self._at).T
            forward, backward = _quotients(above, self._center[None], up), _quotients(below, self._center[None], down)
            central = _quotients(above, below, up - down)
            slopes = [
                _slope(*((quotients[:, metric], noise[:, metric]) for quotients, noise in (central, forward, backward)))
                for metric in range(len(self._center) - 1)
            ]
            noise = np.fmin(forward[1][-1], backward[1][-1])
            if not (np.array([slope.error for slope in slopes]) > 4 * noise)[noise > 0].any():
                break
        return slopes


def _quotients(there: Floats, here: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Difference quotients, and what the solver's errors may add to them."""
    with np.errstate(invalid="ignore"):
        noise = np.abs(there[:, :-1]) * there[:, -1:] + np.abs(here[:, :-1]) * here[:, -1:]
        return (there[:, :-1] - here[:, :-1]) / steps[:, None], noise / np.abs(steps[:, None])


def _slope(*quotients: tuple[Floats, Floats]) -> Slope:
    """The best of the central, forward and backward estimates. At a kink, its error covers both sides."""
    kinds = zip(quotients, (4.0, 2.0, 2.0), ("central", "forward", "backward"), strict=True)
    slopes = [Slope(*found, kind) for each, gain, kind in kinds if (found := _extrapolated(*each, gain))]
    if not slopes:
        return Slope(np.nan, np.nan, "none")
    best = min(slopes, key=lambda slope: slope.error)
    gaps = [(abs(slope.value - best.value), slope.error) for slope in slopes]
    return best._replace(error=max([best.error, *(gap + error for gap, error in gaps if gap > error + best.error)]))


def _extrapolated(quotients: Floats, noise: Floats, gain: float) -> tuple[float, float] | None:
    """The best entry of the tableau, and its error. Halving the step divides the leading error by `gain`."""
    values, errors, finest = [], [], []
    with np.errstate(invalid="ignore"):
        for order in range(1, _HIGHEST_ORDER + 1):
            change = np.diff(quotients) / (gain**order - 1)
            noise = noise[1:] + (noise[1:] + noise[:-1]) / (gain**order - 1)
            quotients = quotients[1:] + change
            values.append(quotients)
            errors.append(np.abs(change) * gain**order + noise)
            finest.append(order + np.arange(len(quotients)))
    value, error, step = np.concatenate(values), np.concatenate(errors), np.concatenate(finest)
    known = np.isfinite(error)
    if not known.any():
        return None
    value, error, step = value[known], error[known], step[known]
    # Long steps can agree with each other by chance, or across a kink; then shorter ones contradict them.
    gaps = np.abs(value[:, None] - value)
    contradicted = (step > step[:, None]) & (gaps > error[:, None] + error)
    error = np.maximum(error, np.where(contradicted, gaps + error, 0.0).max(axis=1))
    return float(value[error.argmin()]), float(error.min())
