"""A number that stands for every high level at once."""

import math
import operator
from collections.abc import Callable
from itertools import zip_longest
from numbers import Real
from typing import Any

_MOST_COMPARISONS = 50_000
_SAMPLE_LEVEL = 1 << 20


class EndlessError(BaseException):
    """A loop up to the level, which would never end. It passes through the handlers of the user's code."""


class Notes:
    """What a function did with a far level. Its answer holds at all levels from `bound` on.

    That is unless it looked the level up in a table, which shows in `hashes`, or `sampled` it.
    """

    def __init__(self) -> None:
        self.bound = 0
        self.hashes = 0
        self.comparisons = 0
        self.sampled = False


class Far:
    """A polynomial in a level that is higher than anything it is compared with.

    Where it cannot stay exact, as under a root or as a divisor, its value at one high level stands in, so that the
    function goes on to its other thresholds. As an index it raises a TypeError.
    """

    __slots__ = ("notes", "terms")

    def __init__(self, notes: Notes, terms: tuple[Any, ...] = (0, 1)) -> None:
        self.notes, self.terms = notes, terms

    @property
    def offset(self) -> int | None:
        """The k for which this is the level plus k."""
        return int(self.terms[0]) if self.terms[1:] == (1,) and self.terms[0] % 1 == 0 else None

    def _like(self, terms: list[Any]) -> Any:
        while len(terms) > 1 and terms[-1] == 0:
            terms.pop()
        return Far(self.notes, tuple(terms)) if len(terms) > 1 else terms[0]

    def __add__(self, other: Any) -> Any:
        return self._like([left + right for left, right in zip_longest(self.terms, _terms(other), fillvalue=0)])

    def __mul__(self, other: Any) -> Any:
        product = [0] * (len(self.terms) + len(_terms(other)) - 1)
        for i, left in enumerate(self.terms):
            for j, right in enumerate(_terms(other)):
                product[i + j] += left * right
        return self._like(product)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1

    def __abs__(self) -> Any:
        return self if self > 0 else -self

    def __sub__(self, other: Any) -> Any:
        return self + other * -1

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def _sample(self) -> Any:
        self.notes.sampled = True
        return sum(term * _SAMPLE_LEVEL**power for power, term in enumerate(self.terms))

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, Far):
            return self._sample() / other._sample()
        return self._like([term / other for term in self.terms])

    def __pow__(self, power: Any) -> Any:
        if type(power) is int and 0 <= power <= 20:
            return math.prod([self] * power)
        return float(self) ** float(power)

    def __float__(self) -> float:
        return float(self._sample())

    def __rtruediv__(self, other: Any) -> Any:
        return other / self._sample()

    def __rpow__(self, other: Any) -> Any:
        return other ** float(self)

    def __floordiv__(self, other: Any) -> Any:
        return self._sample() // other

    def __mod__(self, other: Any) -> Any:
        return self._sample() % other

    def _compare(self, other: Any, relation: Callable[[Any, Any], Any]) -> bool:
        self.notes.comparisons += 1
        if self.notes.comparisons > _MOST_COMPARISONS:
            raise EndlessError
        gap = self - other
        if not isinstance(gap, Far):
            return bool(relation(gap, 0))
        *lower, leading = gap.terms
        if math.isinf(lower[0]):
            return bool(relation(lower[0], 0))
        # Kioustelidis' bound on the positive roots. For a line it is the root, less a factor that is left out.
        roots = [(-term / leading) ** (1 / k) for k, term in enumerate(lower[::-1], 1) if term * leading < 0]
        root = max(roots, default=0.0) * min(len(lower), 2)
        self.notes.bound = max(self.notes.bound, math.floor(root * (1 + 1e-12)) + 1)
        return bool(relation(leading, 0))

    def __lt__(self, other: Any) -> bool:
        return self._compare(other, operator.lt)

    def __le__(self, other: Any) -> bool:
        return self._compare(other, operator.le)

    def __gt__(self, other: Any) -> bool:
        return self._compare(other, operator.gt)

    def __ge__(self, other: Any) -> bool:
        return self._compare(other, operator.ge)

    def __eq__(self, other: object) -> bool:
        return self._compare(other, operator.eq) if isinstance(other, Far | Real) else NotImplemented

    def __bool__(self) -> bool:
        return self != 0

    def __hash__(self) -> int:
        self.notes.hashes += 1
        return hash(self.terms)

    def __repr__(self) -> str:
        self.notes.hashes += 1  # As text, the level could be looked up too.
        return "n"


def _terms(value: Any) -> tuple[Any, ...]:
    if isinstance(value, Far):
        return value.terms
    if isinstance(value, Real):
        return (value,)
    raise TypeError("a far level combines with numbers only")
