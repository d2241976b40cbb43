"""What the options can do about the number at high levels, where the rules repeat."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from chains.decisions.choices import is_deciding
from chains.decisions.cut import Cut
from chains.decisions.problem import Problem
from chains.rules.expansion import Phase, PhaseExpansion, phase_of
from chains.rules.held_level import held_process
from chains.rules.tail_structure import TailStructure
from mam.arrays import Floats
from mam.errors import UnstableError
from mam.finite.policy_iteration import best_policy
from mam.finite.shadow_price import shadow_price
from mam.linalg.sparse import compressed
from mam.regenerative.control import Embedded, embedded_decisions

# A level that rises as fast as it falls has no steady state, but one that stands still has.
_LEAN = 1e-13


class HighLevels:
    """The decision process of the phases, in which the level is held. Its transitions keep their jumps."""

    def __init__(self, structure: TailStructure, expansion: PhaseExpansion) -> None:
        self._phases = phases = list(structure.moves)
        process = held_process(structure.moves, lambda phase: ((structure.base, *phase[0]), phase[1]), expansion)
        self._is_decision = np.zeros(process.size, bool)
        self._is_decision[: len(phases)] = [is_deciding((0, *fields)) for fields, _ in phases]
        self._process = replace(process, roots=np.flatnonzero(~self._is_decision))
        self._jumps = process.transitions.jump.astype(float)
        names = [move.name for moves in structure.moves.values() for move in moves]
        self._names = names + [None] * (len(self._jumps) - len(names))

    def _embedded(self, prices: Floats, costs: Floats | float = 0.0) -> Embedded:
        process = self._process
        numbers = {name: number for number, name in enumerate(self._names)}
        labels = np.array([numbers[name] for name in self._names])
        start = np.zeros(len(process.roots))
        return embedded_decisions(process, self._is_decision, labels, costs + np.zeros(process.size), prices, start)

    def least_drifts(self, sign: int = 1) -> dict[Phase, float]:
        """From each phase, the least rise per unit time that a policy can have; with `sign` -1, the least fall."""
        embedded = self._embedded(sign * (self._jumps + _LEAN * np.abs(self._jumps)))
        gains = zip(embedded.periods.tolist(), best_policy(embedded.process).evaluation.gains.tolist(), strict=True)
        return {self._phases[state]: gain for state, gain in gains if state < len(self._phases)}

    def price_of_a_customer(self, problem: Problem, level: int) -> float:
        """The shadow price of a rise, for the cheapest policy that holds the number at this level.

        A stable policy falls as much as it rises, so one more customer up there costs no less.
        """
        costs = np.zeros(self._process.size)
        for state in np.flatnonzero(~self._is_decision[: len(self._phases)]).tolist():
            costs[state] = problem.cost((level, *self._phases[state][0]))
        priced = self._embedded(np.array([*map(problem.prices.of, self._names)], float), costs)
        return shadow_price(priced.process, self._embedded(self._jumps).process)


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
