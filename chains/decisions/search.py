"""The truncation grows until its best policy, carried on to all levels, is shown to be the best of the whole model.

That policy's cost on the whole model bounds the optimum from above. The optimum of the truncation bounds it from
below, on evidence that the cut charges a lost customer no more than one who stays would cost. Under a long-tailed timer
the two close in only slowly. There it is enough that no option's excess over the one taken can fall to 0 in the changes
that are still to come.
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
from chains.decisions.stability import LevelAbove, least_drifts, require_stabilizable
from chains.rules.classification import Classification
from chains.rules.expansion import Phase, phase_of
from chains.rules.expectation import shape_of
from chains.rules.reader import State
from chains.rules.search import MAX_STATES, NodeSearch
from mam.arrays import Floats
from mam.errors import InvalidModelError, LimitError, UnstableError
from mam.refinement import Estimate, Refinement, how_far
from mam.regenerative.process import SUBORDINATED

_FIRST_REACH, _JUMPS_IN_REACH = 64, 8
_VERDICT_REACH = 512
# A cut of this size takes about a second. Past it, only the cost is worth a higher one.
_CHEAP_STATES, _CHEAP_ENTRIES = 40_000, 1_500_000
_CHEAP_FALLS = 50_000  # The entries, where the number falls under a timer: no period is then a shift of another.
_CROWDED = 0.3
_SAFETY = 4
_PROHIBITIVE = 1e30  # Times the size of the costs: the price of a customer lost where every policy climbs.
_UNBOUNDED = "the cheapest policy lets the number grow without bound, since the cost does not grow with it."
_ADVICE = "Add a cost for each customer, or a finite room."


class Stage(NamedTuple):
    """A cut, and what its policy costs on the whole model: inf if that is not known, or has no steady state."""

    cut: Cut
    price_of_loss: float
    cost: Cost
    instability: UnstableError | None = None

    @property
    def gap(self) -> float:
        return abs(self.cost.value - self.cut.gain)

    @property
    def is_cheap(self) -> bool:
        return len(self.cut.truncation.levels) < _CHEAP_STATES and self.cut.entries < _CHEAP_ENTRIES

    @property
    def is_worth_raising(self) -> bool:
        """Only to learn decisions that are too rare to change the cost."""
        falls = self.cut.truncation.graph.process.of_kind(SUBORDINATED).jump.min(initial=0) < 0
        return self.is_cheap and not (falls and self.cut.entries > _CHEAP_FALLS)


class PolicySearch:
    """`stage` is the last, and `error` the distance of its cost from the optimum."""

    def __init__(self, problem: Problem, rules: DecisionRules, search: NodeSearch) -> None:
        self._problem = problem
        found = Classification(search, lambda _: False)
        self._search = search
        self._structure = found.structure
        self._base = reach = 0
        if found.graph is None:
            self._base = max(found.bound, shape_of(problem.cost, self._highest_states()).bound)
            jumps = search.transitions(np.ones(len(search.states), bool))[0].jump
            least = _FIRST_REACH // 2 if found.structure.endless else _FIRST_REACH  # Its levels grow ever wider.
            reach = max(least, _JUMPS_IN_REACH * int(jumps.max(initial=0)))
        self._uneven = found.graph is None and self._has_uneven_costs(self._base + reach)
        truncation = Truncation(search, self._base, reach, self._uneven, found.graph)
        problem.prices.require_known(rules.events, rules.options)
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
        prices, price = problem.prices_of(graph), 0.0
        if earlier and self._structure.repeat:
            price = self._above(truncation).price(earlier.cost.value) if self._grows(earlier) else 0.0
            prices += self._prices_of_loss(truncation, price, earlier.cut.scale or 1.0)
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

    def _prices_of_loss(self, truncation: Truncation, price: float, scale: float) -> Floats:
        graph, losses = truncation.graph, truncation.losses
        prices = price * losses.astype(np.float64)
        for transition in np.flatnonzero(losses > 0).tolist():
            if self._least_drifts.get(phase_of(graph.nodes[graph.transitions.target[transition]]), 0.0) > 0:
                prices[transition] = _PROHIBITIVE * scale / graph.transitions.values[0, transition]
        return prices

    def _higher(self, stage: Stage) -> Stage:
        return self._stage(Truncation(self._search, self._base, 2 * stage.cut.truncation.reach, self._uneven), stage)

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
        is_whole_answer = cut.is_lasting or self._structure.endless or not stage.is_worth_raising
        return Estimate(error, allowed).provided(self._bounds_from_below(stage, allowed) and is_whole_answer)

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

    @cached_property
    def _least_drifts(self) -> dict[Phase, float]:
        return least_drifts(self._structure, self._search.expansion)

    @cached_property
    def _may_climb(self) -> bool:
        """Whether the levels repeat, and some policy is not sure to come down them."""
        return self._structure.repeat and min(least_drifts(self._structure, self._search.expansion, -1).values()) <= 0

    def _above(self, truncation: Truncation) -> LevelAbove:
        return LevelAbove(self._structure, self._search.expansion, self._problem, truncation.ceiling)

    def _far_costs(self, ceiling: int) -> tuple[Floats, Floats]:
        """The cost at the top of the cut, (phases,), and at doubling levels above it, (levels, phases)."""
        states = self._highest_states()
        rows = [[self._problem.cost(state) for state in states]]
        with contextlib.suppress(InvalidModelError):  # It may overflow, or hold the level against other fields.
            while (ceiling := 2 * ceiling) <= 2 * MAX_STATES:
                rows.append([self._problem.cost((ceiling, *state[1:])) for state in states])
        return np.array(rows[0]), np.array(rows[1:]).reshape(-1, len(states))

    def _has_uneven_costs(self, ceiling: int) -> bool:
        top, far = self._far_costs(ceiling)
        return bool((np.ptp(far - top, axis=1) > 1e-9 * np.abs(far).max(axis=1)).any())

    def _grows(self, stage: Stage) -> bool:
        """Whether the cost grows above the cut, or the policy is stable all the same."""
        top, far = self._far_costs(stage.cut.truncation.ceiling)
        return stage.instability is None or not len(far) or bool((far > top).any())

    def _bounds_from_below(self, stage: Stage, allowed: float) -> bool:
        """Whether no policy can do better on the levels above the cut: none costs less there, or none gets there."""
        cut, least = stage.cut, stage.cost.value - allowed
        top, far = self._far_costs(cut.truncation.ceiling)
        dips = float(np.maximum(top - far, 0.0).max(initial=0.0))
        if not stage.price_of_loss and cut.least_untrusted_cost() - dips >= least:
            return True
        if self._structure.repeat and self._above(cut.truncation).least_cost(stage.price_of_loss) - dips >= least:
            return True
        if not self._may_climb:
            stakes = cut.scale + float(np.abs(top).max())
            if cut.most_share_untrusted() * stakes <= allowed:
                return True
        if len(far) > 1 and ((self._may_climb and cut.truncation.reach >= _VERDICT_REACH) or not stage.is_cheap):
            if (far[-1] < np.minimum(far[-2], least)).any():
                raise InvalidModelError(
                    "the cost keeps falling as the number grows, so a policy that lets it grow further may always be "
                    f"better. {_ADVICE}"
                )
            if self._may_climb and not dips and (far == top).all():
                raise UnstableError(f"{_UNBOUNDED} {_ADVICE}")
        return False

    def _require_hope(self, stage: Stage) -> None:
        """Raise if a higher cut would not give a policy of finite cost either."""
        truncation = stage.cut.truncation
        if stage.instability is None:
            if not stage.is_cheap:
                raise LimitError(
                    f"the best policy up to level {truncation.ceiling:,} has an infinite long-run cost: a timer's tail "
                    "is so heavy that the mean of the cost diverges. Leave out the options that start it."
                )
            return
        if self._structure.repeat:
            require_stabilizable(stage.cut, self._least_drifts)
        elif not stage.is_cheap:
            self._require_stable_when_emptiest(truncation)
        if not self._grows(stage) and (truncation.reach >= _VERDICT_REACH or not stage.is_cheap):
            raise UnstableError(f"{_UNBOUNDED} {_ADVICE} Under that policy, {stage.instability}")

    def _require_stable_when_emptiest(self, truncation: Truncation) -> None:
        emptiest = Cut(truncation, truncation.levels.astype(float), np.zeros(len(truncation.graph.events)))
        try:
            self._problem.cost_of(emptiest.thresholds, 0.0)
        except UnstableError as error:
            raise UnstableError(
                f"no policy is stable, as far as level {truncation.ceiling:,} shows. Under the one that keeps the "
                f"number lowest, {error}"
            ) from None
