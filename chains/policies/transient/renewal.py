"""The Laplace transform of the state at a time, from the chain embedded where timers start and end."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import zgbsv

from chains.distributions import Distribution
from chains.distributions.count_kernels import poisson_table
from chains.distributions.transforms import count_band, count_transforms, finishing_transforms, transform_work
from chains.policies.transient.states import Clock, States
from mam.arrays import Floats, Ints
from mam.errors import LimitError
from mam.linalg.sparse import Sparse
from mam.transforms.line import Complexes, Line

MAX_ENTRIES = 15_000_000
_MAX_TICKS = 20_000
_BATCH_ENTRIES = 1 << 21


class Running(NamedTuple):
    """The moves under a timer, as the `step` at each tick of a Poisson clock; and the `firing` when it ends."""

    time: Distribution
    members: Ints
    pace: float
    step: Sparse
    firing: Sparse

    @classmethod
    def of(cls, states: States, clock: Clock) -> "Running":
        inside = np.isin(np.arange(states.size), clock.members) * 1.0
        rates = scipy.sparse.diags_array(inside) @ states.rates
        leaving, lost = rates.sum(axis=1), states.size - 1
        pace = float(leaving.max()) or 1 / clock.time.mean
        step = (rates + scipy.sparse.diags_array(pace - leaving)).tocsr() / pace
        step.eliminate_zeros()
        firing = clock.firing + scipy.sparse.csr_array(([1.0], ([lost], [lost])), shape=step.shape)
        return cls(clock.time, clock.members, pace, step, firing)

    def ticks(self, spans: Floats) -> Floats:
        """The probabilities of 0, 1, 2, ... ticks within each of these times."""
        most = self.pace * spans.max(initial=0.0)
        chances = np.empty((len(spans), int(most + 10 * math.sqrt(most) + 16)))
        poisson_table(0, np.maximum(self.pace * spans, 1e-300), chances)
        return chances


class Renewal:
    """Holds for lines whose damping is `damping` or more. `entered` are the states in which a source may start."""

    def __init__(self, states: States, entered: Ints, damping: float) -> None:
        self._size = states.size
        self._timers = [Running.of(states, clock) for clock in states.clocks]
        self._free = states.free
        moves = states.rates[self._free].tocoo()
        self._leaving, self._kinds = np.unique(moves.sum(axis=1), return_inverse=True)
        fired = [clock.firing.indices for clock in states.clocks]
        self._fresh = np.unique(np.concatenate([entered, self._free, moves.col, *fired]))
        # An entry of the embedded kernel is a weight times one of a few transforms: (from, to, which, weight).
        self._entries = [(self._free[moves.row], moves.col, self._kinds[moves.row], moves.data)]
        self._ticks: list[tuple[int, bool]] = []
        self._count = 0
        for timer in self._timers:
            self._ticks.append(self._add_entries(timer, damping))
        self._lay_out(*(np.concatenate(part) for part in zip(*self._entries, strict=True)))
        del self._entries

    def _add_entries(self, timer: Running, damping: float) -> tuple[int, bool]:
        """The number of ticks that matter, and whether later ones are put with the last as they change nothing."""
        rows, first = np.intersect1d(self._fresh, timer.members), len(self._leaving) + sum(n for n, _ in self._ticks)
        band = count_band(timer.time, timer.pace, damping, 1e-19, _MAX_TICKS)
        power = scipy.sparse.eye_array(self._size, format="csr")[rows]
        for tick in range(band):
            fired = (power @ timer.firing).tocoo()
            self._entries.append((rows[fired.row], fired.col, np.full(fired.nnz, first + tick), fired.data))
            self._count += fired.nnz
            _check_entries(self._count)
            power, before = power @ timer.step, power
            power.data[power.data < 1e-25] = 0.0
            power.eliminate_zeros()
            if np.abs((power - before).data).max(initial=0.0) < 1e-17:
                return tick + 1, True
        if band == _MAX_TICKS:
            raise LimitError(
                f"more than {_MAX_TICKS:,} events may fall within one {timer.time!r:.80}; that is the limit."
            )
        return band, False

    def _lay_out(self, sources: Any, targets: Any, which: Any, weights: Floats) -> None:
        """The equations as LAPACK's band matrix, in the order that has the narrower band below the diagonal."""
        places = np.zeros(self._size, dtype=np.int64)
        places[self._fresh] = np.arange(len(self._fresh))
        rises = places[targets] - places[sources]
        if rises.max(initial=0) > -rises.min(initial=0):
            self._fresh, places, rises = self._fresh[::-1], len(self._fresh) - 1 - places, -rises
        self._below, self._above = int(rises.max(initial=0)), int(-rises.min(initial=0))
        height = 2 * self._below + self._above + 1
        _check_entries(height * len(self._fresh) // 2)
        self._slots, rows = np.unique(places[sources] * height + self._below + self._above + rises, return_inverse=True)
        shape = len(self._slots), len(self._leaving) + sum(ticks for ticks, _ in self._ticks)
        every = scipy.sparse.csr_array((-weights, (rows, which)), shape=shape)
        # Most levels repeat the same entries. Rows that agree on a generic vector are worked out once.
        marks = every @ np.exp(1j * np.arange(shape[1]) ** 1.5)
        _, firsts, self._copies = np.unique(marks, return_index=True, return_inverse=True)
        self._weights = every[firsts]
        counting = sum(transform_work(t.time, n) for t, (n, _) in zip(self._timers, self._ticks, strict=True))
        self.work = 2e4 + height * len(self._fresh) * (10 + self._below) + 5 * self._weights.nnz + counting

    @property
    def size(self) -> int:
        return len(self._fresh)

    def transform(self, line: Line, sources: Complexes) -> Complexes:
        """That of the probability of each state, (states, points), given that of the entries into each."""
        waits = 1 / (self._leaving[:, None] + line.points)
        ends, stays = [waits], []
        for timer, (ticks, lumped) in zip(self._timers, self._ticks, strict=True):
            counts = count_transforms(timer.time, timer.pace, ticks, line)[0]
            staying = finishing_transforms(counts, timer.pace, line) / timer.pace
            if lumped:
                for part, whole in zip((counts, staying), count_transforms(timer.time, 0.0, 1, line), strict=True):
                    part[-1] = whole[0] - part[:-1].sum(axis=0)
            ends.append(counts)
            stays.append(staying)
        entries = self._entries_into(np.vstack(ends), sources)
        present = np.zeros_like(entries)
        present[self._free] = entries[self._free] * waits[self._kinds]
        for timer, staying in zip(self._timers, stays, strict=True):
            places = np.append(timer.members, self._size - 1)
            started, step = entries[places], timer.step[places][:, places].T.tocsr()
            started[-1] = 0.0
            step = step.toarray() if 10 * step.nnz > len(places) ** 2 else step
            total = np.zeros_like(started)
            for weight in staying[::-1]:
                total = (step @ total.view(float)).view(complex)
                total += started * weight
            present[places] += total
        return present

    def _entries_into(self, ends: Complexes, sources: Complexes) -> Complexes:
        entries, below, above = np.zeros_like(sources, order="C"), self._below, self._above
        band = np.empty((self.size, 2 * below + above + 1), dtype=complex)
        width = max(_BATCH_ENTRIES // 4 // self._weights.shape[0], 1)
        for first in range(0, ends.shape[1], width):
            kernels = (self._weights @ np.ascontiguousarray(ends[:, first : first + width]).view(float)).view(complex)
            for point, kernel in enumerate(kernels.T.copy(), first):
                band.fill(0.0)
                band.reshape(-1)[self._slots] = kernel[self._copies]
                band[:, below + above] += 1.0
                _, _, solution, singular = zgbsv(below, above, band.T, sources[self._fresh, point], overwrite_ab=True)
                entries[self._fresh, point] = np.nan if singular else solution
        return entries


def _check_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise LimitError(
            f"the chain for this horizon has more than {MAX_ENTRIES:,} entries, which is the limit. "
            "Ask for an earlier time or a larger tol, or fit phase-type times."
        )
