"""What the options can do about the number at high levels, where the rules repeat."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from chains.decisions.choices import is_deciding
from chains.decisions.cut import Cut
from chains.rules.expansion import Phase, PhaseExpansion, phase_of
from chains.rules.held_level import held_process
from chains.rules.tail_structure import TailStructure
from mam.errors import UnstableError
from mam.finite.policy_iteration import best_policy
from mam.linalg.sparse import compressed
from mam.regenerative.control import embedded_decisions

# A level that rises as fast as it falls has no steady state, but one that stands still has.
_LEAN = 1e-13


def least_drifts(structure: TailStructure, expansion: PhaseExpansion, sign: int = 1) -> dict[Phase, float]:
    """From each phase, the least that a policy can make of the level's rise per unit time; with `sign` -1, of its fall.

    That is itself a decision process, in which the level is held and each jump is a price.
    """
    phases = list(structure.moves)
    process = held_process(structure.moves, lambda phase: ((structure.base, *phase[0]), phase[1]), expansion)
    is_decision = np.zeros(process.size, bool)
    is_decision[: len(phases)] = [is_deciding((0, *fields)) for fields, _ in phases]
    names: dict[str | None, int] = {}
    labels = [names.setdefault(move.name, len(names)) for moves in structure.moves.values() for move in moves]
    jumps = process.transitions.jump
    prices = sign * (jumps + _LEAN * np.abs(jumps))
    roots = np.flatnonzero(~is_decision)
    everywhere = replace(process, roots=roots)
    free, nowhere = np.zeros(process.size), np.zeros(len(roots))
    embedded = embedded_decisions(everywhere, is_decision, np.array([*labels, -1]), free, prices, nowhere)
    gains = best_policy(embedded.process).evaluation.gains.tolist()
    return {phases[state]: gain for state, gain in zip(embedded.periods, gains, strict=True) if state < len(phases)}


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
