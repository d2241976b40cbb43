"""The Laplace transform of the state at a time, from the Markov renewal equations.

With Omega(s) and Psi(s) the transforms of a period's end and of its course, the rate x(s) at which periods start in
each regeneration state, and the probabilities p(s), are

    x = sources + x (Omega(s) Delta + Psi(s) Q-bar),    p = x Psi(s).

Under a timer, Omega(s) and Psi(s) are sums over k of a scalar transform times P^k. Without one, Psi(s) is
1 / (s + the rate of leaving).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import zgbsv

from mam.arrays import Floats, Ints
from mam.errors import LimitError
from mam.regenerative.transient.enclosure import Enclosure, Subordinated
from mam.regenerative.weights import FIRES, LASTS, Weights
from mam.transforms.counts import count_band
from mam.transforms.line import Complexes, Line

MAX_ENTRIES = 15_000_000
_MAX_STEPS = 20_000
_BATCH_ENTRIES = 1 << 19


class _Entries(NamedTuple):
    """Entries of the kernel. Each is a weight times one of a few scalar transforms."""

    source: Ints
    target: Ints
    transform: Ints
    weight: Floats


class _Steps(NamedTuple):
    """How many steps of a chain matter, and whether later ones are put with the last, as they change nothing."""

    chain: Subordinated
    number: int
    lumped: bool

    def transforms(self, line: Line) -> tuple[Complexes, Complexes]:
        """The weights of P^k in Omega(s) and in Psi(s), (steps, points)."""
        table = Weights(self.chain.timer, self.chain.rate).listed(line, self.number, self.lumped)
        return table[:, FIRES], table[:, LASTS]


class MarkovRenewal:
    """Holds for lines whose damping is `damping` or more. `entered` are the states in which a source may lie.

    `work` is the number of multiplications for each point of a line.
    """

    def __init__(self, enclosure: Enclosure, entered: Ints, damping: float) -> None:
        self._enclosure = enclosure
        free = enclosure.free
        self._states = np.unique(np.concatenate([entered, free, enclosure.process.regeneration_states]))
        self._leaving, self._by_leaving = np.unique(enclosure.process.leaving[0, free], return_inverse=True)
        moves = enclosure.regenerating[free].tocoo()
        self._entries = [_Entries(free[moves.row], moves.col, self._by_leaving[moves.row], moves.data)]
        self._entry_count = 0
        # The scalar transforms: one for each rate of leaving; then, for each timer and step, two.
        self._transforms = len(self._leaving)
        self._steps = [self._add_entries(chain, damping) for chain in enclosure.subordinated]
        self._lay_out(_Entries._make(map(np.concatenate, zip(*self._entries, strict=True))))
        self._entries.clear()

    @property
    def size(self) -> int:
        return len(self._states)

    def _add_entries(self, chain: Subordinated, damping: float) -> _Steps:
        rows = np.intersect1d(self._states, chain.members)
        band = count_band(chain.timer.counts(np.array([chain.rate])), chain.rate, damping, 1e-19, _MAX_STEPS)
        power = scipy.sparse.eye_array(self._enclosure.size, format="csr")[rows]
        for step in range(band):
            for ending in (chain.firing, chain.preempting):
                if ending.nnz:
                    ends = (power @ ending).tocoo()
                    self._entries.append(
                        _Entries(rows[ends.row], ends.col, np.full(ends.nnz, self._transforms), ends.data)
                    )
                    self._entry_count += ends.nnz
                self._transforms += 1
            _check_entries(self._entry_count)
            power, before = power @ chain.step, power
            power.data[power.data < 1e-25] = 0.0
            power.eliminate_zeros()
            if np.abs((power - before).data).max(initial=0.0) < 1e-17:
                return _Steps(chain, step + 1, lumped=True)
        if band == _MAX_STEPS:
            raise LimitError(
                f"more than {_MAX_STEPS:,} events may fall within one {chain.timer!r:.80}; that is the limit."
            )
        return _Steps(chain, band, lumped=False)

    def _lay_out(self, entries: _Entries) -> None:
        """The equations as LAPACK's band matrix, in the order that has the narrower band below the diagonal."""
        places = np.zeros(self._enclosure.size, dtype=np.int64)
        places[self._states] = np.arange(self.size)
        rises = places[entries.target] - places[entries.source]
        if rises.max(initial=0) > -rises.min(initial=0):
            self._states = self._states[::-1]
            places = self.size - 1 - places
            rises = -rises
        self._below = int(rises.max(initial=0))
        self._above = int(-rises.min(initial=0))
        height = 2 * self._below + self._above + 1
        _check_entries(height * self.size // 2)
        slots = places[entries.source] * height + self._below + self._above + rises
        self._slots, rows = np.unique(slots, return_inverse=True)
        by_slot = scipy.sparse.csr_array(
            (-entries.weight, (rows, entries.transform)), (len(self._slots), self._transforms)
        )
        # Most levels repeat the same entries. Rows that agree on a generic vector are worked out once.
        marks = by_slot @ np.exp(1j * np.arange(self._transforms) ** 1.5)
        _, firsts, self._copies = np.unique(marks, return_index=True, return_inverse=True)
        self._weights = by_slot[firsts]
        counting = sum(steps.chain.timer.transform_work(steps.number) for steps in self._steps)
        self.work = 2e4 + height * self.size * (10 + self._below) + 5 * self._weights.nnz + counting

    def transform(self, line: Line, sources: Complexes, elsewhere: Complexes | None = None) -> Complexes:
        """p(s), (states, points). The periods that start `elsewhere` count only once they have been preempted."""
        free = self._enclosure.free
        waits = 1 / (self._leaving[:, None] + line.points)
        by_timer = [steps.transforms(line) for steps in self._steps]
        scalars = np.vstack([waits, *(np.stack(pair, axis=1).reshape(-1, line.size) for pair in by_timer)])
        staying = [each for _, each in by_timer]
        if elsewhere is not None:
            sources = sources + self._enclosure.regenerating.T @ self._under_timers(elsewhere, staying)
        starts = self._starts(scalars, sources)
        present = self._under_timers(starts, staying)
        present[free] += starts[free] * waits[self._by_leaving]
        return present

    def _under_timers(self, starts: Complexes, staying: list[Complexes]) -> Complexes:
        """starts Psi(s) for the states with a timer, by Horner's rule."""
        present = np.zeros_like(starts)
        for (chain, _, _), weights in zip(self._steps, staying, strict=True):
            places = np.append(chain.members, self._enclosure.ends)
            started = starts[places]
            started[-2:] = 0.0
            step = chain.step[places][:, places].T.tocsr()
            if 10 * step.nnz > len(places) ** 2:
                step = step.toarray()
            total = np.zeros_like(started)
            for weight in weights[::-1]:
                total = (step @ total.view(float)).view(complex)
                total += started * weight
            present[places] += total
        return present

    def _starts(self, scalars: Complexes, sources: Complexes) -> Complexes:
        """x(s), point by point."""
        below, above = self._below, self._above
        starts = np.zeros_like(sources, order="C")
        band = np.empty((self.size, 2 * below + above + 1), dtype=complex)
        width = max(_BATCH_ENTRIES // max(self._weights.shape[0], 1), 1)
        for first in range(0, scalars.shape[1], width):
            kernels = self._weights @ np.ascontiguousarray(scalars[:, first : first + width]).view(float)
            for point, kernel in enumerate(kernels.view(complex).T.copy(), first):
                band.fill(0.0)
                band.reshape(-1)[self._slots] = kernel[self._copies]
                band[:, below + above] += 1.0
                _, _, solution, singular = zgbsv(below, above, band.T, sources[self._states, point], overwrite_ab=True)
                starts[self._states, point] = np.nan if singular else solution
        return starts


def _check_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise LimitError(
            f"the chain for this horizon has more than {MAX_ENTRIES:,} entries, which is the limit. "
            "Ask for an earlier time or a larger tol, or fit phase-type times."
        )
