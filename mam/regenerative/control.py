"""The semi-Markov decision process of a finite Markov regenerative process in which some states are decisions."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from mam.arrays import Bools, Floats, Ints, distinct
from mam.errors import LimitError
from mam.finite.policy_iteration import DecisionProcess
from mam.linalg.sparse import compressed
from mam.regenerative.process import FIRING, FIRINGS, SHARES, TIMES, Process
from mam.regenerative.subordinated import SubordinatedChains, Subordination
from mam.regenerative.uniformization import Uniformization

MAX_TRANSITIONS = 30_000_000


class Embedded(NamedTuple):
    """With the states in which its periods begin and its decisions fall, and the label of each option."""

    process: DecisionProcess
    periods: Ints
    decisions: Ints
    labels: Ints


def embedded_decisions(
    process: Process, is_decision: Bools, labels: Ints, costs: Floats, prices: Floats, start: Floats
) -> Embedded:
    """No time passes in a decision, and no timer runs. The transitions out of it that have one of the `labels` are one
    option, and their values are its probabilities. None leads to another decision.

    `costs` are per unit time in each state, `prices` for each transition, and `start` is the law of the roots. The cost
    of a period is Psi (costs + the rates times their prices) + Omega (Delta times its prices).
    """
    moves = process.transitions
    chosen = np.flatnonzero(is_decision[moves.source])
    chosen = chosen[moves.source[chosen].argsort(kind="stable")]
    sources, targets = moves.source[chosen], moves.target[chosen]
    # An option that a truncation has blocked leads back to a state in which the decision comes up.
    origins = np.zeros(process.size, np.int64)
    origins[moves.target[moves.source != moves.target]] = moves.source[moves.source != moves.target]
    targets = np.where(targets == sources, origins[sources], targets)
    periods = distinct(np.append(process.regeneration_states, targets))
    periods = periods[~is_decision[periods]]
    decisions = np.flatnonzero(is_decision)

    is_new = np.ones(len(chosen), bool)
    is_new[1:] = (np.diff(sources) != 0) | (np.diff(labels[chosen]) != 0)
    entries = moves.values[0, chosen], (is_new.cumsum() - 1, periods.searchsorted(targets))
    outcomes = compressed(scipy.sparse.coo_array(entries, shape=(is_new.sum(), len(periods))))
    options = chosen[is_new]

    rewards = np.zeros((process.size, len(SHARES), 2))  # The cost and the time.
    rewards[:, TIMES, 0] = costs
    for share, kind in (FIRINGS, moves.kind == FIRING), (TIMES, moves.kind != FIRING):
        rewards[:, share, 0] += np.bincount(moves.source, moves.values[0] * prices * kind, process.size)
    rewards[:, TIMES, 1] = 1.0
    chains = SubordinatedChains(Subordination(Uniformization(process)))
    ends, totals = _periods(chains, periods, rewards.reshape(-1, 2))
    embedded = DecisionProcess(
        moves=compressed(ends[:, periods]),
        to_decisions=compressed(ends[:, decisions]),
        costs=totals[:, 0],
        times=totals[:, 1],
        outcomes=outcomes,
        prices=prices[options],
        owners=decisions.searchsorted(moves.source[options]),
        start=np.bincount(periods.searchsorted(process.roots), start, len(periods)).astype(float),
        rounding=float(chains.uniformization.rounding[0]),
    )
    return Embedded(embedded, periods, decisions, labels[options])


def _periods(chains: SubordinatedChains, states: Ints, rewards: Floats) -> tuple[scipy.sparse.csr_array, Floats]:
    """From each of these states: Omega Delta + Psi Q-bar, and the totals of rewards that are given by share."""
    totals = np.empty((len(states), rewards.shape[1]))
    rows, ends = [], []
    for periods in chains.periods(states):
        totals[periods.rows] = periods.shares.at(0) @ rewards
        rows.append(periods.rows)
        ends.append(chains.next_starts(periods.shares).at(0))
        if sum(each.nnz for each in ends) > MAX_TRANSITIONS:
            raise LimitError(
                f"the decision process on {len(states):,} states has over {MAX_TRANSITIONS:,} transitions, which is "
                "the limit: a long-tailed timer links each level with all others. A phase-type timer does not: see "
                "fit_moments."
            )
    return scipy.sparse.vstack(ends, format="csr")[np.concatenate(rows).argsort()], totals
