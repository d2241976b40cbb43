"""The kernel of the Markov renewal equations of a passage, as entries that each multiply one scalar transform.

With v(s) the transform of the time still to go from each regeneration state,

    v = (Omega(s) Delta + Psi(s) Q-bar) v,    v = 1 at the goal.

The variable s counts as a rate at which the passage is given up, so each row has one more entry, s Psi(s) 1, and sums
to 1. Under a timer, Omega(s) and Psi(s) are sums over steps k of a scalar times P^k.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from mam.arrays import TINY, Bools, Floats, Ints
from mam.errors import LimitError
from mam.finite.classes import Partition, reached_from
from mam.finite.passage_equations import UNDER_WAY, with_dead_ends
from mam.linalg.sparse import Sparse, from_entries, source_of_entries, total_rates
from mam.regenerative.passage.steps import SCALARS_PER_STEP, Steps
from mam.regenerative.places import Places
from mam.regenerative.process import BOUNDARY, FIRING, NO_TIMER, REGENERATING, SUBORDINATED, Process, Transitions
from mam.regenerative.step_powers import StepPowers
from mam.regenerative.subordinated import uniformized
from mam.regenerative.timer import TransientTimer
from mam.regenerative.uniformization import Uniformization
from mam.transforms.passage import ENDS, ESCAPE, GOAL, NEVER, OVERRUN

MAX_STEPS = 1 << 16
MAX_ENTRIES = 30_000_000
_FIRST_STEPS, _MOST_FIRST_STEPS = 32, 2048
_RARE_IN_TAIL = 1e-24  # A path that is less likely is dropped there.


class Start(NamedTuple):
    """States with their probabilities. One that is a phase of the tail lies in the block given, and others in 0."""

    states: Ints
    blocks: Ints
    weights: Floats


@dataclass(frozen=True, eq=False)
class Route:
    """A process at one point, finite or with a tail whose level does not fall under a timer, with the end that each
    state is. Its restarts are descents (`Process.with_descents`): the last `descents` phases take no time."""

    process: Process
    timers: list[TransientTimer]
    ends: Ints
    start: Start
    descents: int = 0

    @classmethod
    def of(cls, process: Process, timers: list[TransientTimer], ends: Ints, start: Start) -> "Route":
        whole = process.with_descents()
        descents = whole.size - process.size
        return cls(whole, timers, np.append(ends, np.full(descents, UNDER_WAY)), start, descents).pruned()

    def links(self, moves: Transitions) -> Sparse:
        """Where these transitions may lead, from some block or other."""
        process = self.process
        sources, targets = moves.source, moves.target
        if process.tail is not None:
            falls = (sources >= process.boundary) & (moves.offset == BOUNDARY)
            sources = np.append(sources, sources[falls])
            targets = np.append(targets, process.tail.below[targets[falls] - process.boundary])
        kept = self.ends[sources] == UNDER_WAY
        return from_entries(sources[kept], targets[kept], np.ones(np.count_nonzero(kept)), process.size)

    def pruned(self, moves: Transitions | None = None) -> "Route":
        """With NEVER for the states from which no path of these moves leads to the goal or an escape."""
        ends = with_dead_ends(self.links(moves or self.process.changes), self.ends)
        return Route(self.process, self.timers, ends, self.start, self.descents)

    @cached_property
    def reached(self) -> Bools:
        started = np.isin(np.arange(self.process.size), self.start.states)
        return reached_from(self.links(self.process.changes), started)

    @cached_property
    def on_the_way(self) -> Bools:
        return np.asarray(self.reached & (self.ends == UNDER_WAY))

    @cached_property
    def uniformization(self) -> Uniformization:
        return Uniformization(self.process)

    @cached_property
    def outlasting(self) -> set[int]:
        """The timers that may run for as long as they like, in a class of states that only an escape leaves."""
        process = self.process
        moves = process.changes.taken((process.changes.kind != FIRING) & (self.ends[process.changes.target] != ESCAPE))
        ending = (moves.kind == REGENERATING) | ~self.on_the_way[moves.target]
        partition = Partition(self.links(moves.taken(~ending)))
        closed = partition.closed.copy()
        closed[partition.labels[moves.source[ending]]] = False
        return set(process.timer_of[closed[partition.labels] & self.on_the_way].tolist()) - {NO_TIMER}


class Entries(NamedTuple):
    row: Ints
    column: Ints
    scalar: Ints
    weight: Floats


class Periods:
    """Each `stage` follows the timers for twice as many steps as the one before. If `atomic`, a passage is given up
    unless only the firings of timers with atoms lead on, so that it ends at a fixed time.

    The rows are `inner` boundary states, the start, and `phases` of the tail, each counted if it regenerates. The
    columns are the inner states, one unused, the ENDS, and from `first_landing` on the phases, by the number of blocks
    that lie between them and the boundary. A descent in a phase ends in the column `below`.

    The start's row is that of the share `delayed` of it which is not at the goal at once.

    The scalars are 1; then 1 / (s + rate), and s / (s + rate), for each rate of `leaving`; then those of the `steps`.
    """

    def __init__(self, route: Route, stage: int, atomic: bool = False) -> None:
        self.route = route
        self._atomic = atomic
        process = route.process
        regenerating = np.zeros(process.size, bool)
        regenerating[process.regeneration_states] = True
        regenerating[process.boundary + process.regeneration_phases] = True
        regenerating[route.start.states] = True
        states = np.flatnonzero(regenerating & route.on_the_way)
        self.inner = int(np.searchsorted(states, process.boundary))
        self.phases = len(states) - self.inner
        self.first_end = self.inner + 1
        self.first_landing = self.first_end + len(ENDS)
        self._rows = np.full(process.size, -1)
        self._rows[states] = np.arange(len(states)) + (states >= process.boundary)
        tail_states = states[self.inner :] - process.boundary
        self.below = self._columns(process.tail.below[tail_states].clip(0)) if process.tail else tail_states

        timers = np.setdiff1d(process.timer_of[states], NO_TIMER).tolist()
        lengths = [self._length(timer, stage) for timer in timers]
        self._lay_out(max(lengths, default=0))
        self._parts: list[Entries] = []
        self._count = 0
        self._add_start()
        self._add_free(states[process.timer_of[states] == NO_TIMER])
        self.steps: list[Steps] = []
        for timer, length in zip(timers, lengths, strict=True):
            self.steps.append(self._add_timer(timer, states[process.timer_of[states] == timer], length))
        self._gather(Entries._make(map(np.concatenate, zip(*self._parts, strict=True))))
        self._parts.clear()

    @property
    def _scalars(self) -> int:
        return 1 + 2 * len(self.leaving) + sum(steps.scalars for steps in self.steps)

    def _length(self, timer: int, stage: int) -> int:
        events = self.route.uniformization.rates[0, timer] * self.route.timers[timer].means[0]
        return min(_FIRST_STEPS << max(math.ceil(math.log2(events / 8 + TINY)), 0), _MOST_FIRST_STEPS) << stage

    def _lay_out(self, steps: int) -> None:
        """So many blocks are listed that no period gets past them. Under a timer, an end is reached by preemption."""
        process, moves = self.route.process, self.route.process.changes
        timed = moves.kind == SUBORDINATED
        rise = int(moves.offset[timed & (moves.source >= process.boundary)].max(initial=0))
        self._places = Places(process, min(steps, MAX_STEPS) * rise + 2 * int(moves.offset.max(initial=0)) + 3)
        ending = self.route.ends[moves.target] != UNDER_WAY
        preempting = moves.taken((moves.kind == REGENERATING) | (timed & ending))
        self._preempting = self._places.matrix(preempting, 0, lift=1)
        if steps:
            self._firing = self._places.matrix(process.of_kind(FIRING), 0, lift=1)
            stepping = uniformized(self.route.uniformization)
            self._step = self._places.matrix(stepping.taken(self.route.ends[stepping.target] == UNDER_WAY), 0)

    def _columns(self, places: Ints) -> Ints:
        process = self.route.process
        in_tail = places >= process.boundary
        blocks, phases = np.divmod(places - process.boundary, max(process.phases, 1))
        states = np.where(in_tail, process.boundary + phases, places)
        ends, rows = self.route.ends[states], self._rows[states]
        columns = np.where(in_tail, self.first_landing + blocks * self.phases + rows - self.first_end, rows)
        return np.where(ends == UNDER_WAY, columns, self.first_end + ends)

    def _add(self, rows: Ints, columns: Ints | int, scalars: Ints | int, weights: Floats | float) -> None:
        self._parts.append(Entries(*np.broadcast_arrays(rows, columns, scalars, weights)))

    def _add_start(self) -> None:
        states, blocks, weights = self.route.start
        process = self.route.process
        columns = self._columns(states + (states >= process.boundary) * (blocks + 1) * process.phases)
        later = columns != self.first_end + GOAL
        self.delayed = float(weights[later].sum())
        self._add(np.full(later.sum(), self.inner), columns[later], 0, weights[later] / self.delayed)

    def _add_free(self, states: Ints) -> None:
        process = self.route.process
        rows, rates = self._rows[states], process.leaving[0, states]
        real = states < process.size - self.route.descents
        self.leaving, by_rate = np.unique(rates[real], return_inverse=True)
        scalars = np.zeros(len(states), np.int64)
        scalars[real] = 1 + by_rate
        moves = self._preempting[states].tocoo()
        weights = moves.data / np.where(real, 1.0, rates)[moves.row]
        self._add(rows[moves.row], self._columns(moves.col.astype(np.int64)), scalars[moves.row], weights)
        self._add(rows[real], self.first_end + NEVER, scalars[real] + len(self.leaving), 1.0)

    def _add_timer(self, timer: int, states: Ints, length: int) -> Steps:
        """What is left after `length` steps overruns."""
        powers, whole = self._powers(timer, states, length)
        rate = float(self.route.uniformization.rates[0, timer])
        listed = powers.count - (not whole)
        stack = powers.stack(0, listed)
        rows = np.tile(self._rows[states], listed)
        firsts = self._scalars + np.repeat(np.arange(listed), len(states))
        for kind, ending in enumerate((self._firing, self._preempting / rate)):
            moves = (stack @ ending).tocoo()
            columns = self._columns(moves.col.astype(np.int64))
            if kind and self._atomic:
                columns[:] = self.first_end + NEVER
            self._add(rows[moves.row], columns, firsts[moves.row] + kind * listed, moves.data)
        self._add(rows, self.first_end + NEVER, firsts + 2 * listed, total_rates(stack))
        time, outlasting, last = self.route.timers[timer], timer in self.route.outlasting, powers.last
        if whole:
            return Steps(time, rate, listed, True, last.nnz > 0, outlasting, 0.0, np.zeros(1))
        overrun = self._scalars + SCALARS_PER_STEP * listed
        self._add(self._rows[states], self.first_end + OVERRUN, overrun, total_rates(last))
        # In a tail that the timer can outlast, the steps settle into a polynomial instead.
        changing = powers.changing()
        unsettled = total_rates(changing[:, : self.route.process.boundary] if outlasting else changing).max()
        return Steps(time, rate, listed, False, False, outlasting, float(unsettled), self._by_height(last))

    def _by_height(self, rows: Sparse) -> Floats:
        """The most that any of the rows has in each block of the tail. The boundary counts as block 0."""
        process = self.route.process
        blocks = np.maximum(rows.indices - process.boundary, 0) // max(process.phases, 1)
        by_block = scipy.sparse.csr_array((rows.data, (source_of_entries(rows), blocks)))
        return np.asarray(by_block.max(axis=0).toarray())

    def _powers(self, timer: int, states: Ints, length: int) -> tuple[StepPowers, bool]:
        """The rows of P^k for k up to `length`; or until they are whole, in that they no longer change."""
        in_tail = np.arange(self._step.shape[0]) >= self.route.process.boundary
        powers = StepPowers(self._step, states, np.where(in_tail, _RARE_IN_TAIL, TINY))
        whole = False
        while not whole and powers.count <= length:
            count = min(max(powers.count * 3 // 2, _FIRST_STEPS // 2), length + 1)
            if count > MAX_STEPS + 1 or not powers.extend(count, MAX_ENTRIES - self._count):
                raise LimitError(
                    f"following {self.route.timers[timer]!r:.80} over {length:,} events from each of {len(states):,} "
                    f"states is over the limit of {MAX_STEPS:,} events or {MAX_ENTRIES:,} entries. A phase-type time "
                    "has no such limit: see fit_moments."
                )
            whole = not powers.changing().nnz
        self._count += powers.entries
        return powers, whole

    def _gather(self, entries: Entries) -> None:
        """`matrix` takes the scalars to the values at the distinct places (`rows`, `columns`)."""
        entries = Entries._make(column[entries.weight > 0] for column in entries)
        width = int(entries.column.max()) + 1
        slots, places = np.unique(entries.row * width + entries.column, return_inverse=True)
        self.rows, self.columns = np.divmod(slots, width)
        matrix = scipy.sparse.csr_array((entries.weight, (places, entries.scalar)), (len(slots), self._scalars))
        self.matrix = matrix.toarray() if 10 * matrix.nnz > len(slots) * self._scalars else matrix
        self.work = matrix.nnz / (4 if isinstance(self.matrix, np.ndarray) else 0.5)
