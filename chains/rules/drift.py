"""Whether the number rises or falls at a high level: the phases move on as they would there, and the level is held."""

from typing import Any, NamedTuple

import numpy as np

from chains.rules.clocks import Clocks
from chains.rules.embedded import transitions
from chains.rules.graph import Graph, Moves
from chains.rules.moves import FIRE, Mover, Phase, clock_law
from chains.rules.repetition import MAX_TAIL_PHASES
from chains.rules.windows import Board
from mam.errors import UnstableError
from mam.finite.classes import Partition
from mam.finite.long_run import long_run


class Drift(NamedTuple):
    """In a closed class of phases, such as that of `state`: customers in and out per unit time, and their error."""

    rise: float
    fall: float
    rounding: float
    state: tuple[Any, ...]

    @property
    def climbs(self) -> bool:
        return self.rise > 0 and self.rise >= self.fall * (1 - 2 * self.rounding)

    @property
    def error(self) -> float:
        """The relative error of the difference."""
        return self.rounding * (self.rise + self.fall) / (self.fall - self.rise)

    def refusal(self, where: str) -> UnstableError:
        load = f"load is {self.rise / self.fall:.10g}" if self.fall else "nobody leaves"
        return UnstableError(
            f"{load} {where}: in states such as {self.state!r:.100} the number rises at rate {self.rise:.10g} and "
            f"falls at rate {self.fall:.10g}. It must fall faster than it rises."
        )


def _held_at(mover: Mover, seeds: list[Phase], level: int) -> Graph | None:
    numbers, phases, records = {phase: number for number, phase in enumerate(seeds)}, list(seeds), []
    for source, (rest, running) in enumerate(phases):  # The list grows on the way.
        for value, kind, _, (target, after) in mover.moves(((level, *rest), running)):
            if (number := numbers.setdefault((target[1:], after), len(phases))) == len(phases):
                phases.append((target[1:], after))
            if len(phases) > MAX_TAIL_PHASES or not 0 < target[0] < 2**62:
                return None
            records.append((source, number, -1, kind, 0, target[0] - level, value))
    columns = np.array(records, dtype=float).reshape(-1, 7).T
    moves = Moves(*columns[:6].astype(np.int64), columns[6])  # type: ignore[call-arg]
    nodes, everyone = [((level, *rest), running) for rest, running in phases], np.arange(len(phases))
    clocks = np.array([clock_law(running) for _, running in phases])
    return Graph(nodes, 0 * everyone, clocks, mover.reader.laws, [None], moves, everyone[:1], len(nodes), everyone)


def drifts(mover: Mover, seeds: list[Phase], level: int) -> list[Drift] | None:
    """One for each closed class that the seeds lead to. None if the phases have no end, or a move leads to 0."""
    graph = _held_at(mover, seeds, level)
    if graph is None:
        return None
    board, moves, found = Board(Clocks(graph)), graph.moves, []
    matrix = transitions(board)
    partition = Partition(matrix)
    for label in np.flatnonzero(partition.closed):
        weights, inside = np.zeros(len(graph.nodes)), partition.labels == label
        weights[graph.starts] = long_run(matrix, partition, inside / inside.sum(), "auto", None).probabilities
        fires, times = (each.toarray()[0] for each in board.summed(weights)[1:])
        flows = np.where(moves.kind == FIRE, fires[moves.source], times[moves.source]) * moves.value
        rise, fall = (float(flows @ np.maximum(sign * moves.jump, 0) / (times.sum() or 1.0)) for sign in (1, -1))
        rounding = board.clocks.rounding * (1 + np.log2(np.count_nonzero(times) + 1.0) / 2)
        found.append(Drift(rise, fall, float(rounding), graph.nodes[weights.argmax()][0]))
    return found
