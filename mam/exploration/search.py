"""The search that numbers the states of a chain and records their transitions."""

import math
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import compress, islice
from typing import Any

import numpy as np
import scipy.sparse

from mam.arrays import Floats, Ints
from mam.checks import Time
from mam.errors import InvalidModelError, LimitError
from mam.labels import is_labelled
from mam.linalg.sparse import Sparse, from_entries, total_rates
from mam.rounding import NOISE

MAX_MOVES = 1_000_000
MAX_RECORDED = 250_000_000
_HIGHEST_LEVEL = 2**62


@dataclass(frozen=True)
class Model:
    transitions: Callable[[Any], Any]
    time: Time
    max_states: int


class _InfiniteRateError(InvalidModelError, OverflowError):
    """A rate past the range of a double."""


class Search:
    """States are numbered as they are found, `roots` first. A state is *expanded* once its transitions are known."""

    def __init__(self, model: Model, roots: Iterable[Hashable]) -> None:
        self.model = model
        self.states: list[Any] = list(roots)
        try:
            self._places = {state: place for place, state in enumerate(self.states)}
        except TypeError:
            raise InvalidModelError(
                f"start is {self.states[0]!r:.80}; a state must be hashable, like a tuple."
            ) from None
        self.expanded = array("i")
        self._ends, self._targets, self._rates = array("q", [0]), array("i"), array("d")
        self._most = 0.0  # Of the first `_compared` rates.
        self._compared = 0

    def find(self, state: Any) -> int | None:
        return self._places.get(state) if isinstance(state, Hashable) else None

    def number(self, state: Any) -> int:
        """The number of a state, which is added if it is new."""
        number = self._places.setdefault(state, len(self.states))
        if number == len(self.states):
            self.states.append(state)
        return number

    def moves(self, state: Any) -> list[Any]:
        try:
            moves = self.model.transitions(state)
            if hasattr(moves, "items") and (isinstance(moves, Mapping) or is_labelled(moves)):
                return list(moves.items())
            listed = list(islice(moves, MAX_MOVES + 1)) if hasattr(moves, "__iter__") else None
        except Exception as error:
            error.add_note(f"while listing the transitions of state {state!r:.200}")
            raise
        if listed is None:
            raise InvalidModelError(
                f"transitions({state!r}) returned {moves!r:.80}; it must yield pairs (next_state, rate)."
            )
        if len(listed) > MAX_MOVES:
            raise LimitError(
                f"state {state!r} has over {MAX_MOVES:,} transitions; stop listing them where rates vanish."
            )
        return listed

    def expand(self, place: int) -> None:
        states, places, targets, rates = self.states, self._places, self._targets, self._rates
        state = states[place]
        if len(rates) + len(targets) > 2 * self._ends[-1]:  # An error or an interrupt left a state half done.
            del rates[self._ends[-1] :], targets[self._ends[-1] :]
        negative = []
        for move in self.moves(state):
            try:
                target, rate = move
                if 0 < rate < math.inf:
                    rates.append(rate)
                    found = places.setdefault(target, len(states))
                    if found == len(states):
                        states.append(target)
                    targets.append(found)
                elif rate < 0:
                    negative.append((target, rate))
                elif rate != 0:
                    raise ValueError
            except (TypeError, ValueError, OverflowError):
                raise _bad_move(state, move) from None
        if negative:
            self._require_noise(state, negative)
        self._ends.append(len(rates))
        self.expanded.append(place)

    def number_all(self, states: list[Any]) -> Ints:
        """As `number`, for many distinct states."""
        places, known = self._places, len(self.states)
        numbers = np.array([places.setdefault(state, len(places)) for state in states], np.int64)
        self.states.extend(compress(states, (numbers >= known).tolist()))
        return numbers

    def record(self, places: Ints, counts: Ints, targets: Ints, rates: Floats) -> None:
        """Expand many states at once, each with so many of the transitions."""
        used = self._ends[-1]
        del self._rates[used:], self._targets[used:]
        self._rates.frombytes(rates.tobytes())
        self._targets.frombytes(targets.astype(np.intc).tobytes())
        self._ends.frombytes((used + counts.cumsum()).tobytes())
        self.expanded.frombytes(places.astype(np.intc).tobytes())

    def _require_noise(self, state: Any, negative: list[tuple[Any, Any]]) -> None:
        """Refuse a negative rate unless it is noise beside the state's other rates; with none, beside the chain's."""
        scale = 1.0 if self.model.time == "discrete" else 2 * (sum(self._rates[self._ends[-1] :]) or self._fastest())
        for move in negative:
            if move[1] < -NOISE * scale:
                raise _bad_move(state, move)

    def _fastest(self) -> float:
        """The largest rate so far."""
        self._most = max(self._most, max(self._rates[self._compared :], default=0.0))
        self._compared = len(self._rates)
        return self._most

    @property
    def full(self) -> bool:
        return len(self.states) > self.model.max_states or len(self._rates) > MAX_RECORDED

    def limit(self) -> str:
        """Which limit a full search has passed."""
        if len(self._rates) > MAX_RECORDED:
            return f"the limit of {MAX_RECORDED:,} transitions"
        return f"max_states={self.model.max_states:,}"

    def recorded(self) -> tuple[Ints, Ints, Floats]:
        """The source, target and rate of each known transition, in the order in which they were given."""
        used = self._ends[-1]
        sources = np.repeat(np.array(self.expanded), np.diff(self._ends))
        return sources, np.array(self._targets)[:used], np.array(self._rates)[:used]

    def matrix(self) -> Sparse:
        """The probabilities, or the rates with no diagonal. A state with no known transition is absorbing."""
        sources, targets, rates = self.recorded()
        if self.model.time == "continuous":
            rates[sources == targets] = 0.0
        matrix = from_entries(sources, targets, rates, len(self.states))
        if self.model.time == "discrete":
            matrix = matrix + scipy.sparse.diags_array((total_rates(matrix) == 0).astype(float))
        return matrix


