"""The truncation grows until its best policy, carried on to all levels, is shown to be the best of the whole model.

That policy's cost on the whole model bounds the optimum from above. The optimum of the truncation bounds it from
below, since a customer who is lost at the cut is charged no more than one who stays would cost: at first nothing, and
once it has paid to lose them, their shadow price. Under a long-tailed timer the two bounds close in only slowly.
There it is enough that no option's excess over the one taken can fall to 0 in the changes that are still to come.
"""

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chains.decisions.choices import DecisionRules, is_deciding
from chains.decisions.cut import Cut, Truncation
from chains.decisions.problem import Cost, Problem
from chains.decisions.stability import HighLevels, require_stabilizable
from chains.rules.classification import Classification
from chains.rules.expectation import shape_of
from chains.rules.reader import State
from chains.rules.search import MAX_STATES, NodeSearch
from mam.arrays import Floats
from mam.errors import InvalidModelError, LimitError, UnstableError
from mam.refinement import Estimate, Refinement, how_far

_FIRST_REACH, _JUMPS_IN_REACH = 64, 8
_VERDICT_REACH = 512
# A cut of this size takes about a second. Past it, only the cost is worth a higher one.
_CHEAP_STATES, _CHEAP_ENTRIES = 40_000, 1_500_000
_CROWDED = 0.3
_SAFETY = 4


class Stage(NamedTuple):
    """A cut, and what its policy costs on the whole model: inf if that is not known, or has no steady state."""

    cut: Cut
    cost: Cost
    instability: UnstableError | None = None

    @property
    def gap(self) -> float:
        return abs(self.cost.value - self.cut.gain)

    @property
    def is_cheap(self) -> bool:
        return len(self.cut.truncation.levels) < _CHEAP_STATES and self.cut.entries < _CHEAP_ENTRIES


