"""A policy as runs of levels on which one option is taken."""

import math
from bisect import bisect_right
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from chains.rules.events import Choice
from chains.rules.reader import State


class Place(NamedTuple):
    """Where a choice comes up, but for the level: the other fields of the state, and the label of the event."""

    fields: State
    event: str

    @property
    def kind(self) -> "Place":
        """Without the fields that count something."""
        return Place(tuple(field for field in self.fields if type(field) is not int), self.event)


class Run(NamedTuple):
    """`last` is inf if the option holds at all higher levels. `is_last_offered` tells of its place in the Choice."""

    option: str
    first: int
    last: float
    is_last_offered: bool


@dataclass(frozen=True)
class Thresholds:
    """The runs of each place, by rising level. They make a choice in any state, also one that they do not list."""

    runs: dict[Place, list[Run]]

    def __call__(self, state: State, event: str, choice: Choice) -> str:
        """Above its last run a place goes on as in that run, and one that is unknown does as most of its kind."""
        place = Place(state[1:], event)
        run = self.run_at(place, state[0]) if place in self.runs else self._usual.get(place.kind)
        if run is not None and run.option in choice.options:
            return run.option
        # The options may depend on the level, as the sizes of a batch do.
        return [*choice.options][-1 if run is not None and run.is_last_offered else 0]

    def run_at(self, place: Place, level: int) -> Run:
        runs = self.runs[place]
        if level >= runs[-1].first:  # Asked first, so that a symbolic level meets one threshold.
            return runs[-1]
        return runs[max(bisect_right(runs, level, key=lambda run: run.first) - 1, 0)]

    @cached_property
    def _usual(self) -> dict[Place, Run]:
        counts = Counter((place.kind, runs[-1]._replace(first=0, last=math.inf)) for place, runs in self.runs.items())
        return {kind: run for (kind, run), _ in reversed(counts.most_common())}

    @cached_property
    def shape(self) -> dict[Place, list[tuple[str, int]]]:
        """What two policies have in common if they choose alike."""
        return {place: [(run.option, run.first) for run in runs] for place, runs in self.runs.items()}

    def lines(self, finite: bool) -> list[tuple[str, str]]:
        """For each place, its name and its runs in words. In a `finite` model no last run has a higher one."""
        return [(name, ", ".join(_in_words(self.runs[place], finite))) for place, name in self.names.items()]

    @cached_property
    def names(self) -> dict[Place, str]:
        """The event is left out where the fields have only one."""
        events = Counter(place.fields for place in self.runs)
        return {place: _name(place, events[place.fields] > 1) for place in self.runs}


def _name(place: Place, with_event: bool) -> str:
    parts = [str(field) for field in place.fields]
    return ", ".join([*parts, f"at {place.event}"] if with_event or not parts else parts)


def _in_words(runs: list[Run], finite: bool) -> list[str]:
    words = []
    for run in runs:
        is_top = run is runs[-1] and (finite or run.last == math.inf)
        if run.first == run.last:
            levels = f"n = {run.first}"
        elif run is runs[0]:
            levels = "all n" if is_top else f"n <= {run.last}"
        else:
            levels = f"n >= {run.first}" if is_top else f"{run.first} <= n <= {run.last}"
        words.append(f"{run.option} for {levels}")
    return words
