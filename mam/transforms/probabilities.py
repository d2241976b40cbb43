"""The probabilities of a random time from its Laplace transform: its atoms exactly, and the rest by inversion."""

import functools
import math
from typing import Literal, Protocol

import numpy as np

from mam.arrays import TINY, Bools, Floats
from mam.errors import LimitError
from mam.transforms.atoms import Atoms
from mam.transforms.inversion import FIRST_TERMS, Inversion, horizons
from mam.transforms.line import Complexes, DivergesError, Line

Kind = Literal["cdf", "sf", "pdf"]

TOL = 1e-6  # The error of a probability, unless another is asked for.
DENSITY_TOL = 1e-4  # The same for a density, relative to itself or to one over the time scale.
AIM, _TAIL_AIM = 1e-10, 1e-8  # Relative errors below which no more terms, and no other line, are tried.
TIE = 1e-12  # An atom this near, relatively, counts as hit.
# What is spent on the aim, on three digits of a small tail, on the tolerance, and on an error just above the worst.
_EASY_WORK, _DIGITS_WORK, _HARD_WORK, _LAST_WORK = 1e8, 5e8, 5e9, 5e10
_MAX_TERMS = 800_000
_MAX_TILT = 1536
_ATOMS_ERROR = 1e-12


class Invertible(Protocol):
    """A random time T. It is 0 with the probability `at_once`; `delayed` is the rest, found without subtraction."""

    @property
    def at_once(self) -> float: ...

    @property
    def delayed(self) -> float: ...

    @property
    def rounding(self) -> float:
        """The relative error of the transform near 0."""

    def on_line(self, line: Line, horizon: float) -> Complexes:
        """E[exp(-s T); delayed], to be inverted up to `horizon`. Raises DivergesError too far left of 0."""

    def work(self, line: Line, horizon: float) -> float:
        """Roughly how many multiplications that takes for each point."""

    def ripples(self, horizon: float) -> list[float]:
        """The spacings at which the law may bunch near a horizon."""


class Probabilities:
    """`atoms` are those of the delayed part, or the largest of them. Times are measured against `unit`.

    Work goes on until the error is well below `tol`, or at least no more than `worst`, if that is within reach.
    """

    def __init__(self, transform: Invertible, atoms: Atoms, unit: float, tol: float, worst: float) -> None:
        self._transform = transform
        self.atoms = atoms
        self._unit = unit
        self._tol = tol
        self._worst = worst
        self._spread = transform.delayed - math.fsum(atoms.weights)
        self._inversions: dict[tuple[float, int], Inversion] = {}
        self._logs: dict[tuple[float, int], float] = {}

    def estimate(self, kind: Kind, x: Floats, least: float = 0.0) -> tuple[Floats, Floats]:
        """The values and their errors, whatever those are. A value below `least` needs no digits."""
        if kind == "pdf":
            return self._density(x)
        times, weights, missed, _ = self.atoms
        reached = np.searchsorted(times, x * (1 + TIE), side="right")
        values, errors = self._inverted(x, kind, least)
        if kind == "sf":
            return values + np.append(np.cumsum(weights[::-1])[::-1], 0.0)[reached], errors + missed
        values += self._transform.at_once + np.append(0.0, np.cumsum(weights))[reached]
        return values, errors + missed + self._transform.rounding * np.abs(values)

    def _density(self, x: Floats) -> tuple[Floats, Floats]:
        # Taking an atom at 0 out of the transform leaves rounding, which would swamp the density very near 0.
        least = self._unit * (1e-7 if (self.atoms.times == 0).any() else 1e-20)
        values, errors = self._inverted(np.maximum(x, least), "pdf")
        if (x == 0).any():
            here, further = self._inverted(least * np.array([1.0, 16.0]), "pdf")[0]
            if abs(here - further) > 1e-3 * abs(here):
                values[x == 0] = math.inf if here > max(further, 1e-6 / self._unit) else 0.0
        return values, errors

    def _without_atoms(self, horizon: float, line: Line) -> Complexes:
        times, weights = self.atoms[:2]
        with np.errstate(all="ignore"):
            values = self._transform.on_line(line, horizon)
            return np.asarray(values - line.sums(times, weights[:, None])[0][0])[:, None]

    def _inverted(self, x: Floats, kind: Kind, least: float = 0.0) -> tuple[Floats, Floats]:
        """The cdf, sf or pdf of the part without atoms, and its error. Values below `least` need no digits."""
        values, errors = np.full(len(x), self._spread * (kind == "sf")), np.zeros(len(x))
        if self.atoms.complete:
            return values, errors + (self._transform.rounding + _ATOMS_ERROR) * self._transform.delayed
        inner = np.flatnonzero(x > 1e-30 * self._unit)
        times = np.minimum(x[inner], 1e30 * self._unit)
        spans = horizons(times, self._unit)
        for horizon in np.unique(spans).tolist():
            group = spans == horizon
            values[inner[group]], errors[inner[group]] = self._within(horizon, times[group], kind, least)
        return values, errors

    def _within(self, horizon: float, times: Floats, kind: Kind, least: float) -> tuple[Floats, Floats]:
        values, errors = self._tilted(horizon, 0, times, kind, least)
        scale = 1 / horizon if kind == "pdf" else 1.0
        # A small tail is found again on a line further left, where it is not small beside the rest.
        pending = (np.abs(values) < 1e-3 * scale) & (times > self._unit) & (kind != "cdf")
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

    def _tilted(self, horizon: float, tilt: int, times: Floats, kind: Kind, least: float) -> tuple[Floats, Floats]:
        if (horizon, tilt) not in self._inversions:
            transform = functools.partial(self._without_atoms, horizon)
            self._inversions[horizon, tilt] = Inversion(transform, horizon, tilt, self._transform.ripples(horizon))
        work = 2000 + self._transform.work(self._inversions[horizon, tilt].line, horizon)

        def goal(values: Floats, errors: Floats, terms: int) -> Bools:
            sizes, errors = np.maximum(np.abs(values[:, 0]), least), errors[:, 0]
            enough = self._tol * (DENSITY_TOL / TOL * np.maximum(sizes, 1 / self._unit) if kind == "pdf" else 1.0)
            if kind == "sf" and terms * work < _DIGITS_WORK:
                enough = np.minimum(enough, 1e-3 * sizes)
            settled = (errors <= enough / 10) & (terms * work > _EASY_WORK)
            near_miss = (kind != "pdf") & (self._worst < errors) & (errors < 5 * self._worst)
            dear = terms * work > np.where(near_miss, _LAST_WORK, _HARD_WORK)
            spent = (2 * terms > _MAX_TERMS) | (dear & (terms > 2 * FIRST_TERMS))
            return np.asarray((errors <= AIM * sizes) | settled | spent)

        def view(s: Complexes, known: Complexes) -> Complexes:
            return known if kind == "pdf" else known / s if kind == "cdf" else (self._spread - known) / s

        values, errors = (part[:, 0] for part in self._inversions[horizon, tilt].at(times, goal, view))
        return values, errors + self._transform.rounding * (
            np.abs(values) * (1 + tilt) + self._transform.delayed * (kind == "sf" and tilt < 5)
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
