"""Distributions given by a generating function or by a Laplace transform, with the methods of a solved one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, cast

import numpy as np
from numpy.typing import ArrayLike

from chains.analytic.evaluation import Evaluator, Paper
from chains.analytic.laws import Law
from chains.analytic.precision import Number, Value, mp, require_digits, value
from chains.analytic.series import Expansion, Series, check_terms
from mam.discrete import check_order, check_points
from mam.errors import ConvergenceError


def _each(function: Callable[[float], Value], points: ArrayLike, method: str) -> Any:
    array = check_points(points, method)
    if not array.ndim:
        return function(float(array))
    # The largest comes first, so that its series serves the others.
    values = {point: function(point) for point in sorted(set(array.ravel().tolist()), reverse=True)}
    return np.reshape([values[point] for point in array.ravel().tolist()], array.shape)


class _Distribution(ABC, Generic[Paper]):
    """A moment of order k is finite if each of `laws` has one of order k + `_extra_orders`."""

    _extra_orders = 1

    def __init__(self, evaluator: Evaluator[Paper], name: str, laws: Sequence[Law]) -> None:
        self._evaluator, self._name, self._laws = evaluator, name, laws

    @abstractmethod
    def _moment(self, paper: Paper, order: int) -> Number: ...

    @abstractmethod
    def _mass_up_to(self, paper: Paper, x: float) -> Number: ...

    @abstractmethod
    def _quantile(self, level: float) -> Value: ...

    def _total(self, paper: Paper) -> Number:
        return 1

    @property
    def mean(self) -> Value:
        return self._of_moments("mean", 1, lambda paper: self._moment(paper, 1))

    @property
    def var(self) -> Value:
        return self._of_moments("var", 2, lambda paper: self._moment(paper, 2) - self._moment(paper, 1) ** 2)

    @property
    def std(self) -> Value:
        var = self.var
        return value(math.sqrt(var), var.error)

    def moment(self, order: int) -> Value:
        order = check_order(order)
        return self._of_moments(f"moment({order})", order, lambda paper: self._moment(paper, order))

    def cdf(self, x: ArrayLike) -> Any:
        return self._at_points("cdf", x, self._below)

    def sf(self, x: ArrayLike) -> Any:
        def above(paper: Paper, point: float) -> Number:
            return 0 if point == math.inf else self._total(paper) - self._below(paper, point)

        return self._at_points("sf", x, above)

    def ppf(self, q: ArrayLike) -> Any:
        return _each(lambda level: value(math.inf, 0.0) if level == 1 else self._quantile(level), q, "ppf")

    def _below(self, paper: Paper, x: float) -> Number:
        return 0 if x < 0 else self._total(paper) if x == math.inf else self._mass_up_to(paper, x)

    def _at_points(self, method: str, points: ArrayLike, read: Callable[[Paper, float], Number]) -> Any:
        def at(point: float) -> Value:
            return self._evaluator.value(f"{self._name}.{method}({point:g})", lambda paper: read(paper, point))

        return _each(at, points, method)

    def _of_moments(self, label: str, order: int, read: Callable[[Paper], Number]) -> Value:
        def finite_or_not(paper: Paper) -> Number:
            return read(paper) if all(law.has_moment(order + self._extra_orders) for law in self._laws) else mp.inf

        return self._evaluator.value(f"{self._name}.{label}", finite_or_not)

    def __repr__(self) -> str:
        return f"<{self._name}, by formula>"


class Counts(_Distribution[Paper]):
    """A distribution on 0, 1, 2, ... The generating function may lose one term to a division."""

    def __init__(
        self,
        evaluator: Evaluator[Paper],
        name: str,
        laws: Sequence[Law],
        generating: Callable[[Paper, Expansion], Series],
        extra_orders: int = 1,
    ) -> None:
        super().__init__(evaluator, name, laws)
        self._generating, self._extra_orders = generating, extra_orders
        self._known: dict[tuple[Paper, int], list[Number]] = {}

    def pmf(self, k: ArrayLike) -> Any:
        def at(paper: Paper, point: float) -> Number:
            return self._head(paper, point)[-1] if 0 <= point < math.inf and point % 1 == 0 else 0

        return self._at_points("pmf", k, at)

    def _head(self, paper: Paper, last: float) -> list[Number]:
        check_terms(last, f"{self._name} at {last:g}")
        return self._terms(paper, 0, int(last) + 1)

    def _terms(self, paper: Paper, point: Any, count: int) -> list[Number]:
        if len(self._known.get((paper, point), ())) < count:
            length = count + 1 if point else max(count, 6) + 1
            self._known[paper, point] = self._generating(paper, Expansion(point, length)).terms[: length - 1]
        return self._known[paper, point][:count]

    def _mass_up_to(self, paper: Paper, x: float) -> Number:
        return mp.fsum(self._head(paper, x))

    def _moment(self, paper: Paper, order: int) -> Number:
        binomial = self._terms(paper, 1, order + 1)
        return mp.fdot((mp.stirling2(order, k, exact=True) * math.factorial(k), b) for k, b in enumerate(binomial))

    def _quantile(self, level: float) -> Value:
        low, high = -1, 1
        while self.cdf(high) < level:
            low, high = high, 2 * high
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.cdf(middle) < level else (low, middle)
        return value(high, 0.0)


class CountShare(Counts[Paper]):
    """One part of a distribution: the probabilities are joint, and sum to `probability`."""

    @property
    def probability(self) -> Value:
        return self._evaluator.value(f"{self._name}.probability", self._total)

    def _total(self, paper: Paper) -> Number:
        return self._terms(paper, 1, 1)[0]

    def __dir__(self) -> list[str]:
        return ["cdf", "pmf", "probability", "sf"]


class Excess(Counts[Paper]):
    """max(sign (X - level), 0) for a count X: the stock on hand, or the backlog."""

    def __init__(self, counts: Counts[Paper], name: str, level: int, sign: int) -> None:
        super().__init__(counts._evaluator, name, counts._laws if sign > 0 else (), self._from_counts)
        self._counts, self._level, self._sign = counts, level, sign

    def _from_counts(self, paper: Paper, at: Expansion) -> Series:
        if self._sign > 0 and at.point == 0:
            head = self._counts._head(paper, self._level + at.length)
            return Series([mp.fsum(head[: self._level + 1]), *head[self._level + 1 :]])
        below = self._counts._head(paper, self._level)[:-1]
        if self._sign < 0:
            return at.polynomial([1 - mp.fsum(below), *reversed(below)])
        whole = self._counts._generating(paper, at)
        excess = (whole - at.polynomial(below)) / at.power(self._level) + mp.fsum(below)
        # Where a law is summed in doubles, its moments match its probabilities to 16 digits only.
        if all(law.smooth for law in self._laws) or excess[at.length - 2] > 1e-5 * whole[at.length - 2]:
            return cast(Series, excess)
        return self._summed_tail(paper, at)

    def _summed_tail(self, paper: Paper, at: Expansion) -> Series:
        for length in (16, 64, 256):
            tail = self._terms(paper, 0, length)
            sums = at.polynomial(tail)
            if abs(tail[-1]) * length**at.length < 1e-13 * sums[at.length - 2]:
                return sums
            require_digits(1 / (abs(tail[-1]) or mp.eps))  # What looks like a long tail may be rounding.
        raise ConvergenceError(
            f"the moments of {self._name} are too small for a difference, and its tail is too long for a sum; "
            "use model.solve()."
        )


class Continuous(_Distribution[Paper]):
    """A time or an amount of work. `moments(paper, length)` is E[X^k] for k < length; `measure(paper, x, density)`
    is the density at x > 0, or the mass up to x >= 0."""

    def __init__(
        self,
        evaluator: Evaluator[Paper],
        name: str,
        laws: Sequence[Law],
        moments: Callable[[Paper, int], list[Number]],
        measure: Callable[[Paper, float, bool], Number],
    ) -> None:
        super().__init__(evaluator, name, laws)
        self._moments, self._measure = moments, measure

    def pdf(self, x: ArrayLike) -> Any:
        return self._at_points("pdf", x, lambda paper, at: self._measure(paper, at, True) if 0 < at < math.inf else 0)

    def _mass_up_to(self, paper: Paper, x: float) -> Number:
        return self._measure(paper, x, False)

    def _moment(self, paper: Paper, order: int) -> Number:
        return self._moments(paper, order + 1)[order]

    def _quantile(self, level: float) -> Value:
        from scipy.optimize import brentq

        if self.cdf(0) >= level:
            return value(0, 0.0)
        high = max(self._evaluator.value("a mean", lambda _: sum(law.mean for law in self._laws)), 1e-300)
        while self.cdf(high) < level:
            high *= 2
        quantile = brentq(lambda x: self.cdf(x) - level, 0, high, xtol=1e-300, rtol=1e-12)
        return value(quantile, 1e-12 + self.cdf(quantile).error * level / (quantile * self.pdf(quantile)))


def raw_moments(series: Series, scale: Number) -> list[Number]:
    """E[X^k] from the terms E[(scale X)^k / k!]."""
    return [term * math.factorial(k) / scale**k for k, term in enumerate(series.terms)]
