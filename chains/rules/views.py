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
from mam.errors import LimitError
from mam.linalg.sparse import Sparse, divide_rows, total_rates

_MOST_LISTED_LEVELS = 2048


def _name(node: Node, laws: list[Any]) -> tuple[Any, ...]:
    """The state, followed by (timer, phase) for each timer of several phases."""
    state, running = node
    return *state, *(
        (name, phase) for name, law, phase in running if phase != CLOCK and len(laws[law]._phases().start) > 1
    )


def _matrix(graph: Graph, kind: str) -> Sparse:
    matrix = transitions(Board(Clocks(graph)), loops=kind == "embedded")
    leaving = total_rates(matrix)
    if kind == "ctmc":
        return matrix - scipy.sparse.diags_array(leaving)
    return divide_rows(matrix, leaving) + scipy.sparse.diags_array((leaving == 0) * 1.0)


def _finite(graph: Graph, kind: str) -> Any:
    nodes = [graph.nodes[start] for start in graph.starts.tolist()]
    names: list[Any] = [_name(node, graph.laws) for node in nodes]
    time: Any = "continuous" if kind == "ctmc" else "discrete"
    return mam.MarkovChain(_matrix(graph, kind), names if len(set(names)) == len(names) else nodes, time)


def _in_blocks(search: Search, repeating: Graph, kind: str, tol: float) -> Any:
    """A QBD or M/G/1-type chain whose level is the number, if every level has states and none falls by more than 1."""
    hops = repeating.moves.hop[repeating.moves.source < repeating.explicit]
    first, reach = max(int(repeating.levels.max()), repeating.base + int(hops.max(initial=0))) + 2, 8
    while reach <= _MOST_LISTED_LEVELS:
        graph = search.truncation(first + 2 * reach)
        # Every repeating level must list the same phases in the same order.
        numbers = [search.phase_numbers[state[1:], running] for state, running in graph.nodes]
        levels, phases = graph.levels[graph.starts], np.array(numbers)[graph.starts]
        order = np.lexsort((phases, levels))
        matrix, levels, phases = _matrix(graph, kind)[order][:, order].tocsr(), levels[order], phases[order]
        edges = np.searchsorted(levels, np.arange(first + 2 * reach + 1))
        entries = matrix[: edges[first + 1]].tocoo()
        jumps = levels[entries.col] - levels[entries.row]
        kinds = {tuple(phases[edges[level] : edges[level + 1]]) for level in range(first - 1, first + reach + 1)}
        if not np.diff(edges[: first + reach + 2]).all() or jumps.min(initial=0) < -1 or len(kinds) > 1:
            return None
        far = (levels[entries.col] >= first + reach) & (entries.data > 0)
        if entries.data[far].sum() * reach**2 <= (0.0 if kind == "ctmc" else tol * 1e-7):
            break
        reach *= 4
    else:
        return None
    rows = []
    for level in range(first + 1):
        strip = matrix[edges[level] : edges[level + 1]]
        last = max(min(int(levels[strip.indices].max(initial=0)), first + reach), level + 1)
        dense = strip[:, edges[max(level - 1, 0)] : edges[last + 1]].toarray()
        rows.append(np.split(dense, edges[max(level, 1) : last + 1] - edges[max(level - 1, 0)], axis=1))
    time: Any = "continuous" if kind == "ctmc" else "discrete"
    if max(map(len, rows[1:])) == 3 and len(rows[0]) == 2:
        return mam.QBD(*rows[-1], boundary=rows[:-1], time=time)
    return mam.MG1Type(rows[-1], boundary=rows[:-1], time=time)


def chain(rules: Callable[..., Any], start: State, kind: str, tol: float) -> Any:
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
