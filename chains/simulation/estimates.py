"""The regenerative estimator: ratios of sums over cycles, with confidence intervals.

Crane and Iglehart, "Simulating stable stochastic systems, III". Successive cycles are pooled into groups, which are
independent as the cycles are, so that a run of any length leaves a few numbers per measure.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mam.arrays import Floats

GROUPS = 128


def student_quantile(confidence: float, degrees_of_freedom: float) -> float:
    """How many standard errors a two-sided interval reaches to each side."""
    from scipy.special import stdtrit

    return -float(stdtrit(degrees_of_freedom, (1 - confidence) / 2))


class Estimate(float):
    """A simulated value, with the confidence interval from `low` to `high`.

    `seen` counts the groups of cycles in which the quantity was not zero. With only a few, the interval means little.
    """

    low: float
    high: float
    standard_error: float
    degrees_of_freedom: float
    seen: int

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    def like(self, value: float, low: float, high: float) -> "Estimate":
        """An estimate of a function of this one, whose interval is known."""
        other = Estimate(value)
        other.__dict__.update(self.__dict__, low=low, high=high)
        other.standard_error *= other.half_width / self.half_width if self.half_width else 0.0
        return other

    def __repr__(self) -> str:
        return f"{self:.6g} +/- {self.half_width:.2g}"


class Estimates(np.ndarray[Any, np.dtype[np.float64]]):
    """Simulated values, with the arrays `low` and `high`. What is computed from them is a plain array."""

    low: Floats
    high: Floats

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)


def each(estimate: Callable[[float], Estimate], points: Floats) -> Any:
    """An estimate for a number, or estimates in the shape of an array."""
    if not points.ndim:
        return estimate(float(points))
    found: Sequence[Estimate] = [estimate(point) for point in points.ravel().tolist()]
    values = np.reshape(found, points.shape).view(Estimates)
    values.low = np.reshape([one.low for one in found], points.shape)
    values.high = np.reshape([one.high for one in found], points.shape)
    return values


def ratio(rewards: Floats, lengths: Floats, confidence: float) -> Estimate:
    """The long-run reward per unit of length, from their sums in each group."""
    total, groups = float(lengths.sum()), int(np.count_nonzero(lengths))
    estimate = Estimate(rewards.sum() / total if total else math.nan)
    estimate.seen = int(np.count_nonzero(rewards))
    if groups < 2:
        estimate.standard_error, estimate.degrees_of_freedom = math.inf, 1.0
    else:
        estimate.standard_error, estimate.degrees_of_freedom = _spread((rewards - estimate * lengths) / total, groups)
    reach = estimate.standard_error * student_quantile(confidence, estimate.degrees_of_freedom)
    estimate.low, estimate.high = estimate - reach, estimate + reach
    return estimate


def _spread(residuals: Floats, groups: int) -> tuple[float, float]:
    """The standard error, and Satterthwaite's degrees of freedom, which are few if a few groups hold the variance."""
    largest = float(np.abs(residuals).max())
    if not largest:
        return 0.0, groups - 1.0
    squares = (residuals / largest) ** 2
    unevenness = float(squares @ squares / squares.sum() ** 2) - 1 / groups
    return largest * math.sqrt(squares.sum() * groups / (groups - 1)), 2 / max(unevenness, 2 / (groups - 1))


def by_group(groups: Any, weights: Any = None) -> Floats:
    """Sums in each group. What lies before group 0 or after the last is not part of the run."""
    return np.bincount(groups + 1, weights, minlength=GROUPS + 2)[1 : GROUPS + 1].astype(float)
