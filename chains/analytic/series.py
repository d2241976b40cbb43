"""Truncated power series. A generating function is written once, and expanded at 0 or at 1."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, cast

import numpy as np

from chains.analytic.precision import Number, mp
from mam.errors import LimitError

MAX_TERMS = 2000


def check_terms(count: float, what: str) -> None:
    """Refuse a series whose quadratic cost in high precision would run to many minutes."""
    if count > MAX_TERMS:
        raise LimitError(
            f"{what} needs {count:,.0f} terms of a series, and the formulas are limited to {MAX_TERMS:,}; "
            "use model.solve(), whose limits are far higher."
        )


class Series:
    """The first Taylor coefficients of a function. Arithmetic keeps as many as both sides know.

    A coefficient is a number in high precision, or an array with one value for each point of a contour.
    """

    __array_ufunc__ = None  # An array on the left is one coefficient, not many series.

    def __init__(self, terms: Iterable[Number]) -> None:
        self.terms = list(terms)

    def __getitem__(self, index: int) -> Number:
        return self.terms[index]

    def __add__(self, other: "Series | Number") -> "Series":
        if isinstance(other, Series):
            return Series(left + right for left, right in zip(self.terms, other.terms, strict=False))
        return Series([self.terms[0] + other, *self.terms[1:]])

    __radd__ = __add__

    def __neg__(self) -> "Series":
        return self.map(lambda term: -term)

    def __sub__(self, other: "Series | Number") -> "Series":
        return self + -other

    def __rsub__(self, other: Number) -> "Series":
        return cast(Series, -self + other)

    def __mul__(self, other: "Series | Number") -> "Series":
        if not isinstance(other, Series):
            return self.map(lambda term: term * other)
        factors, dense = min((self._nonzero(), other), (other._nonzero(), self), key=lambda pair: len(pair[0]))
        dot = _dot_for(self, other)
        return Series(
            dot([(factor, dense.terms[k - i]) for i, factor in factors if i <= k])
            for k in range(min(len(self.terms), len(other.terms)))
        )

    __rmul__ = __mul__

    def __truediv__(self, other: "Series | Number") -> "Series":
        if not isinstance(other, Series):
            return self.map(lambda term: term / other)
        factors, dot = other._nonzero()[1:], _dot_for(self, other)
        quotient: list[Number] = []
        for k in range(min(len(self.terms), len(other.terms))):
            known = dot([(factor, quotient[k - i]) for i, factor in factors if i <= k])
            quotient.append((self[k] - known) / other[0])
        return Series(quotient)

    def __rtruediv__(self, other: Number) -> "Series":
        return Series([other] + [0] * (len(self.terms) - 1)) / self

    def __pow__(self, exponent: int) -> "Series":
        if exponent < 2:
            return self if exponent else Series([1] + [0] * (len(self.terms) - 1))
        half = self ** (exponent // 2)
        return half * half * self if exponent % 2 else half * half

    def map(self, function: Callable[[Number], Number]) -> "Series":
        return Series(map(function, self.terms))

    def shifted(self) -> "Series":
        """The series divided by its variable; the constant term must be zero but for rounding."""
        return Series(self.terms[1:])

    def substitute(self, inner: "Series") -> "Series":
        """Put `inner`, less its constant term, in place of the variable."""
        step = Series([0, *inner.terms[1:]])
        if step._nonzero() == [(1, 1)]:
            return self
        length = len(self.terms)
        check_terms(length * (len(step._nonzero()) / 2) ** 0.5, "a distribution with so many batch sizes")
        total = Series([self[-1]])
        for known in range(1, length):
            total = Series([*total.terms, 0]) * step + self[length - 1 - known]
        return total

    def _nonzero(self) -> list[tuple[int, Number]]:
        return [(index, term) for index, term in enumerate(self.terms) if isinstance(term, np.ndarray) or term]


def _dot_for(*operands: Series) -> Callable[[list[tuple[Number, Number]]], Any]:
    if any(isinstance(term, np.ndarray | float) for series in operands for term in series.terms):
        return lambda pairs: sum(left * right for left, right in pairs)
    return mp.fdot  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Expansion:
    """Where a function of z is expanded: at 0 for probabilities, at 1 for binomial moments."""

    point: Literal[0, 1]
    length: int

    @property
    def z(self) -> Series:
        return self.power(1)

    def power(self, exponent: int) -> Series:
        if self.point == 0:
            return Series(mp.one if k == exponent else mp.zero for k in range(self.length))
        terms = [mp.one]
        for k in range(1, self.length):
            terms.append(terms[-1] * (exponent + 1 - k) / k)
        return Series(terms)

    def polynomial(self, coefficients: Sequence[Number]) -> Series:
        if self.point == 0:
            return Series([*coefficients[: self.length], *[mp.zero] * (self.length - len(coefficients))])
        terms = [mp.zero] * self.length
        for coefficient in reversed(coefficients):
            terms = [term + lower for term, lower in zip(terms, [coefficient, *terms], strict=False)]
        return Series(terms)

    def ratio(self, numerator: Series, denominator: Series) -> Series:
        """The quotient of two functions that both vanish at z = 1."""
        return numerator.shifted() / denominator.shifted() if self.point == 1 else numerator / denominator

    def over_z(self, series: Series) -> Series:
        """A function that vanishes at z = 0, divided by z."""
        return series.shifted() if self.point == 0 else series / self.z
