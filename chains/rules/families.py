"""The rules of a family of points, read for all of them at once.

A model stands for a family when some of its fields hold arrays. Its rule is then called with a `Varying` number for
each. Where the points part ways inside a call, that call is made again for each group of them, down to plain floats,
and the events are merged. The family divides only where its events differ in more than their numbers.
"""

from collections.abc import Callable, Hashable, Mapping
from itertools import repeat
from numbers import Real
from typing import Any, Generic, TypeVar

import numpy as np

from chains.distributions import Distribution
from chains.distributions.arrivals import StackedArrivals
from chains.distributions.fields import duration
from chains.parameters import Parameters
from chains.rules.events import Rate, Timer
from chains.rules.reader import RuleFunction, State, listed_events
from chains.rules.symbolic import SymbolicLevel
from chains.varying import PointsDifferError, Varying, raised, values_of, varying
from mam.arrays import Ints
from mam.regenerative.batches import has_room

Owner = TypeVar("Owner", bound=Parameters)

_ROUNDING = 1e-13  # Between a function of NumPy on an array and on one number.
_MOST_DIVISIONS = 4  # Of the points within a call. Those that still part ways are taken one by one.


def at_points(owner: Owner, places: Ints | slice = slice(None)) -> Owner:
    """With, for each array of points, a `Varying` number of those at the places."""
    changes: dict[str, Any] = {}
    for name in owner.array_fields():
        value = owner.parameter(name)
        if type(value) is Varying or (isinstance(value, np.ndarray) and owner.array_check(name)):
            changes[name] = varying(values_of(value)[places])
        elif isinstance(value, StackedArrivals):
            changes[name] = value[places]
        elif isinstance(value, Parameters) and (part := at_points(value, places)) is not value:
            changes[name] = part
    return owner.replaced_unchecked(changes) if changes else owner


def _is_random(target: Any) -> bool:
    return type(target) is not tuple and isinstance(target, Mapping)


def _has_free_mean(law: Distribution) -> bool:
    return "mean" in law.checks and "mean" in law.array_fields() and bool(law.mean)


class _Events:
    """Those of one call, taken apart into their `numbers` and their `shape`, which is all the rest."""

    def __init__(self, events: list[Any]) -> None:
        self.events = events
        self.numbers: list[Any] = []
        shape = []
        for event in events:
            law: Hashable = None
            if isinstance(event, Rate):
                self.numbers.append(event.rate)
            elif _has_free_mean(given := duration("a timer", event.distribution)):
                self.numbers.append(given.mean)
                law = type(given), *(given.parameter(name) for name in given.checks if name != "mean")
            else:
                law = given
            is_random = _is_random(event.target)
            self.numbers += event.target.values() if is_random else ()
            shape.append((event.name, law, is_random, tuple(event.target) if is_random else event.target))
        self.shape = tuple(shape)
        hash(self.shape)  # A `Varying` in it parts the points.

    def with_numbers(self, given: list[Any]) -> list[Rate | Timer]:
        numbers = iter(given)
        events = []
        for event in self.events:
            if isinstance(event, Rate):
                event = event._replace(rate=next(numbers))
            elif _has_free_mean(law := duration("a timer", event.distribution)):
                event = event._replace(distribution=law.replaced_unchecked({"mean": next(numbers)}))
            if _is_random(event.target):
                event = event._replace(target={state: next(numbers) for state in event.target})
            events.append(event)
        return events


def _agree(events: list[Any], plain: list[Any], point: int) -> bool:
    """Whether these are, at one point, the events that plain floats gave."""
    if len(events) != len(plain):
        return False
    for event, other in zip(events, plain, strict=True):
        if type(event) is Rate is type(other) and type(event.target) is tuple:  # The usual case, made quick.
            if event[1:] != other[1:] or not _is_at(event.rate, point, other.rate):
                return False
        elif type(event) is not Timer or event.distribution is not other[1] or event != other:
            own, theirs = _Events([event]), _Events([other])
            if own.shape != theirs.shape or not all(map(_is_at, own.numbers, repeat(point), theirs.numbers)):
                return False
    return True


def _is_at(number: Any, point: int, plain: Any) -> bool:
    if type(number) is SymbolicLevel:
        return type(plain) is SymbolicLevel  # Such a number is never solved with.
    own = number.values.item(point) if type(number) is Varying else number
    return bool(own == plain or abs(own - plain) <= _ROUNDING * abs(plain))