class PolicySearch:
    """`stage` is the last, and `error` the distance of its cost from the optimum."""

    def __init__(self, problem: Problem, rules: DecisionRules, search: NodeSearch) -> None:
        self._problem = problem
        found = Classification(search, lambda _: False)
        self._search = search
        self._structure = found.structure
        self._price_of_loss = 0.0
        self._base = reach = 0
        if found.graph is None:
            self._base = max(found.bound, shape_of(problem.cost, self._highest_states()).bound)
            jumps = search.transitions(np.ones(len(search.states), bool))[0].jump
            least = _FIRST_REACH // 2 if found.structure.endless else _FIRST_REACH  # Its levels grow ever wider.
            reach = max(least, _JUMPS_IN_REACH * int(jumps.max(initial=0)))
        truncation = Truncation(search, self._base, reach, found.graph)
        problem.prices.require_known(rules.names)
        self.refinement = Refinement(self._stage(truncation, None), self._higher, kept=2)
        self.error = self.refinement.settle(self._estimate, self._refuse)
        self.stage = self.refinement.finest
        self.stage.cut.require_sharp()

    def _highest_states(self) -> list[State]:
        """One for each of some phases."""
        search = self._search
        highest = (search.states[node][0] for node in np.argsort(search.levels)[-256:].tolist())
        return list({state[1:]: state for state in highest if not is_deciding(state)}.values())

    def _stage(self, truncation: Truncation, earlier: Stage | None) -> Stage:
        problem, graph = self._problem, truncation.graph
        costs = np.zeros(len(graph.nodes))
        places = np.flatnonzero(~truncation.is_decision).tolist()
        costs[places] = [problem.cost(graph.nodes[place][0]) for place in places]
        prices = problem.prices_of(graph) + self._price_of_loss * truncation.losses
        cut = Cut(truncation, costs, prices, earlier and earlier.cut)
        if truncation.whole:
            return Stage(cut, Cost(cut.gain, 0.0))
        stage = Stage(cut, Cost(math.inf, 0.0))
        # Where the levels do not repeat, it takes long to see that a policy is unstable.
        if not self._structure.repeat and stage.is_cheap and cut.share_untrusted() > _CROWDED:
            return stage
        if earlier and earlier.cut.thresholds.shape == cut.thresholds.shape and earlier.cost.value < math.inf:
            return Stage(cut, earlier.cost)
        try:
            return Stage(cut, problem.cost_of(cut.thresholds, cut.scale))
        except UnstableError as error:
            return stage._replace(instability=error)

    def _higher(self, stage: Stage) -> Stage:
        return self._stage(Truncation(self._search, self._base, 2 * stage.cut.truncation.reach), stage)

    def _estimate(self, stages: Sequence[Stage]) -> Estimate:
        stage, cut = stages[-1], stages[-1].cut
        own = cut.best.error + stage.cost.error
        if cut.truncation.whole:
            return Estimate(own, math.inf)
        if not math.isfinite(stage.cost.value):
            self._require_hope(stage)
            return Estimate(math.inf, 0.0)
        allowed = max(self._problem.tol * max(cut.scale, abs(stage.cost.value)), 4 * own)
        error = own + min(stage.gap, self._regret(stages))
        is_whole_answer = cut.is_lasting or self._structure.endless or not stage.is_cheap
        return Estimate(error, allowed).provided(not self._cheaper_above(stage) and is_whole_answer)

    @staticmethod
    def _regret(stages: Sequence[Stage]) -> float:
        """The changes from cut to cut are taken to shrink as the gap does."""
        if len(stages) < 2 or not stages[1].gap < stages[0].gap < math.inf:
            return math.inf
        earlier, cut = (stage.cut for stage in stages)
        if earlier.thresholds.shape != cut.thresholds.shape or not (earlier.is_lasting and cut.is_lasting):
            return math.inf
        ratio = stages[1].gap / stages[0].gap
        return cut.regret(earlier, _SAFETY * max(1.0, ratio / (1 - ratio)))

    def _refuse(self, error: float, limit: LimitError) -> float:
        stage = self.refinement.finest
        relative = error / max(stage.cut.scale, 1e-300)
        found = "is still unstable" if stage.instability else how_far(relative)
        raise LimitError(f"at {stage.cut.truncation.ceiling:,} levels the best policy {found}. With more, {limit}")

    @cached_property
    def _high_levels(self) -> HighLevels:
        return HighLevels(self._structure, self._search.expansion)

    def _far_costs(self, ceiling: int) -> tuple[Floats, Floats]:
        """The cost at the top of the cut, (phases,), and at doubling levels above it, (levels, phases)."""
        states = self._highest_states()
        rows = [[self._problem.cost(state) for state in states]]
        with contextlib.suppress(InvalidModelError):  # It may overflow, or hold the level against other fields.
            while (ceiling := 2 * ceiling) <= 2 * MAX_STATES:
                rows.append([self._problem.cost((ceiling, *state[1:])) for state in states])
        return np.array(rows[0]), np.array(rows[1:]).reshape(-1, len(states))

    def _cheaper_above(self, stage: Stage) -> bool:
        """Whether a policy might do better by staying on levels above the cut."""
        top, far = self._far_costs(stage.cut.truncation.ceiling)
        rewards = any(price < 0 for price in self._problem.prices.given.values())
        cheaper = far < np.minimum(top - self._problem.tol * stage.cut.scale, math.inf if rewards else stage.cost.value)
        if not cheaper.any():
            return False
        if self._structure.repeat and min(self._high_levels.least_drifts(-1).values()) > 0:
            return False  # Every policy comes down.
        if cheaper[-1].any() and (np.diff(far[-2:], axis=0) < 0).any():
            raise InvalidModelError(
                "the cost keeps falling as the number grows, so a policy that lets it grow further may always be "
                "better. Add a cost for each customer, or a finite room."
            )
        return True

    def _require_hope(self, stage: Stage) -> None:
        """Raise if a higher cut would not give a policy of finite cost either. Else make it pay for what it loses."""
        truncation = stage.cut.truncation
        if stage.instability is None:
            if not stage.is_cheap:
                raise InvalidModelError(
                    f"the best policy up to level {truncation.ceiling:,} has an infinite long-run cost: a timer's tail "
                    "is so heavy that the mean of the cost diverges."
                )
            return
        if self._structure.repeat:
            require_stabilizable(stage.cut, self._high_levels.least_drifts())
        elif not stage.is_cheap:
            self._require_stable_when_emptiest(truncation)
        top, far = self._far_costs(truncation.ceiling)
        if not len(far) or (far > top).any():
            if self._structure.repeat:
                self._price_of_loss = self._high_levels.price_of_a_customer(self._problem, truncation.ceiling)
        elif truncation.reach >= _VERDICT_REACH or not stage.is_cheap:
            raise UnstableError(
                "the cheapest policy lets the number grow without bound, since the cost does not grow with it. Add a "
                f"cost for each customer, or a finite room. Under that policy, {stage.instability}"
            )

    def _require_stable_when_emptiest(self, truncation: Truncation) -> None:
        emptiest = Cut(truncation, truncation.levels.astype(float), np.zeros(len(truncation.graph.events)))
        try:
            self._problem.cost_of(emptiest.thresholds, 0.0)
        except UnstableError as error:
            raise UnstableError(
                f"no policy is stable, as far as level {truncation.ceiling:,} shows. Under the one that keeps the "
                f"number lowest, {error}"
            ) from None
