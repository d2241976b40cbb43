"""The phases as they move at one high level, while the level itself is held."""

from collections.abc import Callable
from typing import Any

import numpy as np

from chains.rules.directions import Direction
from chains.rules.expansion import Node, Phase, PhaseExpansion
from chains.rules.graph import process_of
from chains.rules.tail_structure import RelativeMove, closure
from mam.examination.probes import jump_or_restart
from mam.regenerative.drift import Drift, drifts
from mam.regenerative.process import BOUNDARY, REGENERATING, Process, Transitions
from mam.regenerative.uniformization import Uniformization


class HeldLevel:
    """A jump is a change of the height in the `direction`. The levels are probed from `first` on.

    In a phase, the direction's follower is counted from the level.
    """

    def __init__(self, expansion: PhaseExpansion, first: int, direction: Direction) -> None:
        self.expansion = expansion
        self.direction = direction
        self._first = first

    def phase(self, node: Node) -> Phase:
        state, running = node
        return self.direction.moved(state, -state[0])[1:], running

    def node(self, level: int, phase: Phase) -> Node:
        return self.direction.moved((level, *phase[0]), level), phase[1]

    def moves(self, level: int, phase: Phase) -> list[RelativeMove]:
        source = self.node(level, phase)
        start = self.direction.height(source[0])
        moves = []
        for value, kind, name, target in self.expansion.moves(source):
            jump, restart = jump_or_restart(start, self.direction.height(target[0]), self._first)
            moves.append(RelativeMove(value, kind, name, jump, restart, self.phase(target)))
        return moves

    def drifts(self, level: int, seeds: list[Phase]) -> list[Drift] | None:
        """One for each closed class that the seeds lead to; None if the phases have no end."""
        structure = closure(dict.fromkeys(seeds, level), lambda phase: self.moves(level, phase))
        if structure.endless:
            return None
        return drifts_of(structure.moves, lambda phase: self.node(level, phase), self.expansion)


def drifts_of(
    moves: dict[Phase, list[RelativeMove]], node_of: Callable[[Phase], Node], expansion: PhaseExpansion
) -> list[Drift]:
    return drifts(Uniformization(held_process(moves, node_of, expansion)), 0)


def held_process(
    moves: dict[Phase, list[RelativeMove]], node_of: Callable[[Phase], Node], expansion: PhaseExpansion
) -> Process:
    """The phases and their moves, in order. A restart leads to one more state, which only falls."""
    numbers = {phase: number for number, phase in enumerate(moves)}
    nodes = [*map(node_of, moves)]
    falling = len(nodes)
    entries: list[tuple[Any, ...]] = [
        (numbers[phase], falling, max(move.kind, REGENERATING), 0, move.value)
        if move.restart
        else (numbers[phase], numbers[move.phase], move.kind, move.jump, move.value)
        for phase, listed in moves.items()
        for move in listed
    ]
    if any(entry[1] == falling for entry in entries):
        nodes.append((nodes[0][0], ()))
        entries.append((falling, falling, REGENERATING, -1, 1.0))
    columns = np.array(entries, dtype=float).reshape(-1, 5).T
    source, target, kind, jump = columns[:4].astype(np.int64)
    transitions = Transitions(source, target, kind, np.full_like(source, BOUNDARY), jump, columns[4:])
    levels = np.array([state[0] for state, _ in nodes])
    roots = np.zeros(1, np.int64)
    return process_of(nodes, levels, np.arange(len(nodes)), expansion.reader.laws, transitions, roots)[0]
