"""What lies above a cut: whether some policy could do better there, and whether any has a finite cost."""

import contextlib
from functools import cached_property

import numpy as np

from chains.decisions.choices import is_deciding
from chains.decisions.cut import Cut, Truncation
from chains.decisions.problem import Problem
from chains.decisions.stability import LevelAbove, least_drifts, require_stabilizable
from chains.decisions.stage import Stage
from chains.rules.expansion import Phase, phase_of
from chains.rules.reader import State
from chains.rules.search import MAX_STATES, NodeSearch
from chains.rules.tail_structure import TailStructure
from mam.arrays import Floats
from mam.errors import InvalidModelError, LimitError, UnstableError

_VERDICT_REACH = 512
_PROHIBITIVE = 1e30  # Times the size of the costs: the price of a customer lost where every policy climbs.
_UNBOUNDED = "the cheapest policy lets the number grow without bound, since the cost does not grow with it."
_ADVICE = "Add a cost for each customer, or a finite room."


class HighLevels:
    def __init__(self, problem: Problem, search: NodeSearch, structure: TailStructure) -> None:
        self._problem = problem
        self._search = search
        self._structure = structure

    def highest_states(self) -> list[State]:
        """One for each of some phases."""
        search = self._search
        highest = (search.states[node][0] for node in np.argsort(search.levels)[-256:].tolist())
        return list({state[1:]: state for state in highest if not is_deciding(state)}.values())

    def price_of_loss(self, truncation: Truncation, earlier: Stage) -> float:
        """What a higher cut may charge for a lost customer, where the levels repeat."""
        return self._above(truncation).price(earlier.cost.value) if self._grows(earlier) else 0.0

    def prices_of_loss(self, truncation: Truncation, price: float, scale: float) -> Floats:
        graph, losses = truncation.graph, truncation.losses
        prices = price * losses.astype(np.float64)
        for transition in np.flatnonzero(losses > 0).tolist():
            if self._least_drifts.get(phase_of(graph.nodes[graph.transitions.target[transition]]), 0.0) > 0:
                prices[transition] = _PROHIBITIVE * scale / graph.transitions.values[0, transition]
        return prices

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
        states = self.highest_states()
        rows = [[self._problem.cost(state) for state in states]]
        with contextlib.suppress(InvalidModelError):  # It may overflow, or hold the level against other fields.
            while (ceiling := 2 * ceiling) <= 2 * MAX_STATES:
                rows.append([self._problem.cost((ceiling, *state[1:])) for state in states])
        return np.array(rows[0]), np.array(rows[1:]).reshape(-1, len(states))

    def has_uneven_costs(self, ceiling: int) -> bool:
        top, far = self._far_costs(ceiling)
        return bool((np.ptp(far - top, axis=1) > 1e-9 * np.abs(far).max(axis=1)).any())

    def _grows(self, stage: Stage) -> bool:
        """Whether the cost grows above the cut, or the policy is stable all the same."""
        if stage.instability is None:
            return True
        top, far = self._far_costs(stage.cut.truncation.ceiling)
        return not len(far) or bool((far > top).any())

    def bounds_from_below(self, stage: Stage, allowed: float) -> bool:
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

    def require_hope(self, stage: Stage) -> None:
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
