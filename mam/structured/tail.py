"""The stationary vector on the repeating levels, by Ramaswami's recursion; for one climb that is a power of R."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from mam.arrays import TINY, Floats, Ints
from mam.discrete import MAX_LEVELS, binomials
from mam.errors import LimitError
from mam.renewal import Recursion, moments_from_flows, vector_product
from mam.structured.ladder import Ladder

_CHUNK_BITS = 12
_CHUNK = 1 << _CHUNK_BITS
_MOST_KEPT = 1 << 24
_MOST_LEAP_ENTRIES = 1 << 27


def doubled_leap(step: Floats, passed: Floats, above: Floats) -> tuple[Floats, Floats]:
    """Of a matrix that moves a window up, and the mass of the levels that it passes: the same for twice the distance.

    Squaring doubles the error in the decay rate each time. Scaling the rows so that none of the mass `above` the
    window is lost removes it. The masses are columns.
    """
    step, passed = step @ step, passed + step @ passed
    step *= np.divide(above - passed, step @ above, out=np.ones(above.shape), where=passed < above / 2)
    step[step < TINY] = 0.0
    return step, passed


class Tail:
    """The repeating levels, counted from 0, given the `inflow` from the boundary to each of the first few."""

    def __init__(self, ladder: Ladder, inflow: Floats) -> None:
        self._ladder, self._inflow, self.size = ladder, inflow, inflow.shape[1]
        self._seeds = inflow @ ladder.times
        self._recursion = Recursion(ladder.climbs, ladder.times)
        self._width = self._recursion.width
        self._kept = np.empty((0, self.size))
        self._leaps: list[tuple[Floats, Floats]] = []

    @cached_property
    def _above(self) -> Floats:
        """What lies above the last level of a window, per unit of each entry."""
        return np.asarray(self._ladder.climbs[::-1] @ self._ladder.total.sum(axis=1)).cumsum(axis=0).ravel()

    @cached_property
    def _inflow_mass(self) -> Floats:
        """What the inflow from each level on adds to all levels."""
        return np.append((self._inflow @ self._ladder.total.sum(axis=1))[::-1].cumsum()[::-1], 0.0)

    def _run(self, window: Floats, first: int, count: int) -> tuple[Floats, Floats]:
        """The vectors of `count` levels from `first` on, given the window before them; and the window at their end."""
        levels = np.zeros(self._width + count * self.size)
        seeds = self._seeds[first : first + count].ravel()
        levels[: self._width], levels[self._width : self._width + len(seeds)] = window, seeds
        self._recursion.advance(levels[None], self._width)
        return levels[self._width :].reshape(count, self.size), levels[-self._width :]

    def _leap(self, bit: int) -> tuple[Floats, Floats]:
        """The matrix that moves a window up 2 ** bit levels, and the mass of the levels that it passes."""
        if not self._leaps:
            step = np.eye(self._width, k=-self.size)
            step[:, -self.size :] = self._recursion.factors.T
            self._leaps = [(step, self._recursion.factors.sum(axis=0))]
        while len(self._leaps) <= bit:
            leaps = self._leaps
            step, passed = doubled_leap(leaps[-1][0], leaps[-1][1][:, None], self._above[:, None])
            self._leaps = [*leaps, (step, passed[:, 0])]
        return self._leaps[bit]

    def _chunks(self, length: int) -> Iterator[tuple[Floats, Floats]]:
        """The results of `_run` for the first `length` levels, piece by piece."""
        window = np.zeros(self._width)
        leaping = self._width**2 <= 8 * length * self.size and self._can_leap(_CHUNK)
        for first in range(0, length, _CHUNK):
            vectors, end = self._run(window, first, min(_CHUNK, length - first))
            yield vectors, end
            # A leap carries less rounding error into the next piece than the steps do.
            window = window @ self._leap(_CHUNK_BITS)[0] if leaping and first >= len(self._seeds) else end

    def _can_leap(self, distance: int) -> bool:
        return bool(self._width**2 * distance.bit_length() <= _MOST_LEAP_ENTRIES)

    @cached_property
    def _seeded(self) -> tuple[Any, Floats]:
        """The mass of the levels that the boundary feeds, and the window at their end."""
        vectors, window = self._run(np.zeros(self._width), 0, len(self._seeds))
        return vectors.sum(), window

    def prefers_leaps(self, level: int) -> bool:
        """Whether `level` is reached sooner by squaring than by steps, whose arithmetic runs some ten times slower."""
        distance = level - len(self._seeds)
        cheaper = 10 * distance * self.size > self._width**2 * distance.bit_length()
        return distance > _CHUNK and cheaper and self._can_leap(distance)

    def at(self, level: int) -> tuple[Floats, float, float]:
        """The vector of one level, the mass up to and on it, and the mass above it."""
        if self.prefers_leaps(level):
            (below, window), distance = self._seeded, level + 1 - len(self._seeds)
            for bit in range(distance.bit_length()):
                if distance >> bit & 1:
                    step, passed = self._leap(bit)
                    below, window = below + window @ passed, window @ step
        else:
            below = 0.0
            for count, (vectors, window) in enumerate(self._chunks(level + 1), 1):
                below += vectors.sum()
                if count * _CHUNK >= len(self._seeds) and not window.any():
                    break
                if count * _CHUNK > MAX_LEVELS:
                    raise LimitError(f"with so many blocks and phases, levels are listed only up to {MAX_LEVELS:,}.")
        return window[-self.size :], float(below), self._mass_above(window, level)

    def _mass_above(self, window: Floats, level: int) -> float:
        return float(window @ self._above + self._inflow_mass[min(level + 1, len(self._seeds))])

    def vectors(self, levels: Ints) -> Floats:
        """A row for each of the levels."""
        near = levels < max(min(_MOST_KEPT // self.size, 64 * len(levels) + len(self._seeds)), _CHUNK, len(self._kept))
        if (length := int(levels.max(initial=-1, where=near)) + 1) > len(self._kept):
            self._kept = np.concatenate([vectors for vectors, _ in self._chunks(max(length, 2 * len(self._kept)))])
        result = self._kept.take(levels, axis=0, mode="clip") if length else np.empty((len(levels), self.size))
        for place in (~near).nonzero()[0]:
            result[place] = self.at(int(levels[place]))[0]
        return result

    def masses(self, length: int) -> tuple[Floats, float]:
        """The mass of each of the first `length` levels, and of all the rest."""
        pieces, window = [np.empty(0)], np.zeros(self._width)
        for vectors, window in self._chunks(length):  # noqa: B007  # The last window is used below.
            pieces.append(vectors.sum(axis=1))
        return np.concatenate(pieces), self._mass_above(window, length - 1)

    def moments(self, order: int, first: int) -> Floats:
        """Row r is the sum of C(k, r) times the vector of level k, if the first repeating level is called `first`."""
        climbs = self._ladder.climbs
        with np.errstate(over="ignore", invalid="ignore"):
            heights = np.array(list(binomials(np.arange(1.0, len(climbs) + 1), order)))
            spans = (heights @ climbs.reshape(len(climbs), -1)).reshape(-1, self.size, self.size)
            levels = first + np.arange(float(len(self._inflow)))
            flows = np.array([vector_product(weights, self._inflow) for weights in binomials(levels, order)])
        return moments_from_flows(flows, spans, self._ladder.total)
