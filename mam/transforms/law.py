"""The distribution of a random time from its Laplace transform: its atoms exactly, and the rest by inversion."""

import functools
import math
import warnings
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mam.arrays import TINY, Bools, Floats
from mam.continuous import ContinuousDistribution
from mam.discrete import check_points
from mam.errors import ConvergenceError, LimitError
from mam.interpolation import lagrange
from mam.transforms.inversion import FIRST_TERMS, Inversion, horizons
from mam.transforms.line import Complexes, DivergesError, Line

TOL, WORST = 1e-6, 1e-4  # The error of a probability that brings a warning, and the one that is refused.
DENSITY_TOL = 1e-4  # The first of these for a density, relative to itself or to 1 / mean.
_AIM, _TAIL_AIM = 1e-10, 1e-8  # Relative errors below which no more terms, and no other line, are tried.
_EASY_WORK, _HARD_WORK = 1e8, 5e9  # What is spent on reaching the aim, and on reaching the tolerance.
_MAX_TERMS = 800_000
_MAX_TILT = 1536
_TIE = 1e-12  # An atom this near, relatively, counts as hit.
_MOSTLY = 0.99
_GRID = np.linspace(0.5 + 1e-9, 1 - 1e-9, 25)  # In horizons.
_NODES, _CORRECTIONS = 8, 8
_ROUGH = 1e-3 / _AIM  # A table of guesses needs three digits, also beside a corner.
_CDF, _SF, _PDF = range(3)


class Transform(Protocol):
    """A random time T. It is 0 with the probability `at_once`; `delayed` is the rest, found without subtraction."""

    @property
    def at_once(self) -> float: ...

    @property
    def delayed(self) -> float: ...

    @property
    def rounding(self) -> float:
        """The relative error of the transform near 0."""

    def atoms(self) -> tuple[Floats, Floats]:
        """The ascending times and the probabilities of the delayed part's atoms, or of the largest of them."""

    def on_line(self, line: Line, horizon: float) -> Complexes:
        """E[exp(-s T); delayed], to be inverted up to `horizon`. Raises DivergesError too far left of 0."""

    def work(self, line: Line, horizon: float) -> float:
        """Roughly how many multiplications that takes for each point."""

    def ripples(self, horizon: float) -> list[float]:
        """The spacings at which the law may bunch near a horizon."""

    def moments(self, order: int, unit: float) -> Floats:
        """E[(T / unit) ** r] for r from 0 to `order`. One that diverges is inf or NaN."""

    def narrow_variance(self, unit: float) -> float:
        """The variance, where the mean is far above the deviation."""


