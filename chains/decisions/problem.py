"""What is to be minimized, and what a policy costs on the whole model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chains.decisions.choices import Prices, joined, labelled, with_choices_made
from chains.decisions.thresholds import Thresholds
from chains.rules.events import Timer
from chains.rules.expectation import StateFunction, shape_of
from chains.rules.graph import StateGraph
from chains.rules.reader import RuleFunction, State
from chains.rules.result import total
from chains.rules.solving import solve
from mam.arrays import Floats
from mam.regenerative.stationary import Reward, flow_of


class Cost(NamedTuple):
    """Per unit time, with its absolute error."""

    value: float
    error: float


@dataclass(frozen=True)
class Problem:
    """The `rules` have open choices. `cost` is a rate in a state."""

    rules: RuleFunction
    start: State
    cost: StateFunction
    prices: Prices
    tol: float

    def prices_of(self, graph: StateGraph) -> Floats:
        """Of each transition."""
        return np.array([*map(self.prices.of, graph.names)], float)[graph.events]

    def cost_of(self, policy: Thresholds, scale: float) -> Cost:
        """By the engine's steady state, which cuts nothing off where it can. `scale` is about the sum of the sizes of
        the terms. Raises UnstableError if there is none."""
        tol = self.tol / 20
        solved = solve(with_choices_made(self.rules, policy, name_options=True), self.start, "auto", tol)
        holding = solved.expect(self.cost)
        paid = float(total(solved, self._payments(policy))) if self.prices.given else 0.0
        is_summed = shape_of(self.cost, (state for state, _ in solved.graph.nodes[-64:])).values is None
        error = 4 * float(solved.error) + tol * (is_summed and solved.largest is None)
        return Cost(holding + paid, error * max(scale, abs(holding) + abs(paid)))

    def _payments(self, policy: Thresholds) -> Callable[[StateGraph], Reward]:
        def options_of_timers(state: State) -> dict[str | None, str]:
            events = labelled(self.rules, state)
            return {
                event.name: policy(state, label, event.target)
                for event, label in events
                if label is not None and isinstance(event, Timer)
            }

        def payments(graph: StateGraph) -> Reward:
            """A timer must keep its name, so the option that it took is looked up."""
            prices = self.prices_of(graph)
            sources = graph.transitions.source
            by_timer = np.flatnonzero(graph.named(*{name for _, running in graph.nodes for name, _, _ in running}))
            options = {node: options_of_timers(graph.nodes[node][0]) for node in set(sources[by_timer].tolist())}
            for transition in by_timer.tolist():
                name = graph.names[graph.events[transition]]
                if name in options[sources[transition]]:
                    prices[transition] = self.prices.of(joined(name, options[sources[transition]][name]))
            return flow_of(graph.process, np.ones(len(prices), bool), prices)

        return payments