def _bad_move(state: Any, move: Any) -> InvalidModelError:
    place = f"transitions({state!r:.200}) gave"
    if not isinstance(move, tuple | list) or len(move) != 2:
        return InvalidModelError(f"{place} {move!r:.80}; it must yield pairs (next_state, rate).")
    target, rate = move
    try:
        hash(target)
    except TypeError:
        return InvalidModelError(f"{place} the state {target!r:.80}; a state must be hashable, like a tuple.")
    kind = _InfiniteRateError if isinstance(rate, int | float) and rate > 1e308 else InvalidModelError
    return kind(
        f"{place} the rate {rate!r:.40} to {target!r:.80}; in each pair (next_state, rate), "
        "the rate must be a finite number, 0 or more."
    )


class LevelSearch(Search):
    """A search that takes the lowest level first. Every known state up to level `cut` is expanded.

    `overflow` holds the error of a rate too large for a double. It ends the search but need not spoil the answer.
    """

    def __init__(self, model: Model, roots: Iterable[Hashable], level: Callable[[Any], Any]) -> None:
        super().__init__(model, roots)
        self._level, self._levels = level, array("q")
        self._waiting: list[tuple[int, int]] = []
        self._queue_new_states()
        self.cut, self._highest = -1, max(self._levels)
        self.overflow: OverflowError | None = None

    @property
    def levels(self) -> Ints:
        return np.array(self._levels)

    @property
    def exhausted(self) -> bool:
        return not self._waiting

    def level_of(self, state: Any) -> int:
        level = self._level(state)
        return level if type(level) is int and 0 <= level < _HIGHEST_LEVEL else _check_level(level, state)

    def _queue_new_states(self) -> None:
        for place in range(len(self._levels), len(self.states)):
            level = self.level_of(self.states[place])
            heappush(self._waiting, (level, place))
            self._levels.append(level)

    def grow(self, states: int = 0, level: int = 0) -> bool:
        """Expand whole levels until there are `states` states and `level` is reached. False if a limit intervenes."""
        waiting = self._waiting
        self._queue_new_states()
        while waiting:
            lowest, place = waiting[0]
            if lowest > self._highest:
                self.cut = self._highest
                if len(self.expanded) >= states and lowest > level:
                    return True
                self._highest = lowest
            if self.full:
                return False
            try:
                self.expand(place)
            except OverflowError as error:
                self.overflow = error
                self._queue_new_states()
                return False
            heappop(waiting)
            self._queue_new_states()
        self.cut = self._highest
        return True

    def obstacle(self, progress: str) -> Exception:
        """The error to raise when `grow` has failed and `progress` says why more was needed."""
        if self.overflow is not None:
            return self.overflow
        crowd = int(np.count_nonzero(self.levels == self._highest))
        if crowd > len(self.states) / 4:
            return LimitError(
                f"the exploration passed {self.limit()} with {crowd:,} states on level {self._highest:,} alone. "
                "Each level must be finite: let level count every unbounded part of the state, as a sum does."
            )
        return LimitError(f"the exploration passed {self.limit()} at level {self._highest:,}: {progress}")


def _check_level(level: Any, state: Any) -> int:
    is_number = isinstance(level, int | float | np.integer | np.floating | np.bool_)
    if is_number and 0 <= float(level) < _HIGHEST_LEVEL and level == int(level):
        return int(level)
    raise InvalidModelError(f"level({state!r:.200}) is {level!r:.40}; it must be a whole number from 0 to 2**62.")