class Law(ContinuousDistribution):
    """Times are measured against `_unit`: the mean of those that are not 0, or failing that a `typical` time."""

    _resolution = 1e-12
    _sought = 0.0  # The smallest tail that the current search for quantiles looks for.

    def __init__(self, transform: Transform, mean: float, typical: float, tol: float = TOL) -> None:
        super().__init__(1, single=True)
        self._tol = tol
        self._transform = transform
        self._unit = typical
        if 0 < mean < math.inf:
            self._unit = mean if transform.at_once < _MOSTLY else mean / transform.delayed
        self._inversions: dict[tuple[float, int], Inversion] = {}
        self._logs: dict[tuple[float, int], float] = {}

    def error(self, x: ArrayLike) -> Any:
        """The estimated absolute error of `sf(x)`."""
        return self._at(check_points(x, "error"), lambda points: self._upper(points[0])[1], 0.0, 0.0)

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x)."""
        return self._at(check_points(x, "sf"), lambda at: _checked("sf", at[0], *self._upper(at[0])), 1.0, 0.0)

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)."""

        def checked(at: Floats) -> Floats:
            values = _checked("cdf", at[0], *self._lower(at[0]))
            if (full := values == 1).any():  # It is within its error of 1, and the other tail may know better.
                tails, errors = self._upper(at[0, full], 1e-6)
                values[full] -= np.where(tails > errors, tails, 0.0)
            return values

        return self._at(check_points(x, "cdf"), checked, 0.0, 1.0)

    def estimate(self, name: str, x: Floats, least: float = 0.0) -> tuple[Floats, Floats]:
        """The "cdf", "sf" or "pdf" and its error, whatever that is. A tail below `least` needs no digits."""
        return self._lower(x) if name == "cdf" else self._upper(x, least) if name == "sf" else self._inverted(x, _PDF)

    def _tails(self, x: Floats) -> tuple[Floats, Floats]:
        upper, lower = self._upper(x[0], self._sought)[0], np.zeros(x.shape[1])
        lower[upper > 0.5] = self._lower(x[0, upper > 0.5])[0]
        return np.where(upper > 0.5, lower, 1 - upper)[None], upper[None]

    def _quantiles(self, levels: Floats) -> Floats:
        times, weights = self._atoms
        quantiles, errors = np.full((2, len(levels)), np.nan)
        # A search would close in on an atom step by step, through the times that cost most.
        for atom in np.flatnonzero(weights > 1e-2):
            reached = self._lower(times[atom : atom + 1])[0]
            quantiles[(reached - weights[atom] < levels) & (levels <= reached + _TIE)] = times[atom]
        if (searched := np.isnan(quantiles)).any():
            quantiles[searched], errors[searched] = self._interpolated(levels[searched])
        if (searched := np.isnan(quantiles)).any():
            self._sought = 1 - float(levels.max())
            quantiles[searched] = super()._quantiles(levels[searched])[0]
        if times.size:
            nearest = times[np.minimum(np.searchsorted(times, quantiles * (1 - 10 * _TIE)), len(times) - 1)]
            quantiles = np.where(np.abs(nearest - quantiles) <= 10 * _TIE * quantiles, nearest, quantiles)
        if (unknown := np.isnan(errors)).any():
            errors[unknown] = self._nearer_tail(quantiles[unknown], levels[unknown] > 0.5)[1]
        for place in np.flatnonzero(~(errors <= WORST * np.minimum(levels, 1 - levels)))[:1]:
            raise ConvergenceError(
                f"ppf({levels[place]:.16g}) lies near {quantiles[place]:.3g}, where probabilities are known only to "
                f"within {errors[place]:.0e}. Ask for a level further from 0 and 1."
            )
        return np.asarray(quantiles[None])

    def _nearer_tail(self, x: Floats, upper: Bools, least: float = 0.0) -> tuple[Floats, Floats]:
        values, errors = np.empty((2, len(x)))
        for side, tail in ((upper, self._upper), (~upper, self._lower)):
            if side.any():
                values[side], errors[side] = tail(x[side], least)
        return values, errors

    def _interpolated(self, levels: Floats) -> tuple[Floats, Floats]:
        """Quantiles where the law is smooth, and the errors of their tails; NaN elsewhere, for a search to find.

        One inversion gives a rough table for its horizon. The guess from that table is then corrected by secants.
        """
        upper, tails = levels > 0.5, np.minimum(levels, 1 - levels)
        guesses, slopes, quantiles, errors, steps, gaps = np.full((6, len(levels)), np.nan)
        for side in np.unique(upper).tolist():
            own = np.flatnonzero((upper == side) & (levels > self._transform.at_once))
            guesses[own], slopes[own] = self._guesses(tails[own], side)
        least = tails.min() * max(self._tol / 10 / _AIM, 1.0)  # Their tails need one digit more than `tol`.
        for _ in range(_CORRECTIONS):
            pending = np.flatnonzero(np.isnan(quantiles) & (guesses > 0))
            if not pending.size:
                break
            values, doubts = self._nearer_tail(guesses[pending], upper[pending], least)
            hit = np.abs(values - tails[pending]) <= np.minimum(doubts, TOL * tails[pending]) / 8 + 1e-13 * values
            quantiles[pending[hit]], errors[pending[hit]] = guesses[pending[hit]], doubts[hit]
            gap = np.log(tails[pending] / np.maximum(values, TINY))
            with np.errstate(all="ignore"):
                secants = steps[pending] / (gaps[pending] - gap)
            slopes[pending] = np.where(secants * slopes[pending] > 0, secants, slopes[pending])
            gaps[pending], steps[pending] = gap, gap * slopes[pending]
            guesses[pending] += np.where(np.abs(steps[pending]) < guesses[pending] / 16, steps[pending], np.nan)
        return quantiles, errors

    def _guesses(self, tails: Floats, upper: bool) -> tuple[Floats, Floats]:
        """The times at which the upper or the lower tail has these values, and their slopes by its logarithm."""
        sign = -1.0 if upper else 1.0
        wanted = sign * np.log(tails)
        guesses, slopes = np.full((2, len(tails)), np.nan)
        pending = np.ones(len(tails), bool)
        seen: set[float] = set()
        while pending.any():
            first = np.argmax(pending)
            if not seen:
                means = 0.75 * math.log(max(self._transform.delayed / tails[first], 2.0)) if upper else 1.0
                horizon = horizons(np.array([self._unit * min(means, 7.0)]), self._unit).item()
            seen.add(horizon)
            times = horizon * _GRID
            found = self._nearer_tail(times, np.full(len(times), upper), _ROUGH * tails[pending].min())[0]
            logs = sign * np.log(np.maximum(found, TINY))
            inside = pending & (logs[0] <= wanted) & (wanted <= logs[-1])
            guesses[inside], slopes[inside] = _inverse_interpolation(times, logs, wanted[inside])
            pending &= ~inside
            horizon *= 2.0 if wanted[first] > logs[-1] else 0.5
            if not pending[first] or horizon in seen or not 1e-20 < horizon / self._unit < 1e20:
                pending[first] = False
                seen.clear()
        return guesses, sign * slopes

    def _typical(self) -> Floats:
        return np.array([self._unit])

    @functools.cached_property
    def _atoms(self) -> tuple[Floats, Floats]:
        """They are taken out of the transform before it is inverted."""
        return self._transform.atoms()

    @functools.cached_property
    def _spread(self) -> float:
        return self._transform.delayed - math.fsum(self._atoms[1])

    def _lower(self, x: Floats, least: float = 0.0) -> tuple[Floats, Floats]:
        reached = np.searchsorted(self._atoms[0], x * (1 + _TIE), side="right")
        values, errors = self._inverted(x, _CDF, least)
        values += self._transform.at_once + np.append(0.0, np.cumsum(self._atoms[1]))[reached]
        return values, errors + self._transform.rounding * np.abs(values)

    def _upper(self, x: Floats, least: float = 0.0) -> tuple[Floats, Floats]:
        reached = np.searchsorted(self._atoms[0], x * (1 + _TIE), side="right")
        values, errors = self._inverted(x, _SF, least)
        return values + np.append(np.cumsum(self._atoms[1][::-1])[::-1], 0.0)[reached], errors

    def _density(self, x: Floats) -> Floats:
        # Taking an atom at 0 out of the transform leaves rounding, which would swamp the density very near 0.
        least = self._unit * (1e-7 if (self._atoms[0] == 0).any() else 1e-20)
        values, errors = self._inverted(np.maximum(x[0], least), _PDF)
        _warn("pdf", x[0], errors, ~(errors <= DENSITY_TOL * np.maximum(values, 1 / self._unit)), "it jumps close by")
        if (x == 0).any():
            here, further = self._inverted(least * np.array([1.0, 16.0]), _PDF)[0]
            if abs(here - further) > 1e-3 * abs(here):
                values[x[0] == 0] = math.inf if here > max(further, 1e-6 / self._unit) else 0.0
        return np.where(values > errors, values, 0.0)[None]

    def _raw_moments(self, order: int) -> Floats:
        with np.errstate(all="ignore"):
            moments = self._transform.moments(order, self._unit) * self._unit ** np.arange(order + 1.0)
        moments[0] = 1.0
        return np.where(np.logical_and.accumulate(np.isfinite(moments)), moments, np.inf)[None]

    def _narrow_variance(self, mean: Floats, rough: Floats) -> Floats:
        return np.array([self._transform.narrow_variance(self._unit)])

    def _without_atoms(self, horizon: float, line: Line) -> Complexes:
        times, weights = self._atoms
        with np.errstate(all="ignore"):
            values = self._transform.on_line(line, horizon)
            return np.asarray(values - line.sums(times, weights[:, None])[0][0])[:, None]

    def _inverted(self, x: Floats, kind: int, least: float = 0.0) -> tuple[Floats, Floats]:
        """The cdf, sf or pdf of the part without atoms, and its error. Values below `least` need no digits."""
        values, errors = np.full(len(x), self._spread * (kind == _SF)), np.zeros(len(x))
        inner = np.flatnonzero(x > 1e-30 * self._unit)
        times = np.minimum(x[inner], 1e30 * self._unit)
        spans = horizons(times, self._unit)
        for horizon in np.unique(spans).tolist():
            group = spans == horizon
            values[inner[group]], errors[inner[group]] = self._within(horizon, times[group], kind, least)
        return values, errors

    def _within(self, horizon: float, times: Floats, kind: int, least: float) -> tuple[Floats, Floats]:
        values, errors = self._tilted(horizon, 0, times, kind, least)
        scale = 1 / horizon if kind == _PDF else 1.0
        # A small tail is found again on a line further left, where it is not small beside the rest.
        pending = (np.abs(values) < 1e-3 * scale) & (times > self._unit) & (kind != _CDF)
        pending &= errors > _TAIL_AIM * np.maximum(values, least)
        while pending.any():
            latest = float(times[pending].max())
            tilt = self._best_tilt(horizon, latest)
            if tilt < 2:
                break
            bounds = np.exp(np.minimum(self._log_transform(horizon, tilt) - tilt * times / horizon, 0.0))
            served = pending & (bounds * 1e-14 * scale < errors) & (bounds > TINY)
            if served.any():
                found, error = self._tilted(horizon, tilt, times[served], kind, least)
                better = error < errors[served]
                places = np.flatnonzero(served)[better]
                values[places], errors[places] = found[better], error[better]
            values[bounds <= TINY] = errors[bounds <= TINY] = 0.0
            pending &= (errors > _TAIL_AIM * np.maximum(values, least)) & (times < 0.95 * latest)
        return values, errors

    def _tilted(self, horizon: float, tilt: int, times: Floats, kind: int, least: float) -> tuple[Floats, Floats]:
        if (horizon, tilt) not in self._inversions:
            transform = functools.partial(self._without_atoms, horizon)
            self._inversions[horizon, tilt] = Inversion(transform, horizon, tilt, self._transform.ripples(horizon))
        work = 2000 + self._transform.work(self._inversions[horizon, tilt].line, horizon)

        def goal(values: Floats, errors: Floats, terms: int) -> Bools:
            sizes, errors = np.maximum(np.abs(values[:, 0]), least), errors[:, 0]
            enough = self._tol * (DENSITY_TOL / TOL * np.maximum(sizes, 1 / self._unit) if kind == _PDF else 1.0)
            enough = np.minimum(enough, 1e-3 * sizes) if kind == _SF else enough
            settled = (errors <= enough / 10) & (terms * work > _EASY_WORK)
            spent = 2 * terms > _MAX_TERMS or (terms * work > _HARD_WORK and terms > 2 * FIRST_TERMS)
            return np.asarray((errors <= _AIM * sizes) | settled | spent)

        def view(s: Complexes, known: Complexes) -> Complexes:
            return known if kind == _PDF else known / s if kind == _CDF else (self._spread - known) / s

        values, errors = (part[:, 0] for part in self._inversions[horizon, tilt].at(times, goal, view))
        return values, errors + self._transform.rounding * (
            np.abs(values) * (1 + tilt) + self._transform.delayed * (kind == _SF and tilt < 5)
        )

    def _log_transform(self, horizon: float, tilt: int) -> float:
        """The logarithm of E[exp(tilt X / horizon)]."""
        if (horizon, tilt) not in self._logs:
            try:
                with np.errstate(all="ignore"):
                    value = self._transform.on_line(Line(-tilt / horizon), horizon).real.item() if tilt else 1.0
            except (DivergesError, LimitError):
                value = math.inf
            self._logs[horizon, tilt] = math.log(value) if 0 < value < 1e250 else math.inf
        return self._logs[horizon, tilt]

    def _best_tilt(self, horizon: float, time: float) -> int:
        """The one that gives the least Chernoff bound on P(X > time)."""

        def gains(tilt: int) -> bool:
            after = self._log_transform(horizon, tilt)
            return after < math.inf and after - self._log_transform(horizon, tilt - 1) < time / horizon

        low, high = 0, 2
        while high < _MAX_TILT and gains(high):
            low, high = high, min(4 * high, _MAX_TILT)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if gains(middle) else (low, middle)
        return low


