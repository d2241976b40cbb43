"""Evaluate a paper's formulas when a value is asked for, at as many digits as it needs."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, Protocol, TypeVar

from chains.analytic.precision import Accuracy, Number, TooFewDigitsError, Value, refine
from mam.errors import UnstableError

Paper = TypeVar("Paper")
Thunks = dict[str, Callable[[], Any]]


class Lazy(Mapping[str, Any]):
    """Values that are worked out on first use, so that one which does not settle spares the others."""

    def __init__(self, thunks: Thunks) -> None:
        self._thunks = {name: functools.cache(thunk) for name, thunk in thunks.items()}

    def __getitem__(self, name: str) -> Any:
        return self._thunks[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._thunks

    def __iter__(self) -> Iterator[str]:
        return iter(self._thunks)

    def __len__(self) -> int:
        return len(self._thunks)

    def __repr__(self) -> str:
        return repr(dict(self))


class Evaluator(Generic[Paper]):
    """`build(attempt)` works out a paper's constants at the working precision. All values share them."""

    def __init__(self, build: Callable[[int], Paper], accuracy: Accuracy) -> None:
        self._build, self._accuracy = build, accuracy
        self._built: dict[int, Paper | None] = {}

    def value(self, name: str, read: Callable[[Paper], Number]) -> Value:
        return refine(lambda attempt: read(self._paper(attempt)), self._accuracy, name)

    def thunk(self, name: str, read: Callable[[Paper], Number]) -> Callable[[], Value]:
        return functools.partial(self.value, name, read)

    def _paper(self, attempt: int) -> Paper:
        if attempt not in self._built:
            try:
                self._built[attempt] = self._build(attempt)
            except TooFewDigitsError:
                self._built[attempt] = None
        paper = self._built[attempt]
        if paper is None:
            raise TooFewDigitsError
        return paper


class Cycle(Protocol):
    """An average cycle, from one emptying of the system to the next: the time in each mode, and the switches."""

    times: dict[str, Number]
    switches: Number


Cyclic = TypeVar("Cyclic", bound=Cycle)


def times_mean(count: Number, mean: Number) -> Number:
    """The time that `count` draws take; an exact 0 if they take none."""
    return count * mean if mean else 0


def require_stable(load: float, how: str) -> None:
    if not load < 1:
        raise UnstableError(f"load is {load:.10g} ({how}); it must be below 1.")


def cycle_measures(evaluator: Evaluator[Cyclic], modes: tuple[str, ...], resting: tuple[str, ...]) -> Thunks:
    def time_in(paper: Cycle, some: tuple[str, ...]) -> Number:
        return sum(paper.times[mode] for mode in some)

    def share(paper: Cycle, mode: str) -> Number:
        return paper.times[mode] and paper.times[mode] / time_in(paper, modes)

    working = tuple(mode for mode in modes if mode not in resting)
    reads: dict[str, Callable[[Cycle], Number]] = {
        "cycle_rate": lambda paper: 1 / time_in(paper, modes),
        "switch_rate": lambda paper: paper.switches / time_in(paper, modes),
        "cycle_length": lambda paper: time_in(paper, modes),
        "idle_period": lambda paper: time_in(paper, resting),
        "busy_period": lambda paper: time_in(paper, working),
    }
    shares = Lazy({mode: evaluator.thunk(f"modes.{mode}", functools.partial(share, mode=mode)) for mode in modes})
    return {"modes": lambda: shares} | {name: evaluator.thunk(name, read) for name, read in reads.items()}
