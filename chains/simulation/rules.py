"""Follow a user's rules event by event. Every timer is drawn whole, so any number of them may run at once."""

import math
from bisect import bisect
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from chains.distributions import Exponential
from chains.results.means import MeanOnly
from chains.rules.reader import Reader, State, of_state
from chains.simulation.cycles import Grouping
from chains.simulation.draws import Generator, Stream
from chains.simulation.estimates import Estimate, by_group, ratio
from chains.simulation.result import Drawn, SimulationResult
from chains.simulation.tally import SimulatedDistribution, Tally
from mam.arrays import Bools, Floats, Ints
from mam.errors import ConvergenceError, LimitError

MAX_STATES = 100_000
MAX_EVENTS = 200_000_000
_STRETCH, _MOST_DRAWS_AHEAD, _MOST_LABELS = 1 << 15, 4096, 1000


class _Choice(NamedTuple):
    """Moves numbered from `first` on, which part the unit interval at `edges`."""

    first: int
    edges: list[float]


class _Place(NamedTuple):
    rate: float
    by_rate: _Choice
    timers: dict[str, tuple[int, _Choice]]


class _Walk:
    """`moves` lists (source, target, name, change of the number, whether it is an arrival)."""

    def __init__(self, model: Any, generator: Generator) -> None:
        self._reader, self._generator = Reader(model.rules), generator
        self.states: list[State] = []
        self.moves: list[tuple[int, int, str | None, int, bool]] = []
        self.streams: dict[int, tuple[str, Stream]] = {}
        self._numbers: dict[State, int] = {}
        self._places: dict[int, _Place] = {}
        self._draws: dict[int, Iterator[float]] = {}
        self._state = self._number(model.start)
        self._ends: dict[str, float] = {}
        self._ageing: set[str] = set()  # The timers whose age matters.

    def _number(self, state: State) -> int:
        if (number := self._numbers.setdefault(state, len(self.states))) == len(self.states):
            self.states.append(state)
        return number

    def _choice(self, source: int, outcomes: list[tuple[float, State, str | None]]) -> _Choice:
        first, sums = len(self.moves), list(accumulate(weight for weight, _, _ in outcomes))
        for _, target, name in outcomes:
            jump = target[0] - self.states[source][0]
            self.moves.append((source, self._number(target), name, jump, jump > 0 or name in ("arrival", "blocked")))
        return _Choice(first, [each / sums[-1] for each in sums[:-1]])

    def _visit(self, number: int) -> _Place:
        state = self.states[number]
        if len(self._places) >= MAX_STATES:
            raise LimitError(
                f"the run has met {MAX_STATES:,} states, which is the limit, and is now in {state!r:.200}. The model "
                "may be unstable."
            )
        rates, timers = self._reader.offer(state)
        if not (rates or timers):
            raise ConvergenceError(f"the run came to rest in state {state!r:.200}, so there is nothing to average.")
        by_timer = {
            name: (law, self._choice(number, [(*outcome, name) for outcome in outcomes]))
            for name, (law, outcomes) in timers.items()
        }
        place = _Place(math.fsum(rate for rate, _, _ in rates), self._choice(number, rates), by_timer)
        return self._places.setdefault(number, place)

    def _times(self, stream: Stream) -> Iterator[float]:
        count = 16
        while True:
            yield from stream.peek(count).tolist()
            stream.advance(count)
            count = min(2 * count, _MOST_DRAWS_AHEAD)

    def _draw(self, name: str, law: int) -> float:
        if law not in self._draws:
            self.streams[law] = name, Stream(self._reader.laws[law], self._generator)
            self._draws[law] = self._times(self.streams[law][1])
        if not isinstance(self._reader.laws[law], Exponential):
            self._ageing.add(name)
        return next(self._draws[law])

    def run(self) -> tuple[Ints, Floats, Bools]:
        """For each event of a stretch: its move, the time before it, and whether the past can be forgotten after it."""
        places, moves, ends, ageing, state = self._places, self.moves, self._ends, self._ageing, self._state
        taken, steps, renewals, now = [], [], [], 0.0
        waits, picks = self._generator.standard_exponential(_STRETCH), self._generator.random(_STRETCH)
        rate, choice, timers = places.get(state) or self._visit(state)
        for wait, pick in zip(waits.tolist(), picks.tolist(), strict=True):
            step, firing = wait / rate if rate else math.inf, None
            for name, (law, _) in timers.items():
                if name not in ends:
                    ends[name] = now + self._draw(name, law)
                if ends[name] - now < step:
                    step, firing = max(ends[name] - now, 0.0), name
            if firing is not None:
                choice = timers[firing][1]
                del ends[firing]
            move = choice[0] + bisect(choice[1], pick)
            state, now = moves[move][1], now + step
            rate, choice, timers = places.get(state) or self._visit(state)
            if not ends.keys() <= timers.keys():
                for name in ends.keys() - timers.keys():
                    del ends[name]
            taken.append(move)
            steps.append(step)
            renewals.append(ageing.isdisjoint(ends))
        self._state, self._ends = state, {name: end - now for name, end in ends.items()}
        return np.array(taken), np.array(steps), np.array(renewals)


