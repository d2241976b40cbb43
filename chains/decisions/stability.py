"""What the options can do about the number at high levels, where the rules repeat."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from chains.decisions.choices import is_deciding
from chains.decisions.cut import Cut
from chains.decisions.problem import Problem
from chains.rules.expansion import Phase, PhaseExpansion, phase_of
from chains.rules.held_level import held_process
from chains.rules.tail_structure import RelativeMove, TailStructure
from mam.arrays import Floats
from mam.errors import UnstableError
from mam.finite.policy_iteration import best_policy
from mam.finite.shadow_price import shadow_price
from mam.linalg.sparse import compressed
from mam.regenerative.control import Embedded, embedded_decisions

# A level that rises as fast as it falls has no steady state, but one that stands still has.
_LEAN = 1e-13


class _HeldDecisions:
    """The decision process of the phases, in which the level is held. Its transitions keep their `jumps`."""

    def __init__(self, moves: dict[Phase, list[RelativeMove]], level: int, expansion: PhaseExpansion) -> None:
        self.phases = phases = list(moves)
        process = held_process(moves, lambda phase: ((level, *phase[0]), phase[1]), expansion)
        self._is_decision = np.zeros(process.size, bool)
        self._is_decision[: len(phases)] = [is_deciding((0, *fields)) for fields, _ in phases]
        self._process = replace(process, roots=np.flatnonzero(~self._is_decision))
        self.jumps = process.transitions.jump.astype(float)
        names = [move.name for listed in moves.values() for move in listed]
        self.names = names + [None] * (len(self.jumps) - len(names))

    def embedded(self, prices: Floats, costs: Floats | float = 0.0) -> Embedded:
        process = self._process
        numbers = {name: number for number, name in enumerate(self.names)}
        labels = np.array([numbers[name] for name in self.names])
        start = np.zeros(len(process.roots))
        return embedded_decisions(process, self._is_decision, labels, costs + np.zeros(process.size), prices, start)


def least_drifts(structure: TailStructure, expansion: PhaseExpansion, sign: int = 1) -> dict[Phase, float]:
    """From each phase, the least rise per unit time that a policy can have; with `sign` -1, the least fall."""
    held = _HeldDecisions(structure.moves, structure.base, expansion)
    embedded = held.embedded(sign * (held.jumps + _LEAN * np.abs(held.jumps)))
    gains = zip(embedded.periods.tolist(), best_policy(embedded.process).evaluation.gains.tolist(), strict=True)
    return {held.phases[state]: gain for state, gain in gains if state < len(held.phases)}


class LevelAbove:
    """What policies cost while they stay on a high level, if each rise is charged some price and each fall refunds it.

    In a stable policy these cancel. So if no policy then costs less than g up there, a customer more is worth at least
    that price to a model whose optimum is g or less, and a cut that charges it for each lost one is a lower bound.
    """

    def __init__(self, structure: TailStructure, expansion: PhaseExpansion, problem: Problem, level: int) -> None:
        def as_a_fall(move: RelativeMove, phase: Phase) -> RelativeMove:
            return move._replace(restart=False, jump=move.jump - level, phase=phase) if move.restart else move

        moves = {phase: [as_a_fall(move, phase) for move in listed] for phase, listed in structure.moves.items()}
        held = _HeldDecisions(moves, level, expansion)
        states = [(level, *fields) for fields, _ in held.phases]
        costs = np.array([0.0 if is_deciding(state) else problem.cost(state) for state in states])
        self._priced = held.embedded(np.array([*map(problem.prices.of, held.names)], float), costs).process
        self._rises = held.embedded(held.jumps).process

    def least_cost(self, price: float) -> float:
        priced, rises = self._priced, self._rises
        charged = priced._replace(costs=priced.costs + price * rises.costs, prices=priced.prices + price * rises.prices)
        return float(best_policy(charged).evaluation.gains.min())

    def price(self, least_cost: float) -> float:
        """About the highest that keeps to this least cost; if there is none, the one that comes nearest."""
        return shadow_price(self._priced, self._rises, least_cost)


def require_stabilizable(cut: Cut, drifts: dict[Phase, float]) -> None:
    """Raise if no policy keeps clear of the high levels of the phases from which every policy climbs."""
    truncation, process = cut.truncation, cut.embedded.process
    nodes = [truncation.graph.nodes[node] for node in cut.embedded.periods.tolist()]
    rises = np.array([drifts.get(phase_of(node), 0.0) * (node[0][0] >= truncation.trusted) for node in nodes])
    is_lost = rises > 0
    if not is_lost.any():
        return
    # If these states are never left, and cost 1, the gain is the chance of ever reaching them.
    kept = scipy.sparse.diags_array(1.0 * ~is_lost)
    ending = process._replace(
        moves=compressed(kept @ process.moves),
        to_decisions=compressed(kept @ process.to_decisions),
        costs=is_lost.astype(float),
        times=np.where(is_lost, 1.0, process.times),
        prices=0 * process.prices,
    )
    if best_policy(ending).evaluation.gain > 1e-9:
        state = nodes[np.where(is_lost, rises, np.inf).argmin()][0]
        rise = rises[is_lost].min()
        pace = f"rises by {rise:.10g} per unit time" if rise > 100 * _LEAN / process.times.max() else "does not fall"
        raise UnstableError(
            f"no policy is stable: from states such as {state!r:.100}, the number {pace} even under the options that "
            "bring it down fastest. It must fall faster than it rises."
        )
