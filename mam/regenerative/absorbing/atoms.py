"""The atoms of a time to absorption, as `mam.regenerative.paths` finds them."""

import numpy as np
import scipy.sparse

from mam.arrays import Bools, Floats, Ints
from mam.linalg.sparse import source_of_entries
from mam.regenerative.absorbing.graphs import reached
from mam.regenerative.absorbing.periods import Periods
from mam.regenerative.absorbing.process import ABSORBED, EXTRA_ROWS, FRESH, AbsorbingProcess, Starts, joined
from mam.regenerative.paths import ARRIVED, LEAST_PATH, Firings, Paths, chances_by_length
from mam.regenerative.weights import FIRES


def atoms_of(process: AbsorbingProcess, periods: Periods, starts: Starts) -> tuple[Floats, Floats]:
    """The ascending times and their weights. A place is a state and the one in which its path then begins afresh."""
    timers = [timer for timer, weights in periods.weights.items() if weights.timer.atoms is not None]
    fresh = starts.taken(starts.age == FRESH)
    width = periods.size + EXTRA_ROWS
    if not timers or not len(states := np.flatnonzero(_on_the_way(periods, timers, fresh)[: periods.size])):
        return np.empty(0), np.empty(0)

    def place(state: Ints, then: Ints) -> Ints:
        over = state == width + ABSORBED
        state, then = np.where(over, then, state), np.where(over, width + ABSORBED, then)
        return np.where(state == width + ABSORBED, ARRIVED, (width + ABSORBED - then) * width + state)

    firings = joined([_firings(periods, timer, states) for timer in timers])
    paths = Paths(
        firings, lambda places: places % width, lambda ends, places: place(ends, width + ABSORBED - places // width)
    )
    return paths.atoms(place(fresh.state % width, fresh.then % width), fresh.weight)[:2]


def _on_the_way(periods: Periods, timers: list[int], starts: Starts) -> Bools:
    """The states through which the firings of these timers can lead from a start to absorption."""
    ends = periods.endings
    sources = np.append(ends.source[ends.kind == FIRES], source_of_entries(periods.step))
    targets = np.append(ends.target[ends.kind == FIRES], periods.step.indices)
    fixed = np.isin(periods.timer_of[sources], timers)
    begun, absorbed = np.zeros((2, periods.size + EXTRA_ROWS), bool)
    begun[starts.state] = begun[starts.then] = absorbed[ABSORBED] = True
    return reached(sources[fixed], targets[fixed], begun) & reached(targets[fixed], sources[fixed], absorbed)


def _firings(periods: Periods, timer: int, states: Ints) -> Firings:
    entries = periods.entries(states[periods.timer_of[states] == timer], LEAST_PATH)
    width = periods.size + EXTRA_ROWS
    useful = (entries.kind == FIRES) & np.isin(entries.target, np.append(states, width + ABSORBED))
    source, target, _, step, value = (column[useful] for column in entries)
    pairs, pair_of = np.unique(source * width + target, return_inverse=True)
    slots, slot_of = np.unique(
        2 * step + (periods.lumped[source] & (step == periods.last[source])), return_inverse=True
    )
    weights = periods.weights[timer]
    assert weights.timer.atoms is not None
    by_slot = scipy.sparse.csr_array((value, (pair_of, slot_of)), shape=(len(pairs), len(slots)))
    chances = by_slot @ chances_by_length(weights.timer, weights.rate, slots // 2, slots % 2 == 1)
    pair, atom = np.nonzero(chances > LEAST_PATH)
    return Firings(pairs[pair] // width, pairs[pair] % width, weights.timer.atoms[0][atom], chances[pair, atom])
