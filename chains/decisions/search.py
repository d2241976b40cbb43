"""The truncation grows until its best policy, carried on to all levels, is shown to be the best of the whole model.

That policy's cost on the whole model bounds the optimum from above. The optimum of the truncation bounds it from
below, on evidence that the cut charges a lost customer no more than one who stays would cost. Under a long-tailed timer
the two close in only slowly. There it is enough that no option's excess over the one taken can fall to 0 in the changes
that are still to come.
"""

import math
from collections.abc import Sequence

import numpy as np

from chains.decisions.choices import DecisionRules
from chains.decisions.cut import Cut, Truncation
from chains.decisions.high_levels import HighLevels
from chains.decisions.problem import Cost, Problem
from chains.decisions.stage import Stage
from chains.rules.classification import Classification
from chains.rules.expectation import shape_of
from chains.rules.search import NodeSearch
from mam.errors import LimitError, UnstableError
from mam.refinement import Estimate, Refinement, how_far

_FIRST_REACH, _JUMPS_IN_REACH = 64, 8
_CROWDED = 0.3
_SAFETY = 4


class PolicySearch:
    """`stage` is the last, and `error` the distance of its cost from the optimum."""

    def __init__(self, problem: Problem, rules: DecisionRules, search: NodeSearch) -> None:
        self._problem = problem
        found = Classification(search, lambda _: False)
        self._search = search
        self._structure = found.structure
        self._high = HighLevels(problem, search, found.structure)
        self._base = reach = 0
        if found.graph is None:
            self._base = max(found.bound, shape_of(problem.cost, self._high.highest_states()).bound)
            jumps = search.transitions(np.ones(len(search.states), bool))[0].jump
            least = _FIRST_REACH // 2 if found.structure.endless else _FIRST_REACH  # Its levels grow ever wider.
            reach = max(least, _JUMPS_IN_REACH * int(jumps.max(initial=0)))
        self._uneven = found.graph is None and self._high.has_uneven_costs(self._base + reach)
        truncation = Truncation(search, self._base, reach, self._uneven, found.graph)
        problem.prices.require_known(rules.events, rules.options)
        self.refinement = Refinement(self._stage(truncation, None), self._higher, kept=2)
        self.error = self.refinement.settle(self._estimate, self._refuse)
        self.stage = self.refinement.finest
        self.stage.cut.require_sharp()

    def _stage(self, truncation: Truncation, earlier: Stage | None) -> Stage:
        problem, graph = self._problem, truncation.graph
        costs = np.zeros(len(graph.nodes))
        places = np.flatnonzero(~truncation.is_decision).tolist()
        costs[places] = [problem.cost(graph.nodes[place][0]) for place in places]
        prices, price = problem.prices_of(graph), 0.0
        if earlier and self._structure.repeat:
            price = self._high.price_of_loss(truncation, earlier)
            prices += self._high.prices_of_loss(truncation, price, earlier.cut.scale or 1.0)
        cut = Cut(truncation, costs, prices, earlier and earlier.cut)
        if truncation.whole:
            return Stage(cut, price, Cost(cut.gain, 0.0))
        stage = Stage(cut, price, Cost(math.inf, 0.0))
        # Where the levels do not repeat, it takes long to see that a policy is unstable.
        if not self._structure.repeat and stage.is_cheap and cut.share_untrusted() > _CROWDED:
            return stage
        if earlier and earlier.cut.thresholds.shape == cut.thresholds.shape and earlier.cost.value < math.inf:
            return stage._replace(cost=earlier.cost)
        try:
            return stage._replace(cost=problem.cost_of(cut.thresholds, cut.scale))
        except UnstableError as error:
            return stage._replace(instability=error)

    def _higher(self, stage: Stage) -> Stage:
        return self._stage(Truncation(self._search, self._base, 2 * stage.cut.truncation.reach, self._uneven), stage)

    def _estimate(self, stages: Sequence[Stage]) -> Estimate:
        stage, cut = stages[-1], stages[-1].cut
        own = cut.best.error + stage.cost.error
        if cut.truncation.whole:
            return Estimate(own, math.inf)
        if not math.isfinite(stage.cost.value):
            self._high.require_hope(stage)
            return Estimate(math.inf, 0.0)
        allowed = max(self._problem.tol * max(cut.scale, abs(stage.cost.value)), 4 * own)
        error = own + min(stage.gap, self._regret(stages))
        is_whole_answer = cut.is_lasting or self._structure.endless or not stage.is_worth_raising
        return Estimate(error, allowed).provided(self._high.bounds_from_below(stage, allowed) and is_whole_answer)

    @staticmethod
    def _regret(stages: Sequence[Stage]) -> float:
        """The changes from cut to cut are taken to shrink as the gap does."""
        if len(stages) < 2 or not stages[1].gap < stages[0].gap < math.inf:
            return math.inf
        earlier, cut = (stage.cut for stage in stages)
        if earlier.thresholds.shape != cut.thresholds.shape or not (earlier.is_lasting and cut.is_lasting):
            return math.inf
        ratio = stages[1].gap / stages[0].gap
        return cut.regret(earlier, stages[1].gap, _SAFETY * max(1.0, ratio / (1 - ratio)))

    def _refuse(self, error: float, limit: LimitError) -> float:
        stage = self.refinement.finest
        relative = error / max(stage.cut.scale, 1e-300)
        found = "is still unstable" if stage.instability else how_far(relative)
        raise LimitError(f"at {stage.cut.truncation.ceiling:,} levels the best policy {found}. With more, {limit}")
