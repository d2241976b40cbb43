"""The nodes and transitions of a run of equal levels, as arrays. The rules are not called for each level."""

from typing import NamedTuple

import numpy as np

from chains.rules.tail_structure import RelativeMove, Run
from mam.arrays import Ints
from mam.finite.classes import reached_from
from mam.linalg.sparse import from_entries
from mam.regenerative.process import copies


class Nodes(NamedTuple):
    """Each by its level and by the place of its phase in a run; -1 for a phase that the run lacks."""

    levels: Ints
    places: Ints


class Tiles(NamedTuple):
    """Of the `nodes`, these are `expanded`, each with so many transitions. The others are only led to.

    Transition j leads to node `targets[j]`, and is a copy of `moves[which[j]]`.
    """

    nodes: Nodes
    expanded: Ints
    counts: Ints
    targets: Ints
    which: Ints
    moves: list[RelativeMove]


def most_moves(run: Run) -> int:
    return max(1, *map(len, run.moves.values()))


def _inside(run: Run, high: int, nodes: Nodes) -> Ints:
    return np.flatnonzero((nodes.places >= 0) & (run.low <= nodes.levels) & (nodes.levels <= high))


def tiled(run: Run, known: Nodes, pending: Ints, room: int) -> Tiles:
    """All that the `pending` among the `known` nodes reach within the run, or within as much of it as there is `room`
    for. A node is coded as its level times the number of phases, plus the place of its phase."""
    places = {phase: place for place, phase in enumerate(run.moves)}
    size = len(places)
    by_phase = [[move for move in listed if move.value] for listed in run.moves.values()]
    moves = [move for listed in by_phase for move in listed]
    counts = np.array([*map(len, by_phase)])
    steps = np.array([size * move.jump + places[move.phase] for move in moves], np.int64)
    is_relative = np.array([not move.restart for move in moves], bool)

    high = min(run.high, int(known.levels[pending].max()) + room // size)
    first = size * run.low
    codes = np.arange(first, size * (high + 1))
    is_open = np.ones(len(codes), bool)
    known_codes = size * known.levels + known.places
    is_open[known_codes[_inside(run, high, known)] - first] = False
    is_root = np.zeros(len(codes), bool)
    is_root[known_codes[pending[_inside(run, high, Nodes(*(part[pending] for part in known)))]] - first] = True

    def transitions(sources: Ints) -> tuple[Ints, Ints, Ints]:
        owners, numbers = copies(counts[sources % size])
        levels, own = np.divmod(sources[owners], size)
        which = (counts.cumsum() - counts)[own] + numbers
        return sources[owners], steps[which] + size * levels * is_relative[which], which

    is_open |= is_root
    sources, targets, _ = transitions(codes[is_open])
    within = (first <= targets) & (targets < first + len(codes))
    links = from_entries(sources[within] - first, targets[within] - first, np.ones(within.sum()), len(codes))
    expanded = codes[reached_from(links, is_root) & is_open]
    _, targets, which = transitions(expanded)
    met, numbers = np.unique(np.append(expanded, targets), return_inverse=True)
    nodes = Nodes(*np.divmod(met, size))
    return Tiles(nodes, numbers[: len(expanded)], counts[expanded % size], numbers[len(expanded) :], which, moves)
