"""The atoms of a time: its paths that consist only of whole timers without a density, followed period by period."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaln, xlogy

from mam.arrays import Bools, Floats, Ints
from mam.lattices import coinciding, common_step
from mam.regenerative.process import copies
from mam.regenerative.timer import TransientTimer
from mam.transforms.atoms import Atoms

ARRIVED, NOWHERE = -1, -2  # The places of a path that has ended: as it should, and otherwise.
LEAST_PATH = 1e-15
FINEST = 1e-5  # The least step of a lattice, beside the longest time.

_MOST_PATHS, _MOST_PERIODS, _MOST_ATOMS = 3_000_000, 100_000, 200_000


class Firings(NamedTuple):
    """Whole periods: from a `row` to a `column`, with the `length` of the timer, and the `chance` of all that."""

    row: Ints
    column: Ints
    length: Floats
    chance: Floats


def chances_by_length(timer: TransientTimer, rate: float, steps: Ints, lumped: Bools) -> Floats:
    """(steps, atoms): that the timer has this length and fires after so many steps; or where `lumped`, after as many or
    more."""
    assert timer.atoms is not None
    means, counts = rate * timer.atoms[0], steps[:, None]
    chances = np.exp(xlogy(counts, means) - means - gammaln(counts + 1))
    chances[lumped] = np.where(counts[lumped] > 0, gammainc(np.maximum(counts[lumped], 1), means), 1.0)
    return np.asarray(chances * timer.atoms[1])


class Paths:
    """A path has a time, a place and a probability. Of very many, the smaller are left out; none is made up.

    `row_of` gives the row of the firings from each place, and `moved` the place to which a column leads from a place.
    """

    def __init__(self, firings: Firings, row_of: Callable[[Ints], Ints], moved: Callable[[Ints, Ints], Ints]) -> None:
        # Within a row they are ordered by a key that rises as their probability falls.
        likely = np.flatnonzero(firings.chance > LEAST_PATH)
        keys = _key(firings.row[likely], firings.chance[likely])
        order = np.argsort(keys)
        self._keys = keys[order]
        self._firings = Firings._make(column[likely[order]] for column in firings)
        self._step = common_step(np.unique(self._firings.length), FINEST * self._firings.length.max(initial=0.0))
        self._row_of = row_of
        self._moved = moved

    def atoms(
        self, places: Ints, masses: Floats, reach: float = math.inf, least: float = 0.0, room: float = math.inf
    ) -> Atoms:
        """From these places at time 0, up to the time `reach`, by `room` paths in all.

        Once any are left out, those below `least` may be too.
        """
        times: Floats = np.zeros(len(places))
        missed = 0.0
        found = [(times[:0], masses[:0])]
        for _ in range(_MOST_PERIODS):
            arrived = places == ARRIVED
            found.append((times[arrived], masses[arrived]))
            going = places >= 0
            times, places, masses = times[going], places[going], masses[going]
            if not len(times) or room <= 0 or (missed and masses.max() < least):
                break
            rows = self._row_of(places)
            firsts, floor = np.searchsorted(self._keys, rows), LEAST_PATH
            while (counts := np.searchsorted(self._keys, _key(rows, floor / masses)) - firsts).sum() > _MOST_PATHS:
                floor *= 2
                missed = max(missed, 4 * floor)
            paths, ranks = copies(counts)
            firings = firsts[paths] + ranks
            times, masses = times[paths] + self._firings.length[firings], masses[paths] * self._firings.chance[firings]
            times, places, masses = self._merged(
                times, self._moved(self._firings.column[firings], places[paths]), masses
            )
            places[times > reach] = NOWHERE
            room -= len(paths) + 1000
        ends, weights = map(np.concatenate, zip(*found, strict=True))
        ends, _, weights = self._merged(ends, np.zeros(len(ends), np.int64), weights)
        floor = np.sort(weights)[-_MOST_ATOMS] if len(weights) > _MOST_ATOMS else 0.0
        missed = max(missed, floor, float(masses.max(initial=0.0)))
        return Atoms(ends[weights > floor], weights[weights > floor], missed)

    def _merged(self, times: Floats, places: Ints, masses: Floats) -> tuple[Floats, Ints, Floats]:
        """Paths that differ only by rounding become one. On a lattice that needs no sorting."""
        if len(times) < 2:
            return times, places, masses
        cells = int(times.max() / self._step) + 2 if self._step else 0
        if cells and (np.ptp(places) + 1) * float(cells) < 8 * len(places):
            groups = (places - places.min()) * cells + np.rint(times / self._step).astype(np.int64)
            totals = np.bincount(groups, masses).astype(float)
            members = np.zeros(len(totals), np.int64)
            members[groups] = np.arange(len(groups))
            members, totals = members[totals > 0], totals[totals > 0]
        else:
            members, totals = coinciding(times, places, masses)
        return times[members], places[members], totals


def _key(rows: Ints, chances: Floats) -> Floats:
    return np.asarray(rows + 0.1 + np.log(chances.clip(LEAST_PATH / 2, 2.0)) / math.log(LEAST_PATH) / 2)
