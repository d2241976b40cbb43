"""Observations of one quantity, and the distribution that they estimate."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chains.simulation.estimates import GROUPS, Estimate, by_group, each, ratio
from mam.arrays import Floats, Ints
from mam.discrete import check_order, check_points
from mam.errors import InvalidModelError

MAX_KEPT = 1 << 21
# Times are differences of clock readings, so an atom of their distribution is spread by rounding.
_CLOCK_ROUNDING = 1e-9


class Tally:
    """Weighted observations, each in a group of cycles, in bounded memory.

    Equal `whole` values are merged. Other values are thinned at random once there are too many.
    """

    def __init__(self, whole: bool, generator: np.random.Generator) -> None:
        self._whole, self._generator = whole, generator
        self._parts = [np.empty((3, 0))]
        self._count = 0
        self._kept_share = 1.0

    def add(self, groups: Ints, values: Any, weights: Floats | None = None) -> None:
        part = np.array([groups, values, np.ones(len(groups)) if weights is None else weights], dtype=float)
        part = part.compress((groups >= 0) & (groups < GROUPS) & (part[2] > 0), axis=1)
        self._parts.append(_merged(part) if self._whole else self._thinned(part, self._kept_share))
        self._count += self._parts[-1].shape[1]
        if self._count > MAX_KEPT:
            everything = np.concatenate(self._parts, axis=1)
            self._parts = [_merged(everything) if self._whole else self._thinned(everything, 0.5)]
            self._kept_share /= 2
            self._count = 0 if self._whole else self._parts[0].shape[1]

    def distribution(self, confidence: float) -> "SimulatedDistribution":
        groups, values, weights = np.concatenate(self._parts, axis=1)
        return SimulatedDistribution(groups.astype(np.int64), values, weights, self._whole, confidence)

    def _thinned(self, part: Floats, share: float) -> Floats:
        return part if share == 1 else part.compress(self._generator.random(part.shape[1]) < share, axis=1)


def _merged(part: Floats) -> Floats:
    groups, values, weights = part
    if not values.size:
        return part
    first, lowest = groups.min(), values.min()
    span = int(values.max() - lowest) + 1
    keys = ((groups - first) * span + (values - lowest)).astype(np.int64)
    if keys.max() < 8 * keys.size:  # Counting is much faster than sorting, where its table is small.
        sums = np.bincount(keys, weights)
        keys, sums = np.flatnonzero(sums), sums[sums > 0]
    else:
        keys, places = np.unique(keys, return_inverse=True)
        sums = np.bincount(places, weights)
    return np.array([keys // span + first, keys % span + lowest, sums])


class SimulatedDistribution:
    """The methods of a solved distribution. Every answer is an `Estimate`."""

    def __init__(self, groups: Ints, values: Floats, weights: Floats, whole: bool, confidence: float) -> None:
        self._groups, self._values, self._weights = groups, values, weights
        self._whole, self._confidence = whole, confidence
        self._lengths = by_group(groups, weights)

    @property
    def mean(self) -> Estimate:
        return self._average(self._values)

    @property
    def var(self) -> Estimate:
        return self._average((self._values - self.mean) ** 2)

    @property
    def std(self) -> Estimate:
        var = self.var
        return var.like(math.sqrt(var), math.sqrt(max(var.low, 0.0)), math.sqrt(var.high))

    def moment(self, order: int) -> Estimate:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._average(self._values ** check_order(order))

    def pmf(self, k: ArrayLike) -> Any:
        if not self._whole:
            raise InvalidModelError("this measure is not a count, so it has no pmf; use cdf or sf.")
        return each(lambda point: self._average(self._values == point), check_points(k, "pmf"))

    def pdf(self, x: ArrayLike) -> Any:
        raise InvalidModelError(f"a simulation gives no density; use {'pmf' if self._whole else 'cdf or sf'}.")

    def cdf(self, x: ArrayLike) -> Any:
        return each(lambda point: self._average(~self._above(point)), check_points(x, "cdf"))

    def sf(self, x: ArrayLike) -> Any:
        return each(lambda point: self._average(self._above(point)), check_points(x, "sf"))

    def ppf(self, q: ArrayLike) -> Any:
        return each(self._quantile, check_points(q, "ppf"))

    def _mapped(self, slope: float, offset: float) -> "SimulatedDistribution":
        """The distribution of max(slope X + offset, 0)."""
        values = np.maximum(slope * self._values + offset, 0.0)
        return SimulatedDistribution(self._groups, values, self._weights, self._whole, self._confidence)

    def _sums(self) -> Floats:
        return by_group(self._groups, self._values * self._weights)

    def _above(self, point: float) -> Any:
        return self._values > (point if self._whole else point * (1 + _CLOCK_ROUNDING))

    def _average(self, rewards: Any) -> Estimate:
        return ratio(by_group(self._groups, rewards * self._weights), self._lengths, self._confidence)

    @functools.cached_property
    def _staircase(self) -> tuple[Floats, Floats]:
        order = np.argsort(self._values)
        cumulative = np.cumsum(self._weights[order])
        return self._values[order], cumulative / cumulative[-1]

    def _quantile(self, level: float) -> Estimate:
        """Woodruff's interval: the quantiles at both ends of an interval for the probability."""
        if not self._values.size:
            return self.mean
        values, cumulative = self._staircase
        quantile = float(values[np.searchsorted(cumulative, level)])
        # At the largest value nothing lies above, which would pass for certainty.
        share = self._average(self._values > quantile if quantile < values[-1] else self._values == quantile)
        low, high = np.searchsorted(cumulative, [level - share.half_width, level + share.half_width])
        return share.like(quantile, float(values[low]), float(values[high]) if high < values.size else math.inf)

    def __repr__(self) -> str:
        return f"<simulated distribution with mean {self.mean!r}>"


class SimulatedShare(SimulatedDistribution):
    """One part of a distribution: the probabilities are joint, and sum to `probability`."""

    def __init__(self, part: SimulatedDistribution, whole: SimulatedDistribution) -> None:
        super().__init__(part._groups, part._values, part._weights, part._whole, part._confidence)
        self._lengths = whole._lengths

    @property
    def probability(self) -> Estimate:
        return self._average(1.0)

    def __dir__(self) -> list[str]:
        return ["cdf", "pmf" if self._whole else "pdf", "probability", "sf"]

    def __repr__(self) -> str:
        return f"<part of a simulated distribution, with probability {self.probability!r}>"
