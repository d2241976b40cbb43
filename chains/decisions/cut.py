"""The best policy of a truncation, and how much of it can be trusted to hold without the cut."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from chains.decisions.choices import is_deciding
from chains.decisions.thresholds import Place, Run, Thresholds
from chains.rules.expansion import Node, PhaseExpansion
from chains.rules.graph import StateGraph
from chains.rules.search import MAX_STATES, NodeSearch
from mam.arrays import Bools, Floats, Ints
from mam.errors import ConvergenceError, InvalidModelError
from mam.finite.policy_iteration import TIMELESS, BestPolicy, best_policy
from mam.linalg.sparse import total_rates
from mam.regenerative.control import Embedded, embedded_decisions
from mam.regenerative.process import copies


class Truncation:
    """The nodes below a `ceiling`, or all of a model that is `whole`, whose graph may be `known`.

    Near the ceiling it may pay to lose customers, so only the levels below `trusted` speak for the model. Of those,
    the ones from `plain` on should all be alike. The costs are `uneven` if some phases' grow faster than others'.
    """

    def __init__(
        self, search: NodeSearch, base: int, reach: int, uneven: bool, known: StateGraph | None = None
    ) -> None:
        self.uneven = uneven
        self.reach = reach
        self.ceiling = base + reach
        self.graph = graph = known or search.truncation(self.ceiling)
        self.levels = graph.process.levels
        self.whole = graph.process.size == len(search.states)
        self.trusted = math.inf if self.whole else base + reach // 2
        self.plain = base + reach // 4
        self.is_decision = np.array([is_deciding(state) for state, _ in graph.nodes])
        self._start = np.array([chance for chance, _ in search.expansion.fresh(search.starts[0])])
        _require_no_age(graph, self.is_decision, search.expansion)

    @property
    def losses(self) -> Ints:
        """By how many levels the cut shortens each transition."""
        moves = self.graph.transitions
        return moves.jump - (self.levels[moves.target] - self.levels[moves.source])

    def embedded(self, costs: Floats, prices: Floats) -> Embedded:
        graph = self.graph
        return embedded_decisions(graph.process, self.is_decision, graph.events, costs, prices, self._start)


def _require_no_age(graph: StateGraph, is_decision: Bools, expansion: PhaseExpansion) -> None:
    """A decision's state ends all timers. One that runs on through it must not notice that it is started again."""
    moves, families = graph.transitions, graph.process.families

    def one_of_each_kind(which: Bools) -> Iterator[tuple[int, int, int]]:
        places = np.flatnonzero(which)
        pairs = families[moves.source[places]] * len(families) + families[moves.target[places]]
        places = places[np.unique(pairs, return_index=True)[1]]
        return zip(moves.source[places].tolist(), moves.target[places].tolist(), graph.events[places], strict=True)

    if not expansion.reader.laws:
        return
    after: dict[int, set[tuple[str, int]]] = {}
    for decision, target, _ in one_of_each_kind(is_decision[moves.source]):
        after.setdefault(int(families[decision]), set()).update((name, law) for name, law, _ in graph.nodes[target][1])
    for source, decision, event in one_of_each_kind(is_decision[moves.target] & ~is_decision[moves.source]):
        state, running = graph.nodes[source]
        for name, law, _ in running:
            later = {each for other, each in after[int(families[decision])] if other == name != graph.names[event]}
            time = expansion.reader.laws[law]
            phases = time.phase_type()
            if later and (phases is None or len(phases.start) > 1):
                raise InvalidModelError(
                    f"in state {state!r:.200} control would choose while the timer {name!r} runs on. That is "
                    f"{time!r:.80}, so the best option could depend on its age. Make it exponential, or choose "
                    "only where it fires or is cancelled."
                )
            if later - {law}:
                raise InvalidModelError(
                    f"in state {state!r:.200} control would choose while the timer {name!r} runs on, and changes its "
                    "distribution. A running timer keeps the one that it began with: give each distribution a timer's "
                    "name of its own, or use a Rate."
                )


