"""A policy's states up to some number of customers, with the moves that its rule gives them."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from chains.distributions import Distribution
from chains.parameters import NON_NEGATIVE, probabilities, unknown_name
from chains.rules.events import Rate
from mam.arrays import Floats, Ints
from mam.errors import InvalidModelError, LimitError
from mam.linalg.sparse import Sparse

MAX_LEVEL = 200_000
MAX_MOVES = 5_000_000

State = tuple[Any, ...]


class Clock(NamedTuple):
    """A timer, the states in which it runs, and the probabilities of the states to which it leads from each."""

    time: Distribution
    members: Ints
    firing: Sparse


class States(NamedTuple):
    """States by rising number, and a last one that keeps whatever passes the `top` number.

    A policy runs at most one timer in a state, and no rate cuts a timer short.
    """

    top: int
    start: Floats
    rates: Sparse
    clocks: list[Clock]
    cells: Sparse  # Takes a probability per state to one per mode and number, and last the mass that is lost.

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def headroom(self) -> int:
        """How far the top is above the highest start."""
        return self.top - int((np.flatnonzero(self.start @ self.cells) % (self.top + 1)).max())

    @property
    def free(self) -> Ints:
        """The states without a timer."""
        timed = np.concatenate([np.empty(0, dtype=np.int64), *(clock.members for clock in self.clocks)])
        return np.setdiff1d(np.arange(self.size), timed)


def _clock(time: Distribution, pairs: Ints, size: int) -> Clock:
    return Clock(time, pairs[0], scipy.sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(size, size)))


def check_level(top: int) -> None:
    if top > 2 * MAX_LEVEL:
        raise LimitError(f"the queue may pass {MAX_LEVEL:,} customers, which is the limit; ask for an earlier time.")


class Explorer:
    def __init__(self, model: Any) -> None:
        self._model = model
        self._known: dict[State, list[Any]] = {}
        self._moves = 0

    def _events(self, state: State) -> list[Any]:
        if state not in self._known:
            self._known[state] = list(self._model._rules(*state))
            self._moves += len(self._known[state])
            if self._moves > MAX_MOVES:
                raise LimitError(f"this takes more than {MAX_MOVES:,} moves between states, which is the limit.")
        return self._known[state]

    def _reached(self, starts: Iterable[State], kept: Callable[[State], State | None]) -> list[State]:
        found, seen = list(starts), set(starts)
        for state in found:
            for event in self._events(state):
                if (target := kept(event.target)) is not None and target not in seen:
                    seen.add(target)
                    found.append(target)
        return sorted(found)

    def up_to(self, top: int, start: Mapping[State, float]) -> States:
        check_level(top)
        states = self._reached(start, lambda state: state if state[0] <= top else None)
        index, lost = {state: place for place, state in enumerate(states)}, len(states)
        moves: list[tuple[float, int, int]] = [(0.0, lost, lost)]
        timers: dict[str, tuple[Distribution, list[tuple[int, int]]]] = {}
        for place, state in enumerate(states):
            for event in self._events(state):
                target = index.get(event.target, lost)
                if not isinstance(event, Rate):
                    timers.setdefault(event.name, (event.distribution, []))[1].append((place, target))
                elif target != place:
                    moves.append((event.rate, place, target))
        rates, sources, targets = zip(*moves, strict=True)
        modes = self._model._modes
        cells = [*(modes.index(state[1]) * (top + 1) + state[0] for state in states), len(modes) * (top + 1)]
        return States(
            top,
            np.array([*(start.get(state, 0.0) for state in states), 0.0]),
            scipy.sparse.csr_array((np.array(rates, dtype=float), (sources, targets)), shape=(lost + 1, lost + 1)),
            [_clock(time, np.array(pairs).T, lost + 1) for time, pairs in timers.values()],
            scipy.sparse.csr_array((np.ones(lost + 1), (np.arange(lost + 1), cells))),
        )

    def start(self, given: Any) -> dict[State, float]:
        """The probability of each state at time 0."""
        given = self._model._start[:2] if given is None else given
        if isinstance(given, Mapping):
            shares = [NON_NEGATIVE(f"start[{state!r}]", share) for state, share in given.items()]
            total = sum(probabilities("the probabilities of start", shares))
            weights = [(self._named(state), share / total) for state, share in zip(given, shares, strict=True)]
        else:
            weights = [(self._named(given), 1.0)]
        existing = self._existing({named[0] for named, _ in weights})
        start: dict[State, float] = {}
        for named, weight in weights:
            for state, share in self._meant(named, existing[named[0]]).items():
                start[state] = start.get(state, 0.0) + weight * share
        return {state: share for state, share in start.items() if share}

    def _named(self, given: Any) -> State:
        number, *rest = given if isinstance(given, tuple | list) and given else [given]
        whole = isinstance(number, numbers.Real) and not isinstance(number, bool) and number % 1 == 0
        if not (whole and number >= 0):
            example = (3, self._model._modes[-1])
            raise InvalidModelError(
                f"start must be a number of customers and a mode, as in {example}; got {given!r:.80}."
            )
        if number > MAX_LEVEL:
            raise LimitError(f"start has {number:,} customers; the limit is {MAX_LEVEL:,}.")
        if rest and rest[0] not in self._model._modes:
            raise unknown_name("mode", rest[0], self._model._modes)
        return int(number), *rest

    def _existing(self, wanted: set[int]) -> dict[int, list[State]]:
        """The states with these numbers that the empty system can reach."""
        model = self._model
        # Above the threshold every level has the same modes, so one level can stand for all that lie higher.
        threshold = len(model._rule_tables[1]) if hasattr(model, "_rule_tables") else model.threshold
        top = max(*wanted, threshold) + 2 if any(wanted) else 1
        existing: dict[int, list[State]] = {number: [] for number in wanted}
        for state in self._reached([model._start], lambda state: (min(state[0], top), *state[1:])):
            existing.get(state[0], []).append(state)
        return existing

    def _meant(self, named: State, existing: list[State]) -> dict[State, float]:
        matching = [state for state in existing if state[: len(named)] == named]
        if named in matching or len(matching) == 1:
            return {named if named in matching else matching[0]: 1.0}
        if len({state[1] for state in matching}) == 1 and getattr(self._model, "arrivals", None):
            shares = self._model.arrivals._phase_shares[[state[2] for state in matching]]
            return dict(zip(matching, (shares / shares.sum()).tolist(), strict=True))
        shown, choices = named if len(named) > 1 else named[0], " or ".join(map(repr, (matching or existing)[:8]))
        if matching:
            raise InvalidModelError(f"start {shown!r} needs a mode: give {choices}.")
        others = f"its states with that number are {choices}" if existing else "it never holds that many customers"
        raise InvalidModelError(f"start {shown!r} is not a state of this model; {others}.")
