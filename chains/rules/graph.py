"""The states and moves of a model, as arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from chains.distributions import Distribution
from chains.rules.moves import FIRE, RUN, STOP, Node, Phase
from mam.arrays import Bools, Floats, Ints


class Moves(NamedTuple):
    """One entry per move. `value` is a rate, or for FIRE a probability. `jump` is the change of the number.

    A move ends in storey `hop` of the tail, counted from the source's storey if that is in the tail. Storey -1 stands
    for the explicit nodes.
    """

    source: Ints
    target: Ints
    hop: Ints
    kind: Ints
    event: Ints
    jump: Ints
    value: Floats

    def taken(self, which: Bools) -> "Moves":
        return Moves(*(column[which] for column in self))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Graph:
    """The first `explicit` nodes are single states. Any others are the phases of a tail that repeats for ever.

    The tail begins at level `base`. It is cut into storeys of `width` levels, so that no move falls by more than one
    storey, and its nodes are listed as they are in storey 0. `doors[node]` is the explicit node that the same phase is
    in storey -1. `clocks[node]` indexes `laws`, and is -1 where no clock runs. `events` names `moves.event`.
    """

    nodes: list[Node]
    levels: Ints
    clocks: Ints
    laws: list[Distribution]
    events: list[str | None]
    moves: Moves
    roots: Ints
    explicit: int
    doors: Ints
    base: int = 0
    width: int = 1

    @property
    def phases(self) -> int:
        return len(self.nodes) - self.explicit

    @cached_property
    def changes(self) -> Moves:
        """The moves less those that only count an event."""
        moves = self.moves
        in_place = (moves.source == moves.target) & (moves.hop == np.where(moves.source < self.explicit, -1, 0))
        harmless = (moves.kind == RUN) | (self.clocks[moves.source] < 0)
        return moves.taken(~(in_place & harmless))

    @cached_property
    def leaving(self) -> Floats:
        """The total rate out of each node."""
        moves = self.changes
        return np.bincount(moves.source, moves.value * (moves.kind != FIRE), len(self.nodes)).astype(float)

    @cached_property
    def starts(self) -> Ints:
        """The explicit nodes at which the past can be forgotten: a clock starts there, or none runs."""
        moves = self.changes
        targets = self.doors[moves.target[((moves.kind == STOP) | (moves.kind == FIRE)) & (moves.hop < 0)]]
        return np.union1d(targets, self.roots)

    @cached_property
    def modes(self) -> list[Any]:
        """The second field of each node's state."""
        return [state[1] if len(state) > 1 else None for state, _ in self.nodes]

    @cached_property
    def phase_numbers(self) -> Ints:
        """Equal for nodes that differ only in their level."""
        numbers: dict[Phase, int] = {}
        return np.array([numbers.setdefault((state[1:], running), len(numbers)) for state, running in self.nodes])

    def named(self, *names: str) -> Bools:
        """Which moves are events of these names."""
        return np.isin(self.moves.event, [number for number, name in enumerate(self.events) if name in names])
