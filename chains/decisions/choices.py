"""Rules with choices, as plain rules: with each choice as a state of its own, or with all of them made."""

import functools
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral
from typing import Any

from chains.parameters import unknown_name
from chains.rules.events import Choice, Rate, Timer
from chains.rules.reader import RuleFunction, State, listed_events
from chains.rules.symbolic import SymbolicLevel
from mam.errors import InvalidModelError

Event = Rate | Timer
# From a state, the label of an event and its choice, to the name of an option.
Chooser = Callable[[State, str, Choice], str]
_JOINT = "\0"


class Deciding:
    """The last field of a state in which the choice at an event is being made."""

    def __init__(self, label: str) -> None:
        self.label = label

    def __repr__(self) -> str:
        return f"<the choice at {self.label!r}>"


def is_deciding(state: State) -> bool:
    return type(state[-1]) is Deciding


def _jumps(state: State, target: Any) -> Iterator[Any]:
    if isinstance(target, Choice):
        for option in target.options.values():
            yield from _jumps(state, option)
        return
    for outcome in target if isinstance(target, Mapping) else [target]:
        level = outcome[0] if isinstance(outcome, tuple) and outcome else outcome
        if isinstance(level, int | SymbolicLevel | Integral):  # The reader says what else is wrong.
            yield level - state[0]


def _label_by_direction(state: State, target: Any, events: list[Any]) -> str:
    """In a full room nothing raises the number, and a rate that leaves it as it is stands for the arrivals."""
    jumps = list(_jumps(state, target))
    if any(jump > 0 for jump in jumps):
        return "arrival"
    if any(jump < 0 for jump in jumps):
        return "departure"
    others = (jump for event in events if isinstance(event, Event) for jump in _jumps(state, event.target))
    return "rate" if any(jump > 0 for jump in others) else "arrival"


def labelled(rules: RuleFunction, state: State) -> list[tuple[Any, str | None]]:
    """The events of a state, each with the label of its choice if it has one.

    That is the event's name, or what an unnamed rate does to the number. The second of one label gets " 2", and so on.
    """
    given = listed_events(rules(*state))
    if not any(isinstance(event, Event) and type(event.target) is Choice for event in given):
        return [(event, None) for event in given]
    events: list[tuple[Any, str | None]] = []
    counts: dict[str, int] = {}
    for event in given:
        label = None
        if isinstance(event, Event):
            label = str(event.name or _label_by_direction(state, event.target, given))
            counts[label] = counts.get(label, 0) + 1
            label = label if counts[label] == 1 else f"{label} {counts[label]}"
        events.append((event, label if label and type(event.target) is Choice else None))
    return events


def joined(name: str | None, option: str) -> str:
    """The name of a rate that is an option too."""
    return option if name is None else name + _JOINT + option


class Prices:
    """What is paid for an event of some name."""

    def __init__(self, prices: Mapping[str, float]) -> None:
        self.given = prices

    def of(self, name: str | None) -> float:
        return sum(self.given.get(part, 0.0) for part in name.split(_JOINT)) if name else 0.0

    def require_known(self, events: set[str], options: set[str]) -> None:
        for name in self.given.keys() - events - options:
            raise unknown_name("timer, rate or option in prices:", name, sorted(events | options))
        for name in self.given.keys() & events & options:
            raise InvalidModelError(f"the price of {name!r} could be that of an event or of an option; rename one.")


class DecisionRules:
    """An event with a choice leads to a state of its own, out of which each option is a rate of 1.

    `events` and `options` hold the names that have been met.
    """

    def __init__(self, rules: RuleFunction) -> None:
        self._rules = rules
        self._fields: dict[str, Deciding] = {}
        self.events: set[str] = set()
        self.options: set[str] = set()

    def __call__(self, *state: Any) -> list[Any]:
        if is_deciding(state):
            return self._options(state[:-1], state[-1].label)
        events = labelled(self._rules, state)
        has_timers = any(isinstance(event, Timer) for event, _ in events)
        return [self._led_on(state, event, label, has_timers) for event, label in events]

    def _options(self, state: State, label: str) -> list[Rate]:
        choice = next(event.target for event, own in labelled(self._rules, state) if own == label)
        return [Rate(1.0, target, option) for option, target in choice.options.items()]

    def _led_on(self, state: State, event: Any, label: str | None, has_timers: bool) -> Any:
        if isinstance(event, Event) and isinstance(event.name, str):
            self.events.add(event.name)
        if label is None:
            return event
        self.options.update(event.target.options)
        if has_timers and isinstance(event, Rate) and len(event.target.options) == 1:  # The timers may run on.
            ((option, target),) = event.target.options.items()
            return Rate(event.rate, target, joined(event.name, option))
        if label not in self._fields:
            self._fields[label] = Deciding(label)
        return event._replace(target=(*state, self._fields[label]))


def with_choices_made(rules: RuleFunction, choose: Chooser, name_options: bool = False) -> RuleFunction:
    """Plain rules that take the same parameters. With `name_options`, a rate's name holds that of its option."""

    def made(state: State, event: Event, label: str) -> Event:
        option = choose(state, label, event.target)
        if name_options and isinstance(event, Rate):
            return Rate(event.rate, event.target.options[option], joined(event.name, option))
        return event._replace(target=event.target.options[option])

    @functools.wraps(rules)
    def chosen(*state: Any, **parameters: Any) -> list[Any]:
        events = labelled(functools.partial(rules, **parameters), state)
        return [event if label is None else made(state, event, label) for event, label in events]

    return chosen