def simulate_rules(model: Any, seed: int, customers: int, confidence: float) -> SimulationResult:
    generator = np.random.default_rng(seed)
    walk, grouping = _Walk(model, generator), Grouping(customers, customers // 10, MAX_EVENTS)
    times, events = Tally(True, generator), Tally(True, generator)
    columns = np.empty((0, 3), np.int64)
    while not grouping.done:
        taken, steps, renewals = walk.run()
        fresh = [
            (source, target, max(jump, arrives)) for source, target, _, jump, arrives in walk.moves[len(columns) :]
        ]
        columns = np.concatenate([columns, fresh]) if fresh else columns
        sources, targets, arriving = columns[taken].T
        groups = grouping.assign(arriving.astype(float), renewals, targets)
        times.add(groups, sources, steps)
        events.add(groups, taken)
    reading = _Reading(walk, times.distribution(confidence), events.distribution(confidence), confidence)
    drawn = {
        name: Drawn(stream.law, *stream.sample_moments()) for name, stream in walk.streams.values() if stream.law.mean
    }
    count = int(reading.count(columns[:, 2]).sum())
    return SimulationResult(
        model, reading.measures(), seed, confidence, count, grouping.cycles, reading.durations, drawn
    )


class _Reading:
    """The measures, from the time in each state and the count of each move, by group of cycles."""

    def __init__(self, walk: _Walk, times: SimulatedDistribution, events: SimulatedDistribution, level: float) -> None:
        self._walk, self._times, self._events, self._confidence = walk, times, events, level
        self._states, self._moves = times._values.astype(np.int64), events._values.astype(np.int64)
        self.durations = times._lengths

    def count(self, per_move: Any) -> Floats:
        return by_group(self._events._groups, self._events._weights * per_move[self._moves])

    def _rate(self, per_move: Any) -> Estimate:
        return ratio(self.count(per_move), self.durations, self._confidence)

    def _seen(self, which: Bools, levels: Ints) -> SimulatedDistribution:
        events, kept = self._events, which[self._moves]
        values = levels[self._moves][kept].astype(float)
        return SimulatedDistribution(events._groups[kept], values, events._weights[kept], True, self._confidence)

    def expect(self, function: Callable[..., Any]) -> Estimate:
        checked, (visited, places) = of_state(function, len(self._walk.states[0])), np.unique(self._states, False, True)
        return self._times._average(np.array([checked(self._walk.states[state]) for state in visited])[places])

    def measures(self) -> dict[str, Any]:
        states, times, confidence = self._walk.states, self._times, self._confidence
        sources, targets, names, jumps, arrives = map(np.array, zip(*self._walk.moves, strict=True))
        levels, admitted = np.array([state[0] for state in states]), np.maximum(jumps, 0)
        number = SimulatedDistribution(times._groups, levels[self._states] + 0.0, times._weights, True, confidence)
        emptying = (jumps < 0) & (levels[targets] == 0)
        modes: dict[State, int] = {}
        codes = np.array([modes.setdefault(state[1:2], len(modes)) for state in states])
        sojourn = MeanOnly(np.zeros(1), True, "only the mean is known.")
        sojourn.mean = ratio(number._sums(), self.count(admitted), confidence)
        return {
            "number": number,
            "at_arrivals": self._seen(arrives, levels[sources]),
            "at_departures": self._seen(jumps < 0, levels[targets]),
            "sojourn_time": sojourn,
            "modes": {
                mode[0]: times._average(codes[self._states] == code)
                for mode, code in modes.items()
                if mode and len(modes) <= _MOST_LABELS
            },
            "rates": {str(name): self._rate(names == name) for name in dict.fromkeys(names) if name is not None},
            "throughput": self._rate(admitted),
            "blocking_probability": ratio(self.count(arrives & (jumps <= 0)), self.count(arrives), confidence),
            "cycle_rate": self._rate(emptying),
            "cycle_length": ratio(self.durations, self.count(emptying), confidence),
            "expect": self.expect,
        }
