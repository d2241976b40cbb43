"""The least long-run average cost of a semi-Markov decision process, by policy iteration.

The method is that for several closed classes, as in Puterman, "Markov Decision Processes", sections 9.2 and 11.5. Under
a policy with the rates R between states, the gains g and the relative values h solve

    sum over j of R[i, j] (g[j] - g[i]) = 0,
    sum over j of R[i, j] (h[j] - h[i]) + cost[i] - g[i] time[i] = 0,

with h = 0 in one state of each closed class, its anchor.
"""

from typing import NamedTuple

import numpy as np

from mam.arrays import Bools, Floats, Ints
from mam.finite.classes import Partition, reached_from
from mam.finite.long_run import long_run
from mam.linalg.solvers import totals_until_exit
from mam.linalg.sparse import Sparse, compressed, off_diagonal, restrict, source_of_entries, total_rates
from mam.results import LEAST_ERROR

# A policy on the way may keep the chain from its anchor for longer than a double can count. A faint leak bounds that.
_LEAK = 1e-150
_BLURRED_STEPS = 1e15  # So far from an anchor, rounding hides the cost of a step.
TIMELESS = 1e100  # The gain of a closed class in which no time passes.


class DecisionProcess(NamedTuple):
    """A period begins in a state, and has a mean cost and time. It ends in a state, by `moves`, or in a decision.

    A row of `moves` and `to_decisions` holds probabilities, or rates with the cost and time of a unit of time. Option k
    belongs to decision `owners[k]`, in ascending order, costs `prices[k]`, and leads at once to a state, by row k of
    `outcomes`. `rounding` is the relative error of all these numbers.
    """

    moves: Sparse
    to_decisions: Sparse
    costs: Floats
    times: Floats
    outcomes: Sparse
    prices: Floats
    owners: Ints
    start: Floats
    rounding: float

    @property
    def first_options(self) -> Ints:
        return np.flatnonzero(np.diff(self.owners, prepend=-1))


class Evaluation:
    """Of a policy, which holds an option for each decision.

    `frequencies` are the periods per unit time from each state, within its closed class. `sizes` are the sums of the
    terms whose difference the `values` h are, and so set their rounding.
    """

    def __init__(self, process: DecisionProcess, policy: Ints) -> None:
        self.policy = policy
        self.rates = off_diagonal(compressed(process.moves + process.to_decisions @ process.outcomes[policy]))
        costs = process.costs + process.to_decisions @ process.prices[policy]
        partition = Partition(self.rates)
        self._labels = partition.labels
        solved = long_run(self.rates, partition, None, "auto", LEAST_ERROR)
        times = np.bincount(self._labels, solved.probabilities * process.times)[self._labels]
        self.frequencies = solved.probabilities / np.where(times > 0, times, np.inf)
        self.gains = np.where(times > 0, np.bincount(self._labels, self.frequencies * costs)[self._labels], TIMELESS)
        self.reached = reached_from(self.rates, process.start > 0) | (not process.start.any())
        self.scale = self.most_in_a_class(np.abs(costs))
        self.rounding = solved.error / int(partition.closed.sum())

        by_class = np.lexsort((-solved.probabilities, self._labels))
        self._is_anchor = np.zeros(len(costs), bool)
        self._is_anchor[by_class[(partition.sizes.cumsum() - partition.sizes)[partition.closed]]] = True
        self._spread_gains(~partition.closed[self._labels])
        terms = np.array([costs, -self.gains * process.times])
        parts = np.maximum(terms, 0.0).sum(axis=0), np.maximum(-terms, 0.0).sum(axis=0), total_rates(self.rates)
        positive, negative, self.steps = self._totals(~self._is_anchor, np.array(parts))
        self.values = positive - negative
        self.sizes = positive + negative
        self.gain = float(process.start @ self.gains)

    def _spread_gains(self, transient: Bools) -> None:
        """A transient state has the mean gain of the classes in which it may end."""
        least = self.gains[self._is_anchor].min()
        self.gains[transient] = least
        if (self.gains > least).any():
            self.gains += self._totals(transient, (self.rates @ (self.gains - least))[None])[0]

    def _totals(self, inside: Bools, rewards: Floats) -> Floats:
        """Of each row of rewards, until the chain leaves these states."""
        totals, states = np.zeros(rewards.shape), np.flatnonzero(inside)
        if len(states):
            exits = (self.rates @ np.where(inside, _LEAK, 1.0))[states]
            found = totals_until_exit(restrict(self.rates, states), exits, rewards[:, states], "auto", None)
            totals[:, states] = found[0]
            self.rounding = max(self.rounding, found[1])
        return totals

    def most_in_a_class(self, amounts: Floats) -> float:
        """From an amount for each period, the most per unit time of a closed class that the start leads to."""
        return float(np.bincount(self._labels, self.frequencies * amounts * self.reached).max())