class Cut:
    """A truncation with its best policy for some costs by node, and prices by transition."""

    def __init__(self, truncation: Truncation, costs: Floats, prices: Floats, earlier: "Cut | None" = None) -> None:
        self.truncation = truncation
        self.embedded = embedded = truncation.embedded(costs, prices)
        self._levels = truncation.levels[embedded.decisions]
        self._is_untrusted = truncation.levels[embedded.periods] >= truncation.trusted
        self._firsts = embedded.process.first_options
        self._counts = np.diff(self._firsts, append=len(embedded.labels))
        self.best: BestPolicy = best_policy(embedded.process, None if earlier is None else self._as_in(earlier))
        self.gain = self.best.evaluation.gain
        self.scale = self.best.evaluation.scale
        if self.gain > math.sqrt(TIMELESS):
            raise InvalidModelError("no time passes: under every policy, timers of length 0 fire for ever.")

    @property
    def entries(self) -> int:
        return int(self.best.evaluation.rates.nnz)

    @cached_property
    def _numbers(self) -> dict[Node, int]:
        """Of the trusted decisions."""
        trusted = self.embedded.decisions[self._levels < self.truncation.trusted]
        return {self.truncation.graph.nodes[node]: number for number, node in enumerate(trusted.tolist())}

    def _numbers_of(self, earlier: "Cut") -> Ints:
        """Here, those of the trusted decisions of a lower cut. There they come first, and are numbered from 0."""
        return np.array([self._numbers[node] for node in earlier._numbers], np.int64)

    def _as_in(self, earlier: "Cut") -> Ints:
        """Each decision takes the option at the same place in its list as the nearest one below it of a lower cut."""
        here = self._numbers_of(earlier)
        ranks = np.full(len(self._firsts), -1)
        ranks[here] = (earlier.best.evaluation.policy - earlier._firsts)[: len(here)]
        for members in self._families:
            ranks[members] = ranks[members[np.maximum.accumulate(np.arange(len(members)) * (ranks[members] >= 0))]]
        return np.asarray(self._firsts + ranks.clip(0, self._counts - 1))

    @cached_property
    def _families(self) -> list[Ints]:
        """The decisions of each place, by rising level."""
        families = self.truncation.graph.process.families[self.embedded.decisions]
        order = families.argsort(kind="stable")
        return np.split(order, np.flatnonzero(np.diff(families[order])) + 1) if len(order) else []

    @cached_property
    def thresholds(self) -> Thresholds:
        graph, policy = self.truncation.graph, self.best.evaluation.policy
        is_last = policy == self._firsts + self._counts - 1
        runs = {}
        for family, members in enumerate(self._families):
            trusted = members[self._levels[members] < self.truncation.trusted]
            if not len(trusted):
                continue
            labels, levels = self.embedded.labels[policy[trusted]], self._levels[trusted].tolist()
            firsts = np.flatnonzero(np.diff(labels, prepend=-1)).tolist()
            listed = [
                Run(str(graph.names[labels[first]]), levels[first], levels[end - 1], bool(is_last[trusted[end - 1]]))
                for first, end in zip(firsts, [*firsts[1:], len(levels)], strict=True)
            ]
            if self._lasting.get(family):
                listed[-1] = listed[-1]._replace(last=math.inf)
            _, *fields, deciding = graph.nodes[self.embedded.decisions[members[0]]][0]
            runs[Place(tuple(fields), deciding.label)] = listed
        together = {fields: rank for rank, fields in enumerate(dict.fromkeys(place.fields for place in runs))}
        return Thresholds({place: runs[place] for place in sorted(runs, key=lambda place: together[place.fields])})

    @cached_property
    def _lasting(self) -> dict[int, bool]:
        """For each of the `_families` that goes on above the trusted levels, whether it is seen to keep its option."""
        trusted = self.truncation.trusted
        return {
            family: self._lasts(members[self._levels[members] < trusted])
            for family, members in enumerate(self._families)
            if self._levels[members[-1]] >= trusted
        }

    @property
    def is_lasting(self) -> bool:
        return all(self._lasting.values())

    def _lasts(self, trusted: Ints) -> bool:
        """One option must be taken on all the plain levels, and no other may be catching up with it."""
        plain = trusted[self._levels[trusted] >= self.truncation.plain]
        labels = self.embedded.labels
        if len(plain) < 3 or np.ptp(labels[self.best.evaluation.policy[plain]]):
            return False
        marks = plain[[0, (len(plain) - 1) // 2, -1]]
        options = [self._firsts[mark] + np.arange(self._counts[mark]) for mark in marks]
        if not all(np.array_equal(labels[each], labels[options[0]]) for each in options):
            return False
        excess = np.minimum(self.best.comparison.excess[options], TIMELESS)
        noise = self.best.comparison.noise[options].sum(axis=0)
        widths = np.diff(self._levels[marks])
        slopes = np.diff(excess, axis=0) / widths[:, None]
        # Its course is carried on to the highest level that a search can have: as a line, or else as a parabola.
        bend = np.minimum(slopes[1] - slopes[0] + 2 * noise / widths.min(), 0.0) / widths.sum() * self.truncation.uneven
        far = excess[2] + noise + (slopes[1] + noise / widths[1] + bend * MAX_STATES) * MAX_STATES
        return bool((far >= 0).all())

    def share_untrusted(self) -> float:
        """The share of time on the levels that are not trusted, in the closed class that has the most."""
        return self.best.evaluation.most_in_a_class(self.embedded.process.times * self._is_untrusted)

    def least_untrusted_cost(self) -> float:
        """No period on the levels that are not trusted costs less per unit time, whichever options are taken."""
        process = self.embedded.process
        prices = np.zeros(len(self._firsts))
        np.minimum.at(prices, process.owners, process.prices)
        costs = (process.costs + process.to_decisions @ prices)[self._is_untrusted]
        times = process.times[self._is_untrusted]
        rates = np.divide(costs, times, out=np.where(costs < 0, -np.inf, np.inf), where=times > 0)
        return float(rates.min(initial=np.inf))

    def most_share_untrusted(self) -> float:
        """The largest share of time that any policy spends on those levels."""
        process = self.embedded.process
        staying = process._replace(costs=-process.times * self._is_untrusted, prices=0 * process.prices)
        return -best_policy(staying).evaluation.gain

    def regret(self, earlier: "Cut", gap: float, changes_to_come: float) -> float:
        """The most that other options could save, if the gain is too low by the `gap`, and the excess of each option
        changes by so many times its last change."""
        here = self._numbers_of(earlier)
        owners, ranks = copies(self._counts[here])
        options = self._firsts[here][owners] + ranks, earlier._firsts[owners] + ranks
        now, before = self.best.comparison, earlier.best.comparison
        excess = np.minimum(now.excess[options[0]], TIMELESS)
        change = np.abs(excess - np.minimum(before.excess[options[1]], TIMELESS))
        doubts = changes_to_come * (change - now.noise[options[0]] - before.noise[options[1]]) - excess
        process = self.embedded.process
        often = (total_rates(process.to_decisions) / np.maximum(process.times, process.times.mean())).max()
        in_other_classes = gap - now.rises[now.rises > 0].min(initial=np.inf)
        return float(max(doubts.max(initial=0.0) * often, in_other_classes))

    def require_sharp(self) -> None:
        for decision in self.embedded.decisions[self.best.blurred & (self._levels < self.truncation.trusted)][:1]:
            state, _ = self.truncation.graph.nodes[decision]
            raise ConvergenceError(
                f"rounding hides the best option in state {state!r:.200}: from there it takes over 1e15 steps to reach "
                "the states in which the long run is spent."
            )
