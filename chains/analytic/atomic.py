"""Laws whose transform is a sum over atoms: their own values, or the nodes of a quadrature rule.

The sums are in doubles. The probabilities of k Poisson events are then adjusted, within their rounding, to have their
total and their mean exactly. So a formula that cancels still gives the exact answer for a law next to the true one.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from fractions import Fraction
from typing import Any, cast

import numpy as np
from scipy.special import gammainc, gammaln, hyp1f1, xlogy

from chains.analytic.inversion import Contour, LatticeContour, Samples
from chains.analytic.laws import Law
from chains.analytic.precision import Number, mp
from chains.analytic.quadrature import Atoms, Density, poisson_edges
from chains.analytic.series import Series
from mam.arrays import Floats
from mam.errors import LimitError

MAX_WAVES = 20_000_000
# Three jobs of work 0.1 do not exceed a threshold of 0.3, although their sum in doubles does.
ROUNDING = 1 + 1e-12


class Summed(Law):
    smooth = False

    def __init__(self, mean: float) -> None:
        self._mean = mean
        self._poisson_sums = functools.cache(self._sum_poisson)

    @abstractmethod
    def sf(self, x: float) -> float: ...

    @abstractmethod
    def _moment(self, order: int) -> Number:
        """E[(X / mean) ** order]."""

    @abstractmethod
    def _atoms(self, rate: float) -> Atoms:
        """Atoms that serve for the Poisson probabilities at this rate."""

    @abstractmethod
    def _atoms_along(self, contour: Contour, frequency: float) -> Atoms:
        """Atoms that serve for waves up to this frequency, as far as they matter to the contour."""

    def moments(self, scale: Number, length: int) -> Series:
        unit = scale * self._mean
        return Series((self._moment(k) if k > 1 else 1) * unit**k / math.factorial(k) for k in range(length))

    def decay(self, s: Number) -> tuple[Number, Number]:
        values, weights = self._atoms(16.0 ** math.ceil(math.log(s, 16)))
        weights, x = weights / weights.sum(), float(s) * values
        logs = np.log(weights) - x
        if s * self._mean < 1:
            # At a load near 1 a root hangs on the first two terms, so only what follows them is summed in doubles.
            small = np.minimum(x, 1)
            rest = np.where(x < 1, small**2 / 2 * hyp1f1(1, 3, -small), x + np.expm1(-x))
            transform = 1 - s * self._mean + mp.mpf(float(weights @ rest))
        else:
            transform = mp.exp(_log_sum(logs))
        return transform, mp.mpf(float(np.exp(logs) @ values))

    def counts(self, rate: Number, length: int, fixed_point: Number = 1) -> Series:
        length = max(length, 2)
        logs = self._poisson_sums(float(rate), length, float(mp.log(fixed_point)))
        *terms, beyond, mean_beyond = map(mp.exp, logs)
        if fixed_point != 1:
            image = mp.fdot((term, fixed_point**k) for k, term in enumerate([*terms, beyond]))
            return cast(Series, Series(terms) * (fixed_point / image))
        total = mp.fsum(terms) + beyond
        if beyond > 1e-3:  # So much mass lies further out that it can take up an error in the mean.
            return cast(Series, Series(terms) / total)
        mean = (mp.fdot(enumerate(terms)) + mean_beyond) / total
        variance = (mp.fdot((k * k, term) for k, term in enumerate(terms)) + mean_beyond**2 / beyond) / total - mean**2
        tilt = (rate * self._mean - mean) / variance
        return Series(term * (1 + tilt * (k - mean)) / total for k, term in enumerate(terms))

    def _sum_poisson(self, rate: float, length: int, log_point: float) -> list[float]:
        """Logarithms of p[k] for k < length, of the sum of the later p[k] point^(k - length), and of k times those."""
        values, weights = self._atoms(rate)
        means, log_weights = rate * values, np.log(weights)
        tilted = means * math.exp(log_point)

        def log_terms(k: int) -> Floats:
            return np.asarray(log_weights - means + xlogy(k, means) - gammaln(k + 1))

        def log_beyond(k: int) -> Floats:
            near = tilted < k
            logs = log_terms(k)
            logs[near] += np.log(hyp1f1(1, k + 1, tilted[near]))
            far = log_weights[~near] + means[~near] * math.expm1(log_point) - k * log_point
            logs[~near] = far + np.log(gammainc(k, tilted[~near]))
            return logs

        sums = [_log_sum(log_terms(k)) for k in range(length)]
        return [*sums, _log_sum(log_beyond(length)), _log_sum(np.log(means) + log_beyond(length - 1))]

    def along(self, contour: Contour, shift: Any = 0, scale: Number = 0, length: int = 1) -> Series:
        shift = shift if np.ndim(shift) else float(shift)
        points = contour.points + shift
        values, weights = self._atoms_along(contour, contour.points[-1].imag + 2 * np.abs(np.imag(shift)).max())
        damping = points.real.min()
        kept = values * damping < 50 + 3 * length
        values, weights = values[kept], weights[kept] / weights.sum()
        waves = (_scattered_waves if np.ndim(shift) else _regular_waves)(points - damping, values)
        logs = (xlogy(k, float(scale) * values) - gammaln(k + 1) - damping * values for k in range(length))
        return Series(waves(weights * np.exp(each)) for each in logs)


def _log_sum(logs: Floats) -> float:
    largest = float(logs.max())
    return largest + math.log(np.exp(logs - largest).sum())


def _check_waves(count: int) -> None:
    if count > MAX_WAVES:
        raise LimitError(f"a transform needs a table of {count:,} waves; the limit of the formulas is {MAX_WAVES:,}.")


def _scattered_waves(points: Samples, values: Floats) -> Callable[[Floats], Samples]:
    _check_waves(points.size * values.size)
    waves = np.exp(-np.outer(points, values))
    return lambda weights: waves @ weights


def _regular_waves(points: Samples, values: Floats) -> Callable[[Floats], Samples]:
    """On equally spaced points exp(-s x) factors, so that the sums over x become a product of small matrices."""
    width = math.isqrt(points.size) + 1
    _check_waves(2 * width * values.size)
    coarse = np.exp(-np.outer(points[::width], values))
    fine = np.exp(-np.outer(values, points[:width] - points[0]))
    return lambda weights: ((coarse * weights) @ fine).ravel()[: points.size]


class Discrete(Summed):
    """A law on finitely many values."""

    def __init__(self, atoms: Atoms) -> None:
        self.atoms = Atoms(atoms.values, atoms.weights / math.fsum(atoms.weights))
        super().__init__(math.fsum(self.atoms.values * self.atoms.weights))

    def sf(self, x: float) -> float:
        return float(self.atoms.weights[self.atoms.values > x * ROUNDING].sum())

    def lattice_step(self, up_to: float, max_steps: int) -> float | None:
        """A step of which all values up to `up_to` are multiples, and which reaches that far in `max_steps`."""
        values = self.atoms.values[(self.atoms.values > 0) & (self.atoms.values <= up_to * ROUNDING)]
        step = float(values[0]) if values.size else up_to or 1.0
        while step * max_steps >= up_to:
            ratios = values / step
            off = ratios[np.abs(ratios - np.round(ratios)) > 1e-13 * ratios]
            if not off.size:
                return step
            parts = Fraction(off[0]).limit_denominator(max_steps).denominator
            if parts == 1:
                break
            step /= parts
        return None

    def _moment(self, order: int) -> Number:
        return mp.exp(_log_sum(np.log(self.atoms.weights) + xlogy(order, self.atoms.values / self._mean)))

    def _atoms(self, rate: float) -> Atoms:
        return self.atoms

    def _atoms_along(self, contour: Contour, frequency: float) -> Atoms:
        if isinstance(contour, LatticeContour):  # Larger values need not lie on the lattice, and how large is moot.
            fits = self.atoms.values <= contour.at * ROUNDING
            return Atoms(np.where(fits, self.atoms.values, contour.beyond), self.atoms.weights)
        return self.atoms


class Integrated(Summed):
    """A law with a density. `moment(k)` is E[(X / mean)^k], if that is known."""

    def __init__(self, density: Density, moment: Callable[[int], Number] | None = None) -> None:
        super().__init__(density.mean)
        self._density, self._known_moment = density, moment
        self._for_rate = functools.cache(lambda rate: density.atoms(poisson_edges(rate, density.mean)))
        self._on_grid = functools.cache(lambda reach, panels: density.atoms(np.linspace(0, reach, panels + 1)))
        self._summed_moment = functools.cache(lambda order: density.moment(order, self._atoms(1 / density.mean)))

    def sf(self, x: float) -> float:
        return float(self._density.sf(x))

    def _moment(self, order: int) -> Number:
        return (self._known_moment or self._summed_moment)(order)

    def _atoms(self, rate: float) -> Atoms:
        return self._for_rate(rate)

    def _atoms_along(self, contour: Contour, frequency: float) -> Atoms:
        # Mass well beyond the point of inversion cannot affect the value there, so it need not follow the waves.
        reach = 3 * contour.at
        return self._on_grid(reach, math.ceil(reach * frequency / 56))