def _inverse_interpolation(times: Floats, values: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """Where values that rise with the time reach those wanted, and the slope of the time there; or NaN."""
    after = np.clip(np.searchsorted(values, wanted), 1, len(times) - 1)
    guesses, slopes = np.full((2, len(wanted)), np.nan)
    for cell in np.unique(after).tolist():
        near = slice(first := min(max(cell - _NODES // 2, 0), len(times) - _NODES), first + _NODES)
        if np.diff(values[near]).min() > 1e-3 * np.ptp(values[near]):
            low, span = values[near][0], np.ptp(values[near])
            own = after == cell
            guesses[own] = lagrange((values[near] - low) / span, (wanted[own] - low) / span) @ times[near]
            slopes[own] = (times[cell] - times[cell - 1]) / (values[cell] - values[cell - 1])
    return np.clip(guesses, times[after - 1], times[after]), slopes


def _checked(name: str, x: Floats, values: Floats, errors: Floats) -> Floats:
    for place in np.flatnonzero(~(errors <= WORST))[:1]:
        raise ConvergenceError(
            f"{name}({x[place]:.10g}) is near {values[place]:.4g}, but only to within {errors[place]:.1e}, above the "
            f"limit of {WORST:g}: the law is too rough there. Ask for a time a little way off, or use chains.simulate."
        )
    _warn(name, x, errors, errors > TOL, "the law has a corner close by")
    if name == "sf":
        _warn(name, x, errors, (errors <= TOL) & (errors > 1e-3 * values + TINY), "a tail so small keeps few digits")
    return np.where(values <= errors, 0.0, np.where(values >= 1 - errors, 1.0, values))


def _warn(name: str, x: Floats, errors: Floats, rough: Bools, cause: str) -> None:
    for place in np.flatnonzero(rough)[:1]:
        warnings.warn(f"{name}({x[place]:.10g}) is known only to within {errors[place]:.0e}: {cause}.", stacklevel=7)
