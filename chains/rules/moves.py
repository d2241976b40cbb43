"""The rules with each phase-type timer spelled out as phases."""

import copy
import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from chains.rules.reader import Offer, Outcomes, Reader, State
from mam.errors import InvalidModelError, LimitError

# A move at a rate that leaves the clock running; one after which no clock runs on; and the clock's own end.
RUN, STOP, FIRE = range(3)
CLOCK = -1
_MOST_FRESH_PHASES = 100_000

# The timers that run, by name. Each has the law that it was started with, and its phase or CLOCK.
Running = tuple[tuple[str, int, int], ...]
Node = tuple[State, Running]
Phase = tuple[State, Running]  # A node without the first field of its state.
# The rate or probability, the kind of move, the event's name, and where it leads.
Move = tuple[float, int, str | None, Node]


class CrowdedError(InvalidModelError):
    """Two timers would be the clock, but one of them could be spelled out as phases instead."""


class _Phases(NamedTuple):
    """As lists of (probability or rate, phase), in the user's unit of time."""

    start: list[tuple[float, int]]
    moves: list[list[tuple[float, int]]]
    exits: list[float]


def clock_law(running: Running) -> int:
    """The number of the clock's law, or -1 if none runs."""
    for _, law, phase in running:
        if phase == CLOCK:
            return law
    return -1


class Mover:
    """Timers of up to `most_phases` phases become phases. Any other is the clock, if `clocks` are allowed."""

    def __init__(self, reader: Reader, most_phases: float, clocks: bool) -> None:
        self.reader, self.most_phases, self.clocks = reader, most_phases, clocks
        self._offers: dict[State, Offer] = {}
        self._phases: dict[int, _Phases | None] = {}
        self._entries: dict[tuple[object, Running], tuple[int, list[tuple[float, Running]]]] = {}

    def of(self, rules: Callable[..., Any]) -> "Mover":
        """A mover of other rules, which numbers the laws as this one does."""
        other = copy.copy(self)
        other.reader, other._offers = self.reader.of(rules), {}
        return other

    def roots(self, state: State) -> list[Node]:
        return [(state, running) for _, running in self._enter(state, ())[1]]

    def moves(self, node: Node) -> list[Move]:
        state, running = node
        offer, moves = self._offer(state), []
        for rate, target, name in offer.rates:
            kind, entries = self._enter(target, running)
            moves += [(rate * chance, kind, name, (target, after)) for chance, after in entries]
        for place, (name, law, phase) in enumerate(running):
            before, behind, outcomes = running[:place], running[place + 1 :], offer.timers[name][1]
            if (phases := self._phases[law]) is None:
                moves += self._endings(1.0, name, outcomes, before + behind, FIRE)
                continue
            kind = STOP if clock_law(running) < 0 else RUN
            moves += [
                (rate, kind, None, (state, (*before, (name, law, to), *behind))) for rate, to in phases.moves[phase]
            ]
            if phases.exits[phase]:
                moves += self._endings(phases.exits[phase], name, outcomes, before + behind, None)
        return moves

    def _endings(self, rate: float, name: str, outcomes: Outcomes, others: Running, kind: int | None) -> list[Move]:
        moves: list[Move] = []
        for share, target in outcomes:
            as_rate, entries = self._enter(target, others)
            moves += [(rate * share * chance, kind or as_rate, name, (target, after)) for chance, after in entries]
        return moves

    def _offer(self, state: State) -> Offer:
        offer = self._offers.get(state)
        if offer is None:
            if len(self._offers) > 20_000:  # A search stays near its front, so older states are rarely needed again.
                self._offers.clear()
            offer = self._offers[state] = self.reader.offer(state)
        return offer

    def _enter(self, state: State, running: Running) -> tuple[int, list[tuple[float, Running]]]:
        """RUN or STOP, and what may run once the state is entered."""
        offered = tuple([(name, law) for name, (law, _) in self._offer(state).timers.items()])
        entries = self._entries.get((offered, running))
        if entries is None:
            kept = {timer[0]: timer for timer in running if timer[0] in dict(offered)}
            choices = [
                [(1.0, kept[name])] if name in kept else self._fresh(state, name, law) for name, law in sorted(offered)
            ]
            self._check(state, choices)
            starts = [(math.prod(p for p, _ in each), tuple(timer for _, timer in each)) for each in product(*choices)]
            entries = self._entries[offered, running] = STOP if clock_law(tuple(kept.values())) < 0 else RUN, starts
        return entries

    def _fresh(self, state: State, name: str, law: int) -> list[tuple[float, tuple[str, int, int]]]:
        if law not in self._phases:
            self._phases[law] = self._spelled_out(law)
        if phases := self._phases[law]:
            return [(chance, (name, law, phase)) for chance, phase in phases.start]
        if not self.clocks:
            raise InvalidModelError(
                f"the model is no CTMC: in state {state!r:.200}, timer {name!r} is {self.reader.laws[law]!r:.80}, "
                'which is not phase-type. Use "embedded", which takes any distribution.'
            )
        return [(1.0, (name, law, CLOCK))]

    def _spelled_out(self, law: int) -> _Phases | None:
        distribution = self.reader.laws[law]
        phases = distribution._phases()
        if phases is None or len(phases.start) > self.most_phases:
            return None

        def listed(values: np.ndarray) -> list[tuple[float, int]]:
            return [(float(values[phase]), phase) for phase in np.flatnonzero(values).tolist()]

        mean = distribution.mean
        return _Phases(
            listed(phases.start), [listed(row / mean) for row in phases.moves], (phases.exits / mean).tolist()
        )

    def _check(self, state: State, choices: list[list[tuple[float, tuple[str, int, int]]]]) -> None:
        if math.prod(map(len, choices)) > _MOST_FRESH_PHASES:
            raise LimitError(f"in state {state!r:.200} the timers may start in over {_MOST_FRESH_PHASES:,} ways.")
        clocks = {name: self.reader.laws[law] for (_, (name, law, phase)), *_ in choices if phase == CLOCK}
        general = [f"{name!r} ({law!r:.60})" for name, law in clocks.items() if law._phases() is None]
        if len(general) > 1:
            raise InvalidModelError(
                f"in state {state!r:.200} the timers {' and '.join(general)} run at once, but at most one that is not "
                "phase-type may. Replace the others with chains.fit_moments(...) or chains.fit_samples(...), or use "
                "chains.simulate."
            )
        if len(clocks) > 1:
            raise CrowdedError(f"in state {state!r:.200} the timers {' and '.join(clocks)} run at once.")
