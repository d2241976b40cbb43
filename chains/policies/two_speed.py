"""A server that sets up for a fast speed when the queue is long (Yamada and Nishimura)."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, cast

from chains.distributions import Distribution
from chains.distributions.arrivals import ArrivalProcess
from chains.distributions.fields import positive_duration
from chains.parameters import NEEDED
from chains.policies.arriving import ArrivalPolicy
from chains.policies.fields import ARRIVALS, CAPACITY, SETUP, SWITCH_THRESHOLD, mean_of, with_counts
from chains.policies.load import Load
from chains.policies.queue import EmbeddedResult, walk_error
from chains.results.result import Points, cached, measure
from chains.results.shares import Share
from chains.rules.events import Timer
from mam.arrays import Floats
from mam.scalar.mg1 import SwitchingMG1
from mam.scalar.series import Series, unit


class TwoSpeedResult(EmbeddedResult):
    @cached
    def _starts(self) -> Any:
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
        waiting: Series = unit(len(rates)) + regular * chain.first.tails() + fast * chain.second.tails()
        if model.setup is None:
            return waiting
        return cast(Series, waiting + (setups * model.setup._counts(rates).tails()).shifted(chain.threshold))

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
    def _switches(self) -> Any:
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


@dataclass(frozen=True, eq=False, repr=False)
class TwoSpeed(ArrivalPolicy):
    """When a regular service leaves `threshold` or more customers behind, the server sets up, and then uses
    `fast_service` until the system is empty. Modes: idle, regular, setup, fast.

    `arrivals` may stand in place of `arrival_rate`. `capacity` counts the customer in service.
    """

    arrival_rate: float | None = None
    service: Distribution = NEEDED
    fast_service: Distribution = NEEDED
    threshold: int = NEEDED
    setup: Distribution | None = None
    arrivals: ArrivalProcess | None = field(default=None, kw_only=True)
    capacity: int | None = field(default=None, kw_only=True)

    _checks: ClassVar = {
        **ARRIVALS,
        "service": positive_duration,
        "fast_service": positive_duration,
        "threshold": SWITCH_THRESHOLD,
        "setup": SETUP,
        "capacity": CAPACITY,
    }
    _modes = ("idle", "regular", "setup", "fast")
    _switched = ("setup", "fast")
    _result = TwoSpeedResult

    def _load(self, points: Points) -> Load:
        return self._load_of(points, "fast_service", self.fast_service)

    def _embedded(self, points: Points, load: Load, tol: float) -> SwitchingMG1:
        """The number that each departure leaves, with the speed of its service."""
        rates = points.floats(self.arrival_rate)
        regular, fast = self.service._counts(rates), self.fast_service._counts(rates)
        return SwitchingMG1(
            regular, points.ints(self.threshold), with_counts(fast, self.setup, rates), fast, load.slack
        )

    def _mode_after_arrival(self, number: int, mode: str) -> str:
        return "regular" if mode == "idle" else mode

    def _timers(self, number: int, mode: str) -> Iterator[Timer]:
        if mode == "regular":
            tripped = "setup" if self.setup and self.setup.mean else "fast"
            following = "idle" if number == 1 else tripped if number > self.threshold else "regular"
            yield Timer("service", self.service, (number - 1, following))
        if mode == "setup":
            yield Timer("setup", self.setup, (number, "fast"))
        if mode == "fast":
            yield Timer("fast_service", self.fast_service, (number - 1, "fast" if number > 1 else "idle"))

    def _serving(self, mode: str) -> bool:
        return mode in ("regular", "fast")
