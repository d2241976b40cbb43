"""The periods of an absorbing process. With P the uniformized step of the subordinated chain, row i of

    K(s) = sum over l of  a_l(s) P^l Delta  +  b_l(s) P^l Q-bar

is the transform of the period that starts in i, joint with where it leads; a and b are `mam.regenerative.weights`. A
state without a timer is one whose period has only step 0, with its rates for Delta and a = b = 1 / (s + their sum).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from mam.arrays import EPS, Bools, Floats, Ints
from mam.errors import LimitError
from mam.linalg.sparse import Sparse, compressed, from_entries, source_of_entries, total_rates
from mam.regenerative.absorbing.graphs import ordered_classes
from mam.regenerative.absorbing.process import CLOCK, EXTRA_ROWS, LOST, AbsorbingProcess, Moves, joined
from mam.regenerative.process import FIRING, NO_TIMER, SUBORDINATED
from mam.regenerative.step_powers import StepPowers
from mam.regenerative.timer import TransientTimer
from mam.regenerative.uniformization import MAX_STEPS, SLACK_IN_CYCLES
from mam.regenerative.weights import FIRES, KINDS, LASTS, Weights

MAX_ALL_STEPS = 200_000_000
MAX_ENTRIES = 50_000_000
# The last steps of a period are cut off at once, so together they may weigh so many floors.
_PATHS_IN_A_CUT = 1000


class Entries(NamedTuple):
    """Terms of K: each `value` is to be multiplied by the weight of its `kind` for its `step`."""

    source: Ints
    target: Ints
    kind: Ints
    step: Ints
    value: Floats


def least_rates(timer_of: Ints, moves: Moves, timers: Sequence[TransientTimer]) -> Floats:
    """For each timer, a uniformization rate at which few steps are wasted. Some are where they could be periodic."""
    size = len(timer_of)
    leaving = np.bincount(moves.source, moves.value * (moves.kind != FIRING), size)
    source, target, _, _ = moves.taken(moves.kind == SUBORDINATED)
    slack = SLACK_IN_CYCLES if size and ordered_classes(source, target, size).max() < size - 1 else 1.0
    rates = np.zeros(len(timers) + 1)
    np.maximum.at(rates, timer_of, slack * leaving)
    return np.array([rate or 1 / (float(timer.means[0]) or 1.0) for rate, timer in zip(rates, timers, strict=False)])


@dataclass(frozen=True, eq=False)
class Periods:
    """`step` is P. In `ends`, Delta and Q-bar stand side by side: column 2 j + kind leads to the state or extra row j.

    The period from state i is followed up to step `last[i]`. If it is `lumped`, that step stands for all later ones
    too; otherwise these are negligible, as a single path below `floor` is.
    """

    timer_of: Ints
    weights: dict[int, Weights]
    leaving: Floats
    step: Sparse
    ends: Sparse
    last: Ints
    lumped: Bools
    floor: float

    @classmethod
    def of(cls, process: AbsorbingProcess, floor: float) -> "Periods":
        timer_of, moves, size = process.timer_of, process.moves, process.size
        timed = timer_of != NO_TIMER
        used = np.flatnonzero(np.bincount(timer_of[timed])).tolist()
        weights = {timer: Weights(process.timers[timer], float(process.rates[timer])) for timer in used}
        leaving = np.bincount(moves.source, moves.value * (moves.kind != FIRING), size).astype(float)
        runs_on = timed[moves.source] & (moves.kind == SUBORDINATED)
        preempts = timed[moves.source] & ~runs_on & (moves.kind != FIRING)
        ending, inner = moves._replace(kind=np.where(preempts, LASTS, FIRES)).taken(~runs_on), moves.taken(runs_on)
        rates, states = np.append(process.rates, np.inf)[timer_of], np.flatnonzero(timed)
        staying = 1 - leaving[states] / rates[states]
        chances = np.append(inner.value / rates[inner.source], staying * (staying > 4 * EPS))
        step = _by_rows(np.append(inner.source, states), np.append(inner.target, states), chances, size, size)

        classes = ordered_classes(inner.source, inner.target, size)
        is_left = np.zeros(size, bool)
        is_left[classes[inner.source[classes[inner.source] != classes[inner.target]]]] = True
        is_left[classes[moves.source[preempts]]] = True
        last, lumped = _steps_to_follow(step, timed & ~is_left[classes], timer_of, weights, _PATHS_IN_A_CUT * floor)
        return cls(timer_of, weights, leaving, step, _side_by_side(ending, size), last, lumped, floor)

    @property
    def size(self) -> int:
        return len(self.timer_of)

    @property
    def endings(self) -> Moves:
        """The entries of `ends`, with FIRES and LASTS for their kinds."""
        targets, kinds = np.divmod(self.ends.indices.astype(np.int64), len(KINDS))
        return Moves(source_of_entries(self.ends).astype(np.int64), targets, kinds, self.ends.data)

    def with_steps_into(self, states: Ints) -> "Periods":
        """With one more state for each of these, whose first step leads there for certain."""
        if not len(states):
            return self
        size, ends, step = self.size + len(states), self.endings, self.step
        ends.target[ends.target >= self.size] += len(states)
        sources = np.append(source_of_entries(step), np.arange(self.size, size)).astype(np.int64)
        chances = np.append(step.data, np.ones(len(states)))
        originals = np.append(np.arange(self.size), states)
        return replace(
            self,
            timer_of=self.timer_of[originals],
            leaving=self.leaving[originals],
            step=_by_rows(sources, np.append(step.indices, states), chances, size, size),
            ends=_side_by_side(ends, size),
            last=np.append(self.last, self.last[states] + 1),
            lumped=self.lumped[originals],
        )

    def cut(self, last: Ints) -> "Periods":
        """With no more steps than these. What takes more is lost."""
        return replace(self, last=np.minimum(self.last, last), lumped=self.lumped & (self.last <= last))

    def confined(self, classes: Ints) -> "Periods":
        """With a path LOST at the moment at which it leaves its class."""
        step, ends = self.step.tocoo(), self.endings
        out = classes[step.row] != classes[step.col]
        rates = np.zeros(self.size)
        for timer, weights in self.weights.items():
            rates[self.timer_of == timer] = weights.rate
        sources = step.row[out].astype(np.int64)
        leaks = Moves(
            sources, np.full_like(sources, LOST), np.full_like(sources, LASTS), step.data[out] * rates[sources]
        )
        within = np.append(classes, [-1] * EXTRA_ROWS)[ends.target] == classes[ends.source]
        ends = joined([ends._replace(target=np.where(within, ends.target, LOST)), leaks])
        inner = from_entries(step.row[~out], step.col[~out], step.data[~out], self.size)
        return replace(self, step=inner, ends=_side_by_side(ends, self.size))

    def entries(self, states: Ints, floor: float = 0.0) -> Entries:
        """These rows of K, with the time that each step LASTS as an entry to the CLOCK."""
        parts = [Entries(*np.zeros((4, 0), np.int64), np.zeros(0))]  # type: ignore[call-arg]
        room = MAX_ENTRIES
        magnitudes = np.frexp(self.last[states])[1]  # Rows of about the same length are followed together.
        for magnitude in np.unique(magnitudes):
            rows = states[magnitudes == magnitude]
            powers = StepPowers(self.step, rows, np.full(self.size, max(floor, self.floor)))
            if magnitude and not powers.extend(int(self.last[rows].max()) + 1, room):
                raise LimitError(f"listing the periods of {len(states):,} states takes over {MAX_ENTRIES:,} entries.")
            room -= powers.entries
            stack = powers.stack(0, powers.count)
            moves, masses = (stack @ self.ends).tocoo(), total_rates(stack)
            steps, places = np.divmod(np.append(moves.row, np.arange(len(masses))), len(rows))
            clock = np.full(len(masses), len(KINDS) * (self.size + EXTRA_ROWS + CLOCK) + LASTS)
            targets, kinds = np.divmod(np.append(moves.col, clock), len(KINDS))
            found = Entries(rows[places], targets, kinds, steps, np.append(moves.data, masses))
            kept = (steps <= self.last[found.source]) & (found.value > 0)
            parts.append(Entries._make(column[kept] for column in found))
        return joined(parts)


def _by_rows(rows: Ints, columns: Ints, values: Floats, height: int, width: int) -> Sparse:
    """Entries may repeat, which saves sorting each row."""
    order = np.flatnonzero(values)
    order = order[np.argsort(rows[order], kind="stable")]
    firsts = np.searchsorted(rows[order], np.arange(height + 1)).astype(np.int32)
    return scipy.sparse.csr_array((values[order], columns[order].astype(np.int32), firsts), shape=(height, width))


def _side_by_side(ends: Moves, size: int) -> Sparse:
    columns = len(KINDS) * (ends.target % (size + EXTRA_ROWS)) + ends.kind
    return _by_rows(ends.source, columns, ends.value, size, len(KINDS) * (size + EXTRA_ROWS))


def _steps_to_follow(
    step: Sparse, closed: Bools, timer_of: Ints, weights: dict[int, Weights], floor: float
) -> tuple[Ints, Bools]:
    """For each row of P^l, the first l at which it has died out, stands still, or the timer has all but surely ended;
    and whether anything of it lies in a `closed` class by then.

    No row is formed. One vector gives their mass outside the closed classes, and a random one shows any change within.
    """
    last, lumped = np.zeros(len(closed), np.int64), closed.copy()
    rows = np.flatnonzero((timer_of != NO_TIMER) & ~(closed & (step.diagonal() == 1)))
    if not len(rows):
        return last, lumped
    passing, probe = 1.0 - closed, closed * np.random.default_rng(0).uniform(1, 2, len(closed))
    beyond, steps, total = np.zeros((0, max(weights) + 1)), 0, 0
    while len(rows):
        part, timers, moving = compressed(step[rows]), timer_of[rows], np.ones(len(rows), bool)
        while 4 * np.count_nonzero(moving) > len(rows):
            if steps == len(beyond):
                if steps >= MAX_STEPS:
                    raise _too_long(len(closed))
                beyond = np.zeros((max(8 * steps, 128), beyond.shape[1]))
                for timer in np.unique(timers).tolist():
                    beyond[:, timer] = weights[timer].beyond(len(beyond))
            before, after = probe[rows], part @ probe
            change = np.abs(after - before)
            moving &= (passing[rows] + change * (change > 8 * EPS * before)) * beyond[steps, timers] > floor
            going = rows[moving]
            passing[going], probe[going] = (part @ passing)[moving], after[moving]
            last[going] = steps = steps + 1
            if (total := total + len(going)) > MAX_ALL_STEPS:
                raise _too_long(len(closed))
        rows = rows[moving]
    return last, probe > 0


def _too_long(size: int) -> LimitError:
    return LimitError(
        f"the periods of {size:,} states take over {MAX_ALL_STEPS:,} steps, or one takes over {MAX_STEPS:,}; these are "
        "the limits."
    )
