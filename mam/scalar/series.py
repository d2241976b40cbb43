"""Infinite sequences of non-negative weights, with arithmetic that cuts nothing off."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mam.arrays import Floats, Ints, filled
from mam.discrete import DiscreteDistribution
from mam.errors import LimitError
from mam.scalar import series_kernels as kernels

MAX_WORK = 3e11
_BATCH_ENTRIES = 1 << 19
_LONG_RECURSION = 8192


class BatchTooWideError(Exception):
    """So many levels are needed that the points should be solved in smaller batches."""


def check_batch(points: int, width: float) -> None:
    """Keep the memory of a batch bounded, whatever its points need, and its time: long recursions are quadratic."""
    if points > 1 and points * width * max(width / _LONG_RECURSION, 1) > _BATCH_ENTRIES:
        raise BatchTooWideError


def check_work(levels: int, band: float) -> None:
    """Refuse a recursion over `levels` levels, each a sum of `band` terms, that would take many minutes."""
    if levels * band > MAX_WORK:
        raise LimitError(
            f"this needs {levels:,} levels of {int(band):,} terms each; the limit is {MAX_WORK:.0e} terms in all. "
            "Ask for a nearer level or a lower threshold."
        )


class Expansion(NamedTuple):
    """The first entries of a series, (rows, length), and the binomial moments of the others, (rows, order + 1).

    rest[:, r] is the sum over j of C(j, r) x[length + j]. At length 0 these are the moments of the whole.
    """

    head: Floats
    rest: Floats


def blank(rows: int, length: int, order: int) -> Expansion:
    return Expansion(np.zeros((rows, length)), np.zeros((rows, order + 1)))


def moved(source: Expansion, offset: Ints, length: int, order: int) -> Expansion:
    """The expansion of x[offset + k], from one that reaches at least `length + offset`."""
    result = blank(len(offset), length, order)
    kernels.move(*source, offset, *result)
    return result


class Series:
    """One sequence x[0], x[1], ... for each of `rows` points, worked out to any length on demand.

    `expand(length, order)` may return more orders than it is asked for. `a * b` is convolution.
    """

    def __init__(self, rows: int, expand: Callable[[int, int], Expansion]) -> None:
        self.rows = rows
        self._expand = expand
        self._latest: dict[bool, Expansion] = {}

    def expand(self, length: int, order: int) -> Expansion:
        known = self._latest.get(length == 0)
        if known is None or known.head.shape[1] != length or known.rest.shape[1] <= order:
            known = self._latest[length == 0] = self._expand(length, order)
        return known

    def cut(self, length: int, order: int) -> Expansion:
        """As `expand`, with exactly the orders asked for."""
        known = self.expand(length, order)
        return known if known.rest.shape[1] == order + 1 else Expansion(known.head, known.rest[:, : order + 1])

    def head(self, length: int) -> Floats:
        return self.expand(length, 0).head

    def total(self) -> Floats:
        return self.expand(0, 0).rest[:, 0]

    def remembered(self) -> "Series":
        """The same, for a series that is dear to work out: every expansion comes from the longest so far."""
        longest = [self.cut(1, 4)]

        def expand(length: int, order: int) -> Expansion:
            known_length, known_order = longest[0].head.shape[1], longest[0].rest.shape[1] - 1
            if length > known_length or order > known_order:
                longest[0] = self.cut(max(length, known_length), max(order, known_order))
            return moved(longest[0], np.zeros(self.rows, np.int64), length, order)

        return Series(self.rows, expand)

    def __add__(self, other: "Series") -> "Series":
        return self._entrywise(other, np.add)

    def __sub__(self, other: "Series") -> "Series":
        """For differences known to be non-negative: what rounding takes below zero becomes zero."""

        def subtract(left: Floats, right: Floats) -> Floats:
            return np.maximum(left - np.where(np.isinf(left), 0.0, right), 0.0)

        return self._entrywise(other, subtract)

    def _entrywise(self, other: "Series", combine: Callable[[Floats, Floats], Floats]) -> "Series":
        return Series(self.rows, lambda *size: Expansion(*map(combine, self.cut(*size), other.cut(*size))))

    def __mul__(self, other: "Series") -> "Series":
        def expand(length: int, order: int) -> Expansion:
            left, right = self.expand(length, order), other.expand(length, order)
            if length * length > MAX_WORK:
                check_work(length, min(kernels.widest(left.head), kernels.widest(right.head)))
            result = blank(self.rows, length, order)
            kernels.convolve(*left, *right, *result)
            return result

        return Series(self.rows, expand)

    def decayed(self, ratio: Floats, gap: Floats) -> "Series":
        """The y with y[k] = x[k] + ratio * y[k - 1], given gap = 1 - ratio to full relative accuracy."""
        ones = np.ones(self.rows)
        return self.renewed(unit(self.rows).shifted(1).scaled(ratio), lambda length: ones, gap)

    def scaled(self, factor: Floats) -> "Series":
        def expand(length: int, order: int) -> Expansion:
            head, rest = self.expand(length, order)
            column = factor[:, None]
            return Expansion(head * column, np.where(column == 0, 0.0, rest) * column)

        return Series(self.rows, expand)

    def shifted(self, steps: Ints | int) -> "Series":
        """x[k - steps]. Negative steps drop the first entries."""

        def expand(length: int, order: int) -> Expansion:
            offset = filled(self.rows, -steps, np.int64)
            dropped = offset.item() if self.rows == 1 else int(offset.max())
            return moved(self.expand(length + max(0, dropped), order), offset, length, order)

        return Series(self.rows, expand)

    def preceded(self, first: Floats | float) -> "Series":
        """`first`, x[0], x[1], ..."""

        def expand(length: int, order: int) -> Expansion:
            result = moved(self.expand(length, order), filled(self.rows, -1, np.int64), length, order)
            (result.head if length else result.rest)[:, 0] += first
            return result

        return Series(self.rows, expand)

    def tails(self) -> "Series":
        """The sum of x[j] over j > k."""

        def expand(length: int, order: int) -> Expansion:
            source = self.expand(length, order + 1)
            head = np.empty_like(source.head)
            if length:
                kernels.tails(*source, head)
            return Expansion(head, source.rest[:, 1:].copy())

        return Series(self.rows, expand)

    def renewed(self, feedback: "Series", diagonal: Callable[[int], Floats], slack: Floats) -> "Series":
        """The y with y = self + feedback * y.

        The caller gives 1 - feedback[0], as a function of the length in use, and slack = 1 - sum(feedback),
        since it can have both without subtracting.
        """

        def expand(length: int, order: int) -> Expansion:
            weights = feedback.expand(length, order)
            if length * length > MAX_WORK:
                check_work(length, kernels.widest(weights.head))
            pivot = np.ascontiguousarray(diagonal(length)) if length else slack
            result = blank(self.rows, length, order)
            kernels.renew(*self.expand(length, order), *weights, pivot, slack, *result)
            return result

        return Series(self.rows, expand)

    def compounded(self, extra: "Series") -> "Series":
        """The law of a sum of terms, each 1 + `extra`, whose count has this law."""

        def expand(length: int, order: int) -> Expansion:
            counts, sizes = self.expand(length, order), Expansion(*map(np.ascontiguousarray, extra.cut(length, order)))
            if length**3 > MAX_WORK:
                terms, band = kernels.widest(counts.head), kernels.widest(sizes.head)
                check_work(length, terms * min(band, 1 + (terms + band) * band * 8 / length))
            result = blank(self.rows, length, order)
            kernels.compound(*counts, *sizes, *result)
            return result

        return Series(self.rows, expand)

    def mixed(self, places: Ints, other: "Series", other_places: Ints, terms: int) -> "Series":
        """Each series is made of runs of `terms` rows. Row i is the sum of the convolutions, term by term, of the runs
        places[i] and other_places[i]. The terms of `other` may have either sign."""

        def expand(length: int, order: int) -> Expansion:
            check_batch(len(places), max(self.rows, other.rows) * (length + order + 1) / len(places) / 4)
            left, right = self.expand(length, order), other.expand(length, order)
            head, rest = blank(len(places), length, order)
            kernels.mix(*left, places, *right, other_places, terms, head, rest)
            return Expansion(np.maximum(head, 0.0), np.where(np.isfinite(rest), np.maximum(rest, 0.0), np.inf))

        return Series(len(places), expand)


class Repeated(Series):
    """The rows of `distinct` at `places`. A grid repeats most rows many times, and they are worked out once."""

    def __init__(self, distinct: Series, places: Ints) -> None:
        self._distinct, self._places = distinct, places
        super().__init__(
            len(places), lambda *size: Expansion(*(part.take(places, axis=0) for part in distinct.expand(*size)))
        )

    def __mul__(self, other: Series) -> Series:
        if isinstance(other, Repeated) and np.array_equal(self._places, other._places):
            return Repeated(self._distinct * other._distinct, self._places)
        return super().__mul__(other)

    def tails(self) -> Series:
        return Repeated(self._distinct.tails(), self._places)


def finite(values: Floats) -> Series:
    """The rows of `values`, then zeros."""
    rows, width = values.shape

    def expand(length: int, order: int) -> Expansion:
        source = blank(rows, max(width, length), order)
        source.head[:, :width] = values
        return source if length >= width else moved(source, np.zeros(rows, dtype=np.int64), length, order)

    return Series(rows, expand)


def unit(rows: int) -> Series:
    """1, 0, 0, ..."""

    def expand(length: int, order: int) -> Expansion:
        result = blank(rows, length, order)
        (result.head if length else result.rest)[:, 0] = 1.0
        return result

    return Series(rows, expand)


class SeriesDistribution(DiscreteDistribution):
    """A series scaled to sum to 1. With `single`, its one row answers without a leading axis."""

    def __init__(self, weights: Series, single: bool) -> None:
        self._weights = weights
        self._rows = 0 if single else slice(None)

    def _table(self, length: int) -> tuple[Floats, Floats]:
        check_batch(self._weights.rows, length)
        head, rest = self._weights.expand(length, 0)
        tails = np.empty_like(head)
        kernels.tails(head, rest, tails)
        scale = 1 / self._weights.total()[:, None]
        tails *= scale
        return (head * scale)[self._rows], tails[self._rows]

    def _binomial_moments(self, order: int) -> Floats:
        moments = self._weights.cut(0, order).rest
        return (moments / moments[:, :1])[self._rows]

    def _split(self, length: int) -> tuple[Floats, Floats]:
        check_batch(self._weights.rows, length)
        head, rest = self._weights.cut(length, 2)
        total = head.sum(axis=1, keepdims=True) + rest[:, :1]
        return (head / total)[self._rows], (rest / total)[self._rows]