class Comparison:
    """Each option beside the one that the policy takes: by how much it raises the gain, and the relative value.

    Differences within the `noise` of rounding are ties. An option that leads to a higher gain has an infinite `excess`.
    """

    def __init__(self, process: DecisionProcess, evaluation: Evaluation) -> None:
        self._process = process
        self._policy = evaluation.policy
        taken = evaluation.policy[process.owners]
        changes = compressed(process.outcomes - process.outcomes[taken])
        extra_prices = process.prices - process.prices[taken]
        rounding = 4 * evaluation.rounding + 32 * process.rounding
        rises = changes @ evaluation.gains
        gain_noise = rounding * (abs(changes) @ (np.abs(evaluation.gains) + evaluation.scale))
        self.rises = np.where(np.abs(rises) > gain_noise, rises, 0.0)
        self.excess = np.where(self.rises > 0, np.inf, extra_prices + changes @ evaluation.values)
        self.noise = rounding * (np.abs(extra_prices) + abs(changes) @ evaluation.sizes)
        self.distances = abs(changes) @ evaluation.steps

    def least(self, scores: Floats) -> Ints:
        """For each decision, the first of its options with the least score."""
        owners = self._process.owners
        lowest = np.full(len(self._policy), np.inf)
        np.minimum.at(lowest, owners, scores)
        places = np.flatnonzero(scores == lowest[owners])
        return places[np.diff(owners[places], prepend=-1) > 0]

    def improved(self) -> Ints:
        """A better gain comes first. An option is left only for one that is surely better."""
        scores = self.rises if (self.rises < 0).any() else np.minimum(self.excess + self.noise, 0.0)
        best = self.least(scores)
        return np.where(scores[best] < 0, best, self._policy)

    def with_ties_broken(self) -> Ints:
        return self.least(1.0 * (self.excess > self.noise))


class BestPolicy(NamedTuple):
    """`error` is absolute. In the `blurred` decisions, which the policy can reach, rounding hides the best option."""

    evaluation: Evaluation
    comparison: Comparison
    error: float
    blurred: Bools
    iterations: int


def best_policy(process: DecisionProcess, policy: Ints | None = None) -> BestPolicy:
    """From a policy, or from the first options. Of options that tie, the first is taken."""
    policy = process.first_options if policy is None else policy
    tried: set[int] = set()
    while (key := hash(policy.tobytes())) not in tried:  # Only rounding can lead back to any but the last.
        tried.add(key)
        evaluation = Evaluation(process, policy)
        comparison = Comparison(process, evaluation)
        policy = comparison.improved()

    error = _error(process, evaluation, comparison)
    if ((firsts := comparison.with_ties_broken()) != evaluation.policy).any():
        other = Evaluation(process, firsts)
        if other.gain <= evaluation.gain + error:  # Not so if the first options go round in no time.
            error += max(other.gain - evaluation.gain, 0.0)
            evaluation = other
            comparison = Comparison(process, other)
    return BestPolicy(evaluation, comparison, error, _blurred(process, evaluation, comparison), len(tried))


def _error(process: DecisionProcess, evaluation: Evaluation, comparison: Comparison) -> float:
    """What the options that may be better could save, and what an error in the rates does to the gain."""
    regrets = np.zeros(len(evaluation.policy))
    np.maximum.at(regrets, process.owners, comparison.noise - comparison.excess)
    rates, values = evaluation.rates, evaluation.values
    sources = source_of_entries(rates)
    swings = np.bincount(sources, rates.data * np.abs(values[rates.indices] - values[sources]), len(values))
    doubts = process.to_decisions @ regrets + 32 * process.rounding * swings
    unreached = -float(comparison.rises.min(initial=0.0))
    return evaluation.most_in_a_class(doubts) + unreached + (LEAST_ERROR + evaluation.rounding) * evaluation.scale


def _blurred(process: DecisionProcess, evaluation: Evaluation, comparison: Comparison) -> Bools:
    blurred = np.zeros(len(evaluation.policy), bool)
    blurred[process.owners[(comparison.excess <= comparison.noise) & (comparison.distances > _BLURRED_STEPS)]] = True
    if blurred.any():
        blurred &= evaluation.reached @ process.to_decisions > 0
    return blurred