class _Calls:
    """Of several rules in one state. To a symbolic level they look like one call."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._notes = state[0].notes if type(state[0]) is SymbolicLevel else None
        self._hashes = 0

    def events(self, rules: RuleFunction) -> list[Any]:
        raised.latest = None
        if self._notes:
            self._notes.hashes = self._notes.comparisons = 0
        events = listed_events(rules(*self._state))
        if raised.latest is not None:
            raise raised.latest
        if self._notes:
            self._hashes = max(self._hashes, self._notes.hashes)
        return events

    def end(self) -> None:
        if self._notes:
            self._notes.hashes = self._hashes


# The events of some of the points, or what the rule raised at one.
_Part = tuple[Ints, _Events | Exception]


class FamilyRules(Generic[Owner]):
    """Called as a rule is. The rates, probabilities and means of its events may be `Varying`."""

    def __init__(self, model: Owner, size: int, rules_of: Callable[[Owner], RuleFunction]) -> None:
        self._model = model
        self._rules_of = rules_of
        self._all = np.arange(size)
        self._together = rules_of(at_points(model))
        self._rules: dict[bytes, RuleFunction] = {}
        self._witnesses = [(point, self._at(np.array([point]))) for point in (0, size - 1)]
        self._states_read = 0

    def __call__(self, *state: Any) -> list[Any]:
        self._states_read += 1
        if not has_room(len(self._all), self._states_read):
            raise PointsDifferError(2 * self._all < len(self._all))
        calls = _Calls(state)
        try:
            return self._events(calls)
        finally:
            calls.end()

    def _events(self, calls: _Calls) -> list[Any]:
        # Code can tell a `Varying` from a float by its type, and take another path. A point at either end shows it.
        point, plain = self._witnesses[self._states_read % 2]
        labels = None
        try:
            events = calls.events(self._together)
            if _agree(events, calls.events(plain), point):
                return events
        except PointsDifferError as error:
            labels = error.labels
        except Exception:  # noqa: BLE001 (plain floats show whose fault it is)
            pass
        return self._merged(self._parts(calls, self._all, PointsDifferError(labels), _MOST_DIVISIONS))

    def _at(self, places: Ints) -> RuleFunction:
        key = places.tobytes()
        if key not in self._rules:
            self._rules[key] = self._rules_of(at_points(self._model, places))
        return self._rules[key]

    def _parts(self, calls: _Calls, places: Ints, difference: PointsDifferError, divisions: int) -> list[_Part]:
        parts: list[_Part] = []
        for group in (difference if divisions else PointsDifferError()).groups(len(places)):
            own = places[group]
            try:
                parts.append((own, _Events(calls.events(self._at(own)))))
            except PointsDifferError as error:
                if len(own) == 1:  # The rule has kept a number of other points.
                    raise PointsDifferError from None
                parts += self._parts(calls, own, error, divisions - 1)
            except Exception as error:  # noqa: BLE001 (it is raised again, for the points that it belongs to)
                parts += [(own, error)] if len(own) == 1 else self._parts(calls, own, PointsDifferError(), 0)
        return parts

    def _merged(self, parts: list[_Part]) -> list[Any]:
        labels = np.empty(len(self._all), np.int64)
        shapes: dict[Hashable, int] = {}
        for places, found in parts:
            labels[places] = shapes.setdefault(found.shape if isinstance(found, _Events) else None, len(shapes))
        if len(shapes) > 1:
            raise PointsDifferError(labels)
        first = parts[0][1]
        if isinstance(first, Exception):
            raise first
        listed = [(places, found.numbers) for places, found in parts if isinstance(found, _Events)]
        return first.with_numbers([self._joined(listed, place) for place in range(len(first.numbers))])

    def _joined(self, parts: list[tuple[Ints, list[Any]]], place: int) -> Any:
        """One of the numbers, at all points."""
        values = np.empty(len(self._all))
        for places, numbers in parts:
            number = numbers[place]
            if isinstance(number, SymbolicLevel):
                return number
            values[places] = values_of(number) if isinstance(number, Real | np.ndarray | np.bool_) else np.nan
        finite = np.isfinite(values)
        if not finite.all():  # The reader says what is wrong, at each such point.
            raise PointsDifferError(np.where(finite, -1, self._all))
        return varying(values)
