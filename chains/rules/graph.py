"""The state graph: the process that some rules define, with the rules' names for its states and events."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from chains.distributions import Distribution
from chains.distributions.timer import DistributionTimer
from chains.rules.expansion import Node, general_law
from chains.rules.reader import State
from mam.arrays import Bools, Ints
from mam.regenerative.process import NO_TIMER, Process, Tail, Transitions


@dataclass(frozen=True, eq=False)
class StateGraph:
    """State i of the process is `nodes[i]`. Transition j belongs to the event `names[events[j]]`."""

    process: Process
    nodes: list[Node]
    timers: list[DistributionTimer]
    events: Ints
    names: list[str | None]

    @property
    def transitions(self) -> Transitions:
        return self.process.transitions

    @cached_property
    def modes(self) -> list[Any]:
        """The second field of each node's state."""
        return [state[1] if len(state) > 1 else None for state, _ in self.nodes]

    def named(self, *names: str) -> Bools:
        """Which transitions are events of these names."""
        return np.array([name in names for name in self.names], bool)[self.events]

    def at(self, points: Ints) -> "StateGraph":
        """At some of its points."""
        timers = [timer.at(points) for timer in self.timers]
        transitions = self.transitions._replace(values=self.transitions.values.T.take(points, axis=1).T)
        return replace(self, process=replace(self.process, timers=timers, transitions=transitions), timers=timers)

    def state_in(self, block: int, phase: int) -> State:
        """A state of the tail."""
        assert self.process.tail is not None
        level, *others = self.nodes[self.process.boundary + phase][0]
        return level + block * self.process.tail.width, *others


def process_of(
    nodes: list[Node],
    levels: Ints,
    phases: Ints,
    laws: list[Distribution],
    transitions: Transitions,
    roots: Ints,
    tail: Tail | None = None,
) -> tuple[Process, list[DistributionTimer]]:
    """With the timers of the laws that are in use. `phases` has one number for the nodes of each phase."""
    _, members, kinds = np.unique(phases, return_index=True, return_inverse=True)
    families = members.argsort().argsort()[kinds]  # In the order of their first nodes.
    members.sort()
    general = [general_law(nodes[member][1]) for member in members.tolist()]
    used = sorted({*general} - {NO_TIMER})
    timers = [DistributionTimer(laws[law]) for law in used]
    places = {law: place for place, law in enumerate(used)}
    process = Process(
        levels=levels,
        timer_of=np.array([places.get(law, NO_TIMER) for law in general])[families],
        families=families,
        timers=timers,
        transitions=transitions,
        roots=roots,
        name_of=lambda node: f"{nodes[node][0]!r:.100}",
        tail=tail,
    )
    return process, timers
