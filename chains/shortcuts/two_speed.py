"""Two speeds at departures: an M/G/1-type chain that depends on the level up to the threshold."""

from typing import Protocol

from chains.distributions import Distribution
from chains.results.customer_time import WaitLaw
from chains.results.load import Load
from chains.results.queue import OfferedModel
from chains.results.result import Points, Swept, cached, measure
from chains.results.shares import Share
from chains.shortcuts import tagged
from chains.shortcuts.shortcut import Shortcut, ShortcutResult, mean_of, walk_error, with_counts
from mam.arrays import TINY, Floats
from mam.scalar.mg1 import SwitchingMG1
from mam.scalar.series import Series, unit


class TwoSpeedFields(OfferedModel, Protocol):
    @property
    def arrival_rate(self) -> Swept: ...
    @property
    def service(self) -> Distribution: ...
    @property
    def fast_service(self) -> Distribution: ...
    @property
    def threshold(self) -> Swept: ...
    @property
    def setup(self) -> Distribution | None: ...


def embedded_chain(model: TwoSpeedFields, points: Points, load: Load, tol: float) -> SwitchingMG1:
    """The number that each departure leaves, with the speed of its service."""
    rates = points.floats(model.arrival_rate)
    regular, fast = model.service.counts(rates), model.fast_service.counts(rates)
    return SwitchingMG1(regular, points.ints(model.threshold), with_counts(fast, model.setup, rates), fast, load.slack)


class TwoSpeedResult(ShortcutResult[TwoSpeedFields, SwitchingMG1]):
    @cached
    def _starts(self) -> tuple[Series, Series]:
        """Regular services by the number behind them, and setups by the number above the threshold."""
        return self._chain.departures(self._visits)

    @property
    def _present(self) -> Series:
        # Arrivals are Poisson and levels are crossed one at a time, so departures see time averages.
        return self._visits[0] + self._visits[1]

    @property
    def _waiting(self) -> Series:
        model, chain, (regular, setups) = self.model, self._chain, self._starts
        rates = self._points.floats(model.arrival_rate)
        fast = with_counts(setups, model.setup, rates).shifted(chain.threshold - 1) + self._visits[1].shifted(-1)
        # The time with k arrivals so far during a draw is P(more than k arrive) / arrival_rate.
        waiting = unit(len(rates)) + regular * chain.first.tails() + fast * chain.second.tails()
        if model.setup is None:
            return waiting
        return waiting + (setups * model.setup.counts(rates).tails()).shifted(chain.threshold)

    @property
    def _mode_times(self) -> dict[str, Floats]:
        model, switches = self.model, self._switches
        return {
            "idle": self._points.floats(1 / model.arrival_rate),
            "regular": self._starts[0].total() * model.service.mean,
            "setup": switches * mean_of(model.setup, self._points),
            "fast": (switches + self._visits[1].total()) * model.fast_service.mean,
        }

    @property
    def _switches(self) -> Floats:
        return self._starts[1].total()

    @property
    def _model_error(self) -> Floats:
        model = self.model
        return walk_error(model.service, model.arrival_rate * model.service.mean, self._chain.threshold)

    @measure
    def completions(self) -> dict[str, Share]:
        """`at_departures`, split by the speed of the service that ends. As in the paper, a departure that
        empties the system stands apart, under "empty"."""
        empty, total = unit(self._points.size), self._present.total()
        parts = {"empty": empty, "regular": self._visits[0].shifted(-1).shifted(1), "fast": self._visits[1]}
        return {name: Share(part, total, self._points.single) for name, part in parts.items()}


def wait_law(model: TwoSpeedFields, chain: SwitchingMG1, served: bool, mean: float) -> WaitLaw | None:
    """That of the plain queue, if the threshold is reached too rarely for a double."""
    visits = chain.visits()
    if chain.departures(visits)[1].total() > TINY:
        return None
    return tagged.n_policy_law(model.arrival_rate, model.service, 1, None, 1 / visits[0].total().item(), served, mean)


TWO_SPEED = Shortcut(embedded_chain, TwoSpeedResult, wait_law)
