"""A distribution on the non-negative reals, perhaps with an atom at 0, whose values are worked out on demand."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mam.arrays import EPS, TINY, Floats
from mam.discrete import cancels, check_order, check_points, float_or_array
from mam.errors import ConvergenceError


def checked_variance(variance: Floats, subtracted: Floats) -> Floats:
    """A variance, if it has kept nine digits through the subtraction of squares that sum to `subtracted`."""
    for place in np.flatnonzero(8 * EPS * subtracted > 1e-9 * variance)[:1]:
        raise ConvergenceError(
            f"the variance is near {variance[place]:.3g}, but only to within {8 * EPS * subtracted[place]:.0e}: the "
            "mean is so far above the deviation that rounding hides it. ppf gives the spread, as does a simulation."
        )
    return variance


class ContinuousDistribution(ABC):
    """The methods of a frozen scipy distribution, for `rows` distributions at once.

    The private methods take finite, non-negative points of shape (rows, n). Every answer has the rows as its first
    axis, unless `single`.
    """

    _resolution = 1e-13  # The relative width at which the search for a quantile stops.

    def __init__(self, rows: int, single: bool) -> None:
        self._rows, self._single = rows, single

    @abstractmethod
    def _tails(self, x: Floats) -> tuple[Floats, Floats]:
        """P(X <= x) and P(X > x)."""

    @abstractmethod
    def _density(self, x: Floats) -> Floats:
        """The density beside any atoms; at 0, its limit from the right."""

    @abstractmethod
    def _raw_moments(self, order: int) -> Floats:
        """E[X ** r] for r from 0 to `order`, (rows, order + 1); inf where one diverges."""

    def _tails_down_to(self, x: Floats, least: float) -> tuple[Floats, Floats]:
        """As `_tails`, where a probability far below `least` needs no right digit."""
        return self._tails(x)

    def _typical(self) -> Floats:
        """A positive scale for each row, from which the search for a quantile starts."""
        mean = self._raw_moments(1)[:, 1]
        return np.where((mean > 0) & np.isfinite(mean), mean, 1.0)

    @property
    def mean(self) -> Any:
        return self.moment(1)

    @property
    def var(self) -> Any:
        _, mean, square = self._raw_moments(2).T
        variance = np.maximum(square - np.where(np.isinf(square), 0.0, mean) ** 2, 0.0)
        narrow = cancels(mean, variance)
        if narrow.any():
            variance = np.where(narrow, self._narrow_variance(mean, variance), variance)
        return self._shown(variance, ())

    def _narrow_variance(self, mean: Floats, rough: Floats) -> Floats:
        """The variance where the mean is far above the deviation. A subclass may have a way with no subtraction."""
        return checked_variance(rough, np.where(np.isinf(rough), 0.0, mean) ** 2)

    @property
    def std(self) -> Any:
        return float_or_array(np.sqrt(self.var))

    def moment(self, order: ArrayLike) -> Any:
        """The raw moment E[X ** order]."""
        orders = [check_order(each) for each in np.ravel(order).tolist()]
        return self._shown(self._raw_moments(max(orders, default=0))[:, orders], np.shape(order))

    def pdf(self, x: ArrayLike) -> Any:
        """The density. It leaves out an atom at 0, which is `cdf(0)`."""
        return self._at(check_points(x, "pdf"), lambda points: np.maximum(self._density(points), 0.0), 0.0, 0.0)

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)."""
        return self._at(check_points(x, "cdf"), lambda points: np.clip(self._tails(points)[0], 0, 1), 0.0, 1.0)

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x)."""
        return self._at(check_points(x, "sf"), lambda points: np.clip(self._tails(points)[1], 0, 1), 1.0, 0.0)

    def ppf(self, q: ArrayLike) -> Any:
        """The least x with P(X <= x) >= q."""
        levels = check_points(q, "ppf")
        inner = levels[(levels > 0) & (levels < 1)]
        quantiles = np.tile(np.where(levels == 1, np.inf, 0.0).ravel(), (self._rows, 1))
        if inner.size:
            quantiles[:, ((levels > 0) & (levels < 1)).ravel()] = self._quantiles(inner)
        return self._shown(quantiles, levels.shape)

    def _quantiles(self, levels: Floats) -> Floats:
        from scipy.optimize import brentq
        from scipy.optimize.elementwise import find_root

        def excess(x: Floats) -> Any:
            # Logarithms of the nearer tail keep its digits, and are almost linear in x.
            below, above = np.log(np.maximum(self._tails_down_to(x, min(levels.min(), 1 - levels.max())), TINY))
            return np.where(levels > 0.5, np.log1p(-levels) - above, below - np.log(levels))

        low = np.zeros((self._rows, levels.size))
        at_low = excess(low)
        searched = at_low < -1e-13
        high = np.where(searched, self._typical()[:, None], 0.0)
        while (short := searched & ((at_high := excess(high)) < 0)).any():
            if high.max() > 1e200:
                raise ConvergenceError(f"ppf({levels.max():.17g}) lies too far out to be found.")
            # A little past the root of the secant. Far points can cost much, so the step is bounded.
            reach = 1.1 * (high - (high - low) * at_high / np.maximum(at_high - at_low, 1e-30))
            low, at_low = np.where(short, high, low), np.where(short, at_high, at_low)
            high = np.where(short, np.clip(reach, 1.25 * high, 3 * high), high)

        def at_places(x: Floats, places: Floats) -> Floats:
            high.flat[places.astype(int)] = x
            return np.asarray(excess(high).flat[places.astype(int)])

        if searched.size == 1 and searched.all():  # For one root, `find_root` takes longer than the function does.
            known = {low.item(): at_low.item(), high.item(): at_high.item()}

            def at_one(x: float) -> Any:
                return known[x] if x in known else excess(np.array([[x]])).item()

            high[:] = brentq(at_one, *known, xtol=TINY, rtol=self._resolution, maxiter=2200)
        elif searched.any():
            brackets, places = (low[searched], high[searched]), np.flatnonzero(searched)
            high[searched] = find_root(at_places, brackets, args=(places,), tolerances={"xrtol": self._resolution}).x
        return high

    def _at(self, points: Floats, function: Any, below: ArrayLike, at_infinity: ArrayLike) -> Any:
        flat = points.ravel()
        values = np.zeros((self._rows, flat.size)) + np.where(flat < 0, below, at_infinity)
        inside = (flat >= 0) & np.isfinite(flat)
        if inside.any():
            values[:, inside] = function(np.tile(flat[inside], (self._rows, 1)))
        return self._shown(values, points.shape)

    def _shown(self, values: Floats, shape: tuple[int, ...]) -> Any:
        return float_or_array(values.reshape(shape if self._single else (self._rows, *shape)))

    def __repr__(self) -> str:
        return f"<distribution on [0, inf): mean {np.array2string(np.asarray(self.mean), precision=10)}>"
