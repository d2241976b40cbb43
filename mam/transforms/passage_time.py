"""The distribution of a passage time, which may be infinite."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mam.arrays import TINY, Floats
from mam.continuous import ContinuousDistribution, checked_variance
from mam.discrete import check_points, listed_variance
from mam.errors import ConvergenceError
from mam.transforms.atoms import Atoms
from mam.transforms.inversion import FIRST_TERMS, horizons
from mam.transforms.law import DENSITY_TOL, Law
from mam.transforms.line import Complexes, DivergesError, Line
from mam.transforms.passage import ESCAPE, GOAL, NEVER, OVERRUN, Passage, WithTransient

WORTH_DIGITS = 1e9  # The work that is spent on a transient for the digits of a small probability.
_ATOMS_PAST_HORIZON = 1.5
_AIM, _AIM_IF_FAINT = 1e-13, 1e-100  # The chance of what is left out, at first and for a small probability.
_LATEST = 1e250  # In typical times. A later time counts as this one.
_HIT, _TIE = 1e-12, 1e-10  # So near, relatively, an atom counts as reached; and as the quantile that was sought.
_ATOMS_ERROR = 1e-12
_FAINTEST_WITH_ATOMS = 1e-9  # Their ripples leave a smaller tail no digits of its own.
_LEVEL_TOL = 1e-4  # The error of a probability at a quantile, relative to its nearer tail.
_DIRECT = "cdf", "sf", "pdf"


class UpToHorizon:
    """The `Transform` of the finite part of a passage time, for times up to a horizon.

    Where the goal is certain, an escape counts as reaching it, so that no probability is lost.
    """

    def __init__(self, passage: Passage, horizon: float, aim: float, tol: float) -> None:
        self.equations, self.bound = passage.within(horizon, aim)
        self._passage = passage
        self.horizon = horizon
        self.at_once = passage.at_once
        self.delayed = float(passage.chances[GOAL])
        self.rounding = self.equations.rounding
        self._certain = not passage.chances[NEVER]
        self.ends = (GOAL, ESCAPE, OVERRUN) if self._certain else (GOAL,)
        self._least_atom = tol / 20 if horizon > passage.typical else 0.0
        self._tol = tol

    @cached_property
    def law(self) -> Law:
        """It aims for a tenth of its tolerance, which atoms that are left out put beyond reach."""
        return Law(self, math.inf, self.horizon / 2, self._tol * (6 if self.listed.missed else 1))

    @cached_property
    def listed(self) -> Atoms:
        return self.equations.atoms(_ATOMS_PAST_HORIZON * self.horizon, self._least_atom)

    def directly(self, name: str, x: Floats, work: float = 0.0) -> tuple[Floats, Floats] | None:
        """The "cdf", "sf" or "pdf" and its error, if that takes no more than `work`, or far less than inversion."""
        equations = self.equations
        if not isinstance(equations, WithTransient):
            return None
        if equations.direct_work(x) > work and equations.direct_work(x) > FIRST_TERMS * equations.work / 4:
            return None
        rows, rounding = equations.directly(x, self.ends)
        beyond = self.delayed - rows[0] - rows[1]  # What gets there only after an escape.
        rows[1] += np.where(beyond > 4 * rounding * self.delayed, beyond, 0.0) * (not self._certain)
        values = rows[_DIRECT.index(name)] + self.at_once * (name == "cdf")
        return values, rounding * values + self._bound_on(name)

    def inverted(self, name: str, x: Floats, least: float) -> tuple[Floats, Floats]:
        fixed_times = self.equations.fixed_times
        if name == "pdf" and fixed_times == "all":
            return np.zeros(len(x)), np.zeros(len(x))
        if self.listed.complete:
            return self._summed(name, x)
        values, errors = self.law.estimate(
            name, x, least if fixed_times == "none" else max(least, _FAINTEST_WITH_ATOMS)
        )
        if name == "pdf" and not x.all():
            values[x == 0] = self.law.pdf(0.0)
        return values, errors + self._bound_on(name) + self.listed.missed * (name != "pdf")

    def _summed(self, name: str, x: Floats) -> tuple[Floats, Floats]:
        times, weights, *_ = self.listed
        reached = np.append(0.0, np.cumsum(weights))[np.searchsorted(times, x * (1 + _HIT), side="right")]
        errors = np.full(len(x), self.bound + (self.rounding + _ATOMS_ERROR) * self.delayed)
        return (self.at_once + reached if name == "cdf" else self.delayed - reached), errors

    def _bound_on(self, name: str) -> float:
        """The escapes are taken to be spread over a hundredth of the horizon at least."""
        return self.bound * (100 / self.horizon if name == "pdf" else 1.0)

    def atoms(self) -> tuple[Floats, Floats]:
        return self.listed.times, self.listed.weights

    def on_line(self, line: Line, horizon: float) -> Complexes:
        if line.damping < 0 and not self._certain:
            raise DivergesError
        return self.equations.transform(line, self.ends)

    def work(self, line: Line, horizon: float) -> float:
        return self.equations.work

    def ripples(self, horizon: float) -> list[float]:
        return self.equations.ripples(horizon)

    def moments(self, order: int, unit: float) -> Floats:
        return self._passage.moments(order, unit)

    def narrow_variance(self, unit: float) -> float:
        _, mean, square = self.moments(2, unit)
        return float(checked_variance(np.array([square - mean**2]), np.array([mean**2]))[0] * unit**2)


class PassageTime(ContinuousDistribution):
    """A distribution on [0, inf], with the methods of a frozen one of scipy. No probability is off by over `tol`."""

    _resolution = 1e-12

    def __init__(self, passage: Passage, tol: float) -> None:
        super().__init__(1, single=True)
        self._passage = passage
        self.tol = tol
        self._horizons: dict[tuple[float, float], UpToHorizon] = {}
        self._moments = np.ones(1)

    @property
    def probability(self) -> float:
        """The chance of ever getting there."""
        return min(self._passage.at_once + float(self._passage.chances[GOAL]), 1.0) if self._never else 1.0

    @property
    def _never(self) -> float:
        return float(self._passage.chances[NEVER])

    def cdf(self, x: ArrayLike) -> Any:
        """P(T <= x). It rises to `probability`."""
        return self._at(check_points(x, "cdf"), lambda at: self._checked("cdf", at[0]), 0.0, self.probability)

    def sf(self, x: ArrayLike) -> Any:
        """P(T > x), which includes the chance of never getting there."""
        return self._at(check_points(x, "sf"), lambda at: self._checked("sf", at[0]), 1.0, self._never)

    def error(self, x: ArrayLike) -> Any:
        """The estimated absolute error of `sf(x)`."""
        return self._at(check_points(x, "error"), lambda at: self._estimate("sf", at[0])[1], 0.0, 0.0)

    def _up_to(self, horizon: float, aim: float = _AIM) -> UpToHorizon:
        if (horizon, aim) not in self._horizons:
            self._horizons[horizon, aim] = UpToHorizon(self._passage, horizon, aim, self.tol)
        return self._horizons[horizon, aim]

    def _horizons_of(self, x: Floats) -> Floats:
        return horizons(np.maximum(x, self._passage.typical), self._passage.typical)

    def _estimate(self, name: str, x: Floats, least: float = 0.0) -> tuple[Floats, Floats]:
        """The "cdf", "sf" or "pdf", and its error. A value below `least` needs no digits."""
        values, errors = np.zeros((2, len(x)))
        least = max(least, self._never * (name == "sf"))
        if self._passage.chances[GOAL]:
            x = np.minimum(x, _LATEST * self._passage.typical)
            spans = self._horizons_of(x)
            for horizon in np.unique(spans).tolist():
                group = spans == horizon
                part = self._up_to(horizon)
                values[group], errors[group] = self._within(part, name, x[group], least)
                faint = (
                    group
                    & (part.equations.fixed_times == "none")
                    & (part.bound > self.tol * np.maximum(np.abs(values), least))
                )
                if faint.any() and (wider := self._up_to(horizon, _AIM_IF_FAINT)).bound < part.bound:
                    values[faint], errors[faint] = self._within(wider, name, x[faint], least)
        elif name == "cdf":
            values += self._passage.at_once
        if name == "sf" and self._never:
            return values + self._never, errors + self._passage.chance_error
        return values, errors

    def _within(self, part: UpToHorizon, name: str, x: Floats, least: float) -> tuple[Floats, Floats]:
        if direct := part.directly(name, x):
            return direct
        values, errors = part.inverted(name, x, least)
        rough = ~(errors <= self.tol * np.maximum(values, least))
        if rough.any() and (direct := part.directly(name, x[rough], WORTH_DIGITS)):
            values[rough], errors[rough] = direct
        return values, errors

    def _checked(self, name: str, x: Floats) -> Floats:
        values, errors = self._estimate(name, x)
        for place in np.flatnonzero(~(errors <= self.tol))[:1]:
            raise ConvergenceError(
                f"{name}({x[place]:.10g}) is near {values[place]:.6g}, but only to within {errors[place]:.1e}, above "
                f"tol={self.tol:g}. Pass a larger tol; beside a corner or a jump, a time a little way off may do."
            )
        for place in np.flatnonzero((errors > 1e-3 * np.abs(values) + TINY) & (name == "sf"))[:1]:
            message = (
                f"sf({x[place]:.10g}) is known only to within {errors[place]:.0e}: a tail so small has few digits."
            )
            warnings.warn(message, stacklevel=5)
        return np.where(values <= errors, 0.0, np.minimum(values, 1.0))

    def _density(self, x: Floats) -> Floats:
        values, errors = self._estimate("pdf", x[0])
        allowed = max(DENSITY_TOL, self.tol) * np.maximum(values, 1 / self._horizons_of(x[0]))
        for place in np.flatnonzero(~(errors <= allowed))[:1]:
            raise ConvergenceError(
                f"pdf({x[0, place]:.10g}) is near {values[place]:.4g}, but only to within {errors[place]:.1e}: the "
                "density jumps close by. Ask for a time a little way off."
            )
        return np.where(values > errors, values, 0.0)[None]

    def _tails(self, x: Floats) -> tuple[Floats, Floats]:
        return self._tails_down_to(x, 0.0)

    def _tails_down_to(self, x: Floats, least: float) -> tuple[Floats, Floats]:
        upper = self._estimate("sf", x[0], least)[0]
        lower = 1 - upper
        lower[upper > 0.5] = self._estimate("cdf", x[0, upper > 0.5], least)[0]
        return lower[None], upper[None]

    def _typical(self) -> Floats:
        mean = self._mean
        return np.array([mean if 0 < mean < math.inf else self._passage.typical])

    def _quantiles(self, levels: Floats) -> Floats:
        """A level that is not below `probability` is reached, if at all, only by the last atom."""
        quantiles = np.where(levels <= self._passage.at_once, 0.0, math.inf)
        searched = (levels > self._passage.at_once) & (levels < self.probability)
        if searched.any():
            found = self._searched(levels[searched])
            nearer = np.minimum(levels, 1 - levels)[searched]
            errors = np.minimum(
                self._estimate("cdf", found, nearer.min())[1], self._estimate("sf", found, nearer.min())[1]
            )
            for place in np.flatnonzero(~(errors <= np.minimum(_LEVEL_TOL * nearer, self.tol)))[:1]:
                raise ConvergenceError(
                    f"ppf({levels[searched][place]:.16g}) lies near {found[place]:.6g}, where probabilities are known "
                    f"only to within {errors[place]:.0e}. Ask for a level further from 0 and 1, or pass a larger tol."
                )
            quantiles[searched] = found
        return quantiles[None]

    def _searched(self, levels: Floats) -> Floats:
        """A search ends just beside an atom, and is moved onto it. The slack keeps ppf(cdf(atom)) there."""
        found = super()._quantiles(levels - 1e-12 * np.minimum(levels, 1 - levels))[0]
        for place, horizon in enumerate(self._horizons_of(found).tolist()):
            times = self._up_to(horizon).listed.times
            found[place] = next(iter(times[np.abs(times - found[place]) <= _TIE * times]), found[place])
        return np.asarray(found)

    @cached_property
    def _mean(self) -> float:
        typical = self._passage.typical
        return float(self._passage.moments(1, typical)[1] * typical)

    def _raw_moments(self, order: int) -> Floats:
        if order >= len(self._moments):
            mean = self._mean
            moments = np.append(1.0, np.full(order, mean))
            if order > 1 and 0 < mean < math.inf:
                with np.errstate(over="ignore"):
                    moments[2:] = (self._passage.moments(order, mean) * mean ** np.arange(order + 1.0))[2:]
            self._moments = moments
        return self._moments[None, : order + 1]

    def _narrow_variance(self, mean: Floats, rough: Floats) -> Floats:
        """If nothing but rounding is left of it, the time may be made of a few atoms."""
        if rough[0] < 1e-5 * mean[0] ** 2:
            times, weights, *_ = self._up_to(self._horizons_of(2 * mean).item()).listed
            if abs(weights.sum() - 1) < 1e-12:
                return np.array([listed_variance(times, weights / weights.sum())])
        return checked_variance(rough, mean**2)

    def __repr__(self) -> str:
        chance = f", probability {self.probability:.10g}" if self._never else ""
        return f"<passage time: mean {self.mean:.10g}{chance}>"
