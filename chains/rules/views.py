"""The chain of some rules, as `mam` chains and as a graph to draw."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

import mam
from chains.rules.clocks import Clocks
from chains.rules.embedded import transitions
from chains.rules.graph import Graph
from chains.rules.moves import CLOCK, Node
from chains.rules.reader import Reader, State
from chains.rules.search import MAX_PER_LEVEL, Search
from chains.rules.solving import searched
from chains.rules.survey import Survey
from chains.rules.truncated import TruncatedSolution
from chains.rules.windows import Board
from mam.arrays import Floats
from mam.errors import LimitError
from mam.linalg.sparse import Sparse, divide_rows, total_rates

_LONGEST_JUMP, _PAST_THE_REACH = 16_384, 8


def _name(node: Node, laws: list[Any]) -> tuple[Any, ...]:
    """The state, followed by (timer, phase) for each timer of several phases."""
    state, running = node
    return *state, *(
        (name, phase) for name, law, phase in running if phase != CLOCK and len(laws[law]._phases().start) > 1
    )


def _matrix(graph: Graph, kind: str, count: int | None = None) -> Sparse:
    """The first `count` rows of the generator or the transition matrix."""
    matrix = transitions(Board(Clocks(graph)), loops=kind == "embedded", count=count)
    leaving = total_rates(matrix)
    if kind == "ctmc":
        return matrix - scipy.sparse.diags_array(leaving, shape=matrix.shape)
    return divide_rows(matrix, leaving) + scipy.sparse.diags_array((leaving == 0) * 1.0, shape=matrix.shape)


def _finite(graph: Graph, kind: str) -> Any:
    nodes = [graph.nodes[start] for start in graph.starts.tolist()]
    names: list[Any] = [_name(node, graph.laws) for node in nodes]
    time: Any = "continuous" if kind == "ctmc" else "discrete"
    return mam.MarkovChain(_matrix(graph, kind), names if len(set(names)) == len(names) else nodes, time)


def _listed(search: Search, last: int, reach: int, kind: str) -> tuple[list[list[Floats]], float] | None:
    """The blocks of levels 0 to `last`, and the largest weight of a row's jumps by over `reach`, which are left out.

    None unless every level has states, none falls by more than 1, and the highest levels have the same phases.
    """
    graph = search.truncation(last + reach + _PAST_THE_REACH)
    numbers = graph.phase_numbers
    order = np.lexsort((numbers[graph.starts], graph.levels[graph.starts]))
    levels, phases = graph.levels[graph.starts][order], numbers[graph.starts][order]
    edges = np.searchsorted(levels, np.arange(last + reach + 2))
    layouts = {tuple(phases[edges[level] : edges[level + 1]]) for level in range(last - 1, last + reach + 1)}
    if not np.diff(edges).all() or len(layouts) > 1:
        return None
    matrix, rows, dropped = _matrix(graph, kind, edges[last + 1])[order[: edges[last + 1]]][:, order], [], 0.0
    for level in range(last + 1):
        strip, low = matrix[edges[level] : edges[level + 1]], max(level - 1, 0)
        if levels[strip.indices].min(initial=level) < low:
            return None
        high = min(int(levels[strip.indices].max(initial=level + 1)), last + reach)
        dense = strip[:, edges[low] : edges[high + 1]].toarray()
        rows.append(np.split(dense, edges[low + 1 : high + 1] - edges[low], axis=1))
        dropped = max(dropped, float(total_rates(strip[:, edges[high + 1] :]).max()))
    return rows, dropped


def _in_blocks(search: Search, repeating: Graph, kind: str, tol: float) -> Any:
    """A QBD or M/G/1-type chain whose level is the number, or None."""
    hops = repeating.moves.hop[repeating.moves.source < repeating.explicit]
    last, reach = max(int(repeating.levels.max()), repeating.base + int(hops.max(initial=0))) + 2, 16
    while (listed := _listed(search, last, reach, kind)) and listed[1] * reach**2 > (kind != "ctmc") * tol / 100:
        if (reach := 2 * reach) > _LONGEST_JUMP:
            raise LimitError(
                f"a timer's tail is so heavy that the chain has over {_LONGEST_JUMP:,} blocks that matter, which is "
                "the limit for listing them. solve() has no such limit."
            )
    if listed is None:
        return None
    *boundary, blocks = listed[0]
    time: Any = "continuous" if kind == "ctmc" else "discrete"
    if max(map(len, listed[0][1:])) == 3 and len(boundary[0]) == 2:
        return mam.QBD(blocks[0], blocks[1], blocks[2], boundary=boundary, time=time)
    return mam.MG1Type(blocks, boundary=boundary, time=time)


def chain(rules: Callable[..., Any], start: State, kind: str, tol: float) -> Any:
    """An infinite chain that has no block form is explored on demand, or if embedded, cut where its mean settles."""

    def build(search: Search) -> Any:
        survey, mover = Survey(search), search.mover
        if survey.graph is not None and not survey.graph.phases:
            return _finite(survey.graph, kind)
        if survey.graph is not None and (blocks := _in_blocks(Search(mover, start), survey.graph, kind, tol)):
            return blocks
        if kind == "embedded":
            return _finite(TruncatedSolution(Search(mover, start), survey.bound + 16, tol, True).graph, kind)

        def moves(node: Any) -> Iterator[tuple[Node, float]]:
            return ((target, rate) for rate, _, _, target in mover.moves(node) if target != node)

        return mam.explore(moves, search.nodes[0], level=lambda node: node[0][0])

    return searched(rules, start, kind, build)


def diagram(rules: Callable[..., Any], start: State, levels: int) -> Any:
    import networkx

    reader, graph, states = Reader(rules), networkx.MultiDiGraph(), [start]
    graph.add_node(start, level=start[0])
    for state in states:  # The list grows on the way.
        offer = reader.offer(state)
        edges: list[tuple[State, dict[str, Any]]] = [
            (to, {"rate": rate, "name": name}) for rate, to, name in offer.rates
        ]
        for name, (law, outcomes) in offer.timers.items():
            timer = {"name": name, "distribution": reader.laws[law]}
            edges += [(to, {**timer, "probability": chance}) for chance, to in outcomes]
        for target, attributes in edges:
            if target[0] < levels:
                if target not in graph:
                    graph.add_node(target, level=target[0])
                    states.append(target)
                graph.add_edge(state, target, **attributes)
        if len(states) > MAX_PER_LEVEL:
            raise LimitError(f"the first {levels:,} levels hold over {MAX_PER_LEVEL:,} states, such as {state!r:.200}.")
    return graph
