"""The symbolic level: a number that stands for every high level at once."""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from itertools import zip_longest
from numbers import Integral, Real
from typing import Any

_MOST_COMPARISONS = 50_000
_HIGHEST_POWER = 20
SAMPLE_LEVELS = 1 << 20, 3_141_593


class EndlessError(BaseException):
    """A loop up to the level, which would never end. It passes through the handlers of the user's code."""


class Notes:
    """What a function did with the symbol. Its answer holds at all levels from the highest of the `thresholds` on.

    That is unless it looked the level up in a table, which shows in `hashes`, or `sampled` it.
    """

    def __init__(self, sample_level: int = SAMPLE_LEVELS[0]) -> None:
        self.sample_level = sample_level
        self.sampled = False
        self.thresholds: set[int] = set()
        self.begin_call()

    def begin_call(self) -> None:
        self.hashes = 0
        self.comparisons = 0
        self.latest: set[int] = set()  # The thresholds that this call has added.

    def sign_of(self, gap: "SymbolicLevel") -> Any:
        """A number with the sign that the difference of two compared numbers has at high levels."""
        threshold = gap.past_roots()
        if threshold not in self.thresholds:
            self.thresholds.add(threshold)
            self.latest.add(threshold)
        # Numbers that come from the sample level make sense only beside that level.
        return gap.sample() if self.sampled else gap.terms[-1]


class LocalNotes(Notes):
    """The symbol stands for the levels around the sample level instead. The answer holds from `low` to `high`."""

    def __init__(self, sample_level: int) -> None:
        super().__init__(sample_level)
        self.low = 0.0
        self.high = math.inf

    def sign_of(self, gap: "SymbolicLevel") -> Any:
        if len(gap.terms) > 2:
            return gap.sample()
        constant, slope = gap.terms
        root = -constant / slope
        # A whole level is left on each side, for the rounding of the root.
        if root >= self.sample_level:
            self.high = min(self.high, root - 1)
        else:
            self.low = max(self.low, root + 1)
        return constant + slope * self.sample_level


class SymbolicLevel:
    """A polynomial in a level that is higher than anything it is compared with.

    Where it cannot stay exact, as under a root or as a divisor, its value at one high level stands in, so that the
    function goes on to its other thresholds. As an index it raises a TypeError. If its `terms` are fractions, its
    arithmetic is exact.
    """

    __slots__ = ("notes", "terms")

    def __init__(self, notes: Notes, terms: tuple[Any, ...] = (0, 1)) -> None:
        self.notes = notes
        self.terms = terms

    @property
    def offset(self) -> int | None:
        """The k for which this is the level plus k."""
        return int(self.terms[0]) if self.terms[1:] == (1,) and self.terms[0] % 1 == 0 else None

    def _like(self, terms: list[Any]) -> Any:
        while len(terms) > 1 and terms[-1] == 0:
            terms.pop()
        return SymbolicLevel(self.notes, tuple(terms)) if len(terms) > 1 else terms[0]

    def _terms_of(self, value: Any) -> tuple[Any, ...]:
        if isinstance(value, SymbolicLevel):
            return value.terms
        if not isinstance(value, Real):
            raise TypeError("a symbolic level combines with numbers only")
        if type(self.terms[-1]) is Fraction and not isinstance(value, Fraction) and math.isfinite(value):
            return (Fraction(int(value) if isinstance(value, Integral) else float(value)),)
        return (value,)

    def _is_plain(self, other: Any) -> bool:
        """Most rules only add plain numbers to the level and compare it with them, so that case is made quick."""
        return type(other) in (int, float) and type(self.terms[-1]) is not Fraction

    def __add__(self, other: Any) -> Any:
        if self._is_plain(other):
            return SymbolicLevel(self.notes, (self.terms[0] + other, *self.terms[1:]))
        pairs = zip_longest(self.terms, self._terms_of(other), fillvalue=0)
        return self._like([left + right for left, right in pairs])

    def __mul__(self, other: Any) -> Any:
        factors = self._terms_of(other)
        product = [0] * (len(self.terms) + len(factors) - 1)
        for i, left in enumerate(self.terms):
            for j, right in enumerate(factors):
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

    def sample(self) -> Any:
        self.notes.sampled = True
        return sum(term * self.notes.sample_level**power for power, term in enumerate(self.terms))

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, SymbolicLevel):
            return self.sample() / other.sample()
        return self._like([term / self._terms_of(other)[0] for term in self.terms])

    def __pow__(self, power: Any) -> Any:
        if isinstance(power, Integral | float) and power in range(_HIGHEST_POWER + 1):
            return math.prod([self] * int(power))
        return float(self) ** float(power)

    def __float__(self) -> float:
        return float(self.sample())

    def __rtruediv__(self, other: Any) -> Any:
        return other / self.sample()

    def __rpow__(self, other: Any) -> Any:
        return other ** float(self)

    def __floordiv__(self, other: Any) -> Any:
        return self.sample() // other

    def __mod__(self, other: Any) -> Any:
        return self.sample() % other

    def _compare(self, other: Any, relation: Callable[[Any, Any], Any]) -> bool:
        self.notes.comparisons += 1
        if self.notes.comparisons > _MOST_COMPARISONS:
            raise EndlessError
        gap = self - other
        if not isinstance(gap, SymbolicLevel):
            return bool(relation(gap, 0))
        if abs(gap.terms[0]) == math.inf:
            return bool(relation(gap.terms[0], 0))
        return bool(relation(self.notes.sign_of(gap), 0))

    def past_roots(self) -> int:
        """A level from which neither this nor any derivative changes its sign, by Kioustelidis' bound on the positive
        roots. For a line it is just past the root."""
        *lower, leading = self.terms
        if len(lower) == 1:
            return math.floor(max(float(-lower[0] / leading), 0.0) * (1 + 1e-12)) + 1
        roots = [(-term / leading) ** (1 / k) for k, term in enumerate(lower[::-1], 1) if term * leading < 0]
        return math.floor(float(max(roots, default=0.0)) * 2 * (1 + 1e-12)) + 1

    def __lt__(self, other: Any) -> bool:
        return self._compare(other, operator.lt)

    def __le__(self, other: Any) -> bool:
        return self._compare(other, operator.le)

    def __gt__(self, other: Any) -> bool:
        return self._compare(other, operator.gt)

    def __ge__(self, other: Any) -> bool:
        return self._compare(other, operator.ge)

    def __eq__(self, other: object) -> bool:
        return self._compare(other, operator.eq) if isinstance(other, (int, SymbolicLevel, Real)) else NotImplemented

    def __bool__(self) -> bool:
        return self != 0

    def __hash__(self) -> int:
        self.notes.hashes += 1
        return hash(self.terms)

    def __repr__(self) -> str:
        self.notes.hashes += 1  # As text, the level could be looked up too.
        return "n"
