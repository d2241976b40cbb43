"""A queue-length policy solved from its rule: as a CTMC, with a capacity, or with Markovian arrivals."""

from typing import Any

import numpy as np

from chains.policies.queue import QueuePolicy, QueueResult
from chains.results.result import cached, measure
from chains.results.shares import Share
from chains.rules import result as read
from chains.rules.graph import Graph
from chains.rules.solution import Terms, flow_of, time_in
from chains.rules.solving import solve
from mam.arrays import Floats
from mam.errors import ConvergenceError
from mam.scalar.series import Series


class ByRulesResult(read.SolvedResult, QueueResult):
    """Times are per unit time here, not per cycle: an overloaded queue empties too rarely for a double."""

    @cached
    def _present(self) -> Series:
        return self._solved.series(time_in)

    @cached
    def _waiting(self) -> Series:
        return self._solved.series(
            lambda graph: time_in(graph, 1.0, -np.array([*map(self.model._serving, graph.modes)], int))
        )

    @property
    def _found(self) -> Series:
        return self._solved.series(read.found)

    @property
    def _left(self) -> Series:
        return self._solved.series(read.left)

    @property
    def _throughput(self) -> Floats:
        return np.array([read.total(self._solved, read.admissions)])

    @measure
    def number(self) -> Any:
        """The number in the system, averaged over time."""
        return read.distribution(self._solved, self._present)

    @measure
    def number_waiting(self) -> Any:
        """The number in the system but not in service, averaged over time."""
        return read.distribution(self._solved, self._waiting)

    @measure
    def at_arrivals(self) -> Any:
        """The number that an arrival, or a batch, finds, whether it is admitted or not."""
        return read.distribution(self._solved, self._found)

    @measure
    def at_departures(self) -> Any:
        """The number that a departure leaves behind."""
        return read.distribution(self._solved, self._left)

    @measure
    def modes(self) -> dict[str, float]:
        """The share of time in each mode."""
        shares = read.mode_shares(self._solved)
        return {mode: shares.get(mode, 0.0) for mode in self.model._modes}

    @measure
    def switch_rate(self) -> float:
        """How often the threshold is tripped, per unit time."""

        def switches(graph: Graph) -> Terms:
            switched = np.isin(graph.modes, self.model._switched)
            return flow_of(graph, ~switched[graph.moves.source] & switched[graph.moves.target])

        return read.total(self._solved, switches)

    @property
    def _mode_times(self) -> dict[str, Floats]:
        if self.cycle_rate > 1e-250:
            return {mode: np.array([share / self.cycle_rate]) for mode, share in self.modes.items()}
        return {mode: np.array([np.nan if mode in self.model._resting else np.inf]) for mode in self.modes}

    @measure
    def cycle_length(self) -> float:
        """The mean time from one emptying to the next: an idle period and a busy period."""
        return 1 / self.cycle_rate if self.cycle_rate > 1e-300 else np.inf

    @measure
    def idle_period(self) -> Any:
        """The mean time from an emptying until the server starts work."""
        time = sum(time for mode, time in self._times.items() if mode in self.model._resting)
        if np.isnan(time):
            raise ConvergenceError("the system empties too rarely for a double to hold the mean of its idle period.")
        return time

    @measure
    def blocking_probability(self) -> float:
        """The share of customers that find no room. Of a batch, as many enter as fit."""
        capacity, arrivals = getattr(self.model, "capacity", None) or 0, getattr(self.model, "arrivals", None)

        def turned_away(graph: Graph) -> Terms:
            if arrivals is None:
                return flow_of(graph, read.arriving(graph) & (graph.moves.jump == 0))
            rates = arrivals._matrices.sum(axis=2)[:, [state[2] for state, _ in graph.nodes]]
            excess = np.maximum(np.arange(len(rates))[:, None] + graph.levels - capacity, 0)
            return time_in(graph, (rates * excess).sum(axis=0))

        return 0.0 if not capacity else float(read.total(self._solved, turned_away) / self.model._offered_rate)


class TwoSpeedByRulesResult(ByRulesResult):
    @measure
    def completions(self) -> dict[str, Share]:
        """`at_departures`, split by the speed of the service that ends. Those that empty the system stand apart."""

        def part(names: tuple[str, ...], emptying: bool) -> Share:
            def departures(graph: Graph) -> Terms:
                empties = graph.levels[graph.moves.source] + graph.moves.jump == 0
                return flow_of(graph, graph.named(*names) & (graph.moves.jump < 0) & (empties == emptying), after=True)

            return Share(self._solved.series(departures), self._left.total(), single=True)

        return {
            "empty": part(("service", "fast_service"), True),
            "regular": part(("service",), False),
            "fast": part(("fast_service",), False),
        }


def solve_by_rules(model: QueuePolicy, method: str, tol: float) -> QueueResult:
    if getattr(model, "capacity", None) is None:
        model._stable_load()
    kind = TwoSpeedByRulesResult if hasattr(model._result, "completions") else ByRulesResult
    return kind(model, solve(model._rules, model._start, method, tol))


def chain_by_rules(model: QueuePolicy, kind: str) -> Any:
    from chains.rules.views import chain

    return chain(model._rules, model._start, kind, model._default_tol)
