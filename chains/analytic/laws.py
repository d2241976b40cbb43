"""A random time as the formulas see it: through its Laplace-Stieltjes transform."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from chains.analytic.inversion import Contour, Samples
from chains.analytic.precision import Number, mp
from chains.analytic.series import Expansion, Series
from mam.errors import ConvergenceError, LimitError

MAX_PHASES = 100
_MAX_NEWTON_STEPS = 2000


class Law(ABC):
    """A time X, seen through the terms E[exp(-s X) (scale X)^k / k!] for k = 0, 1, ...

    They are the Taylor coefficients in u of the transform at s - scale u. At s = scale they are the probabilities
    of k Poisson events during X, and at s = 0 they are moments. Each call works at the precision of the moment.
    """

    # Whether the transform is known to any precision, and the density is analytic away from 0.
    smooth: bool

    @abstractmethod
    def moments(self, scale: Number, length: int) -> Series:
        """The terms at s = 0."""

    @abstractmethod
    def counts(self, rate: Number, length: int, fixed_point: Number = 1) -> Series:
        """The terms at s = scale = rate, given a point that their generating function maps to itself."""

    @abstractmethod
    def decay(self, s: Number) -> tuple[Number, Number]:
        """E[exp(-s X)] and E[X exp(-s X)]."""

    @abstractmethod
    def along(self, contour: Contour, shift: Any = 0, scale: Number = 0, length: int = 1) -> Series:
        """The terms at s = each point of a contour + shift, which is one real number or one number for each point."""

    @property
    def mean(self) -> Number:
        return self.moments(mp.one, 2)[1]

    def has_moment(self, order: int) -> bool:
        return bool(mp.isfinite(self.moments(mp.one, order + 1)[order]))

    def arrivals(self, rate: Number, at: Expansion) -> Series:
        """The generating function of the number of Poisson events during X."""
        return self.moments(rate, at.length) if at.point else self.counts(rate, at.length)

    def root(self, rate: Number, level: Number = 0) -> Number:
        """The largest s at which s - rate (1 - E[exp(-s X)]) equals `level`."""
        if not level and rate * self.mean <= 1:
            return mp.zero
        # The function is convex, so Newton's steps descend to the root until rounding stops them.
        s, rounding = rate + level, (mp.eps if self.smooth else 1e-16)
        for _ in range(_MAX_NEWTON_STEPS):
            transform, slope = self.decay(s)
            step = (s - rate * (1 - transform) - level) / (1 - rate * slope)
            s -= step
            if step <= 1000 * rounding * s:
                return s
        raise ConvergenceError(f"Newton's method found no root of a transform in {_MAX_NEWTON_STEPS} steps.")


class _ClosedForm(Law):
    smooth = True

    @abstractmethod
    def _terms(self, s: Any, scale: Number, length: int, cast: Callable[[Number], Number]) -> list[Any]:
        """The terms at one number or at an array of them, in the arithmetic of `cast`."""

    def moments(self, scale: Number, length: int) -> Series:
        return Series(self._terms(mp.zero, scale, length, mp.mpf))

    def counts(self, rate: Number, length: int, fixed_point: Number = 1) -> Series:
        return Series(self._terms(rate, rate, length, mp.mpf))

    def decay(self, s: Number) -> tuple[Number, Number]:
        transform, slope = self._terms(s, mp.one, 2, mp.mpf)
        return transform, slope

    def along(self, contour: Contour, shift: Any = 0, scale: Number = 0, length: int = 1) -> Series:
        points = contour.points + (shift if np.ndim(shift) else contour.cast(shift))
        return Series(self._terms(points, scale, length, contour.cast))


class GammaMixture(_ClosedForm):
    """Gamma laws of one shape and several means: the exponential, Erlang, gamma and hyperexponential laws."""

    def __init__(self, shape: float, weights: Sequence[float], means: Sequence[float]) -> None:
        self._shape, self._weights, self._means = shape, weights, means

    def _terms(self, s: Any, scale: Number, length: int, cast: Callable[[Number], Number]) -> list[Any]:
        terms: list[Any] = [0] * length
        shape, total, scale = cast(self._shape), cast(mp.fsum(self._weights)), cast(scale)
        for weight, mean in zip(self._weights, self._means, strict=True):
            unit = mean / shape
            base = 1 / (s * unit + 1)
            term, factor = base**shape * (weight / total), base * (scale * unit)
            for k in range(length):
                terms[k] = terms[k] + term
                term = term * factor * ((shape + k) / (k + 1))
        return terms


class Phases(_ClosedForm):
    """A phase-type law."""

    def __init__(self, alpha: Sequence[float], generator: Sequence[Sequence[float]]) -> None:
        if len(alpha) > MAX_PHASES:
            raise LimitError(f"a PhaseType has {len(alpha)} phases, and the formulas are limited to {MAX_PHASES}.")
        self._alpha, self._generator = alpha, generator
        self._resolvents: dict[tuple[int, Number], Samples] = {}

    def _terms(self, s: Any, scale: Number, length: int, cast: Callable[[Number], Number]) -> list[Any]:
        start = np.array([cast(weight / mp.fsum(self._alpha)) for weight in self._alpha])
        exits = np.array([cast(-mp.fsum(row)) for row in self._generator])
        if not np.ndim(s):
            resolvents = self._resolvent(s)
        elif s.dtype == object:
            resolvents = np.array([self._resolvent(point) for point in s])
        else:
            resolvents = np.linalg.inv(s[:, None, None] * np.eye(start.size) - np.array(self._generator))
        rows, terms = start[None, :], []
        for _ in range(length):
            rows = rows @ resolvents
            terms.append((rows @ exits)[..., 0][()])
            rows = rows * cast(scale)
        return terms

    def _resolvent(self, s: Number) -> Samples:
        """Gauss-Jordan elimination, which needs no pivoting as the matrix is diagonally dominant."""
        if (mp.prec, s) not in self._resolvents:
            size = len(self._alpha)
            identity = np.eye(size, dtype=int).astype(object)
            both = np.hstack([identity * s - np.array(self._generator, dtype=object), identity])
            for k in range(size):
                pivot = both[k] / both[k, k]
                both = both - np.outer(both[:, k], pivot)
                both[k] = pivot
            self._resolvents[mp.prec, s] = both[:, size:]
        return self._resolvents[mp.prec, s]


NO_TIME = GammaMixture(1, [1], [0])
