"""The N-policy with a setup (Borthakur and Gohain)."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar, cast

import numpy as np

from chains.distributions import Distribution
from chains.distributions.arrivals import ArrivalProcess
from chains.distributions.fields import positive_duration
from chains.parameters import NEEDED
from chains.policies.arriving import ArrivalPolicy
from chains.policies.fields import ARRIVALS, CAPACITY, SETUP, START_THRESHOLD, mean_of, with_counts
from chains.policies.load import Load
from chains.policies.queue import EmbeddedResult
from chains.results.result import Points
from chains.rules.events import Timer
from mam.arrays import Floats
from mam.errors import InvalidModelError
from mam.scalar.mg1 import ScalarMG1
from mam.scalar.series import Series, unit


class NPolicyResult(EmbeddedResult):
    @property
    def _present(self) -> Series:
        # Arrivals are Poisson and levels are crossed one at a time, so departures see time averages.
        return self._visits[0]

    @property
    def _waiting(self) -> Series:
        model, points = self.model, self._points
        behind_first = with_counts(unit(points.size), model.setup, points.floats(model.arrival_rate))
        behind_first = behind_first.shifted(points.ints(model.threshold - 1))
        behind_any = behind_first + self._visits[0].shifted(-1)
        # The time with k arrivals so far during a draw is P(more than k arrive) / arrival_rate.
        return cast(Series, behind_first.shifted(1).tails() + behind_any * self._chain.step.tails())

    @property
    def _mode_times(self) -> dict[str, Floats]:
        model, points = self.model, self._points
        return {
            "idle": points.floats(model.threshold / model.arrival_rate),
            "setup": mean_of(model.setup, points),
            "busy": self._visits[0].total() * model.service.mean,
        }

    @property
    def _switches(self) -> Floats:
        return np.ones(self._points.size)


class NRule(ArrivalPolicy):
    """The policy itself, which `NPolicy` and `ProductionInventory` state in their own terms."""

    service: Distribution
    threshold: int
    setup: Distribution | None
    _modes = ("idle", "setup", "busy")
    _resting = ("idle", "setup")
    _switched = ("setup", "busy")
    _result = NPolicyResult

    def _embedded(self, points: Points, load: Load, tol: float) -> ScalarMG1:
        """The number that each departure leaves."""
        rates = points.floats(self.arrival_rate)
        step = self.service._counts(rates)
        first = with_counts(step, self.setup, rates).shifted(points.ints(self.threshold - 1))
        return ScalarMG1(step, first, load.slack)

    def _mode_after_arrival(self, number: int, mode: str) -> str:
        if mode == "idle" and number >= self.threshold:
            return "setup" if self.setup and self.setup.mean else "busy"
        return mode

    def _timers(self, number: int, mode: str) -> Iterator[Timer]:
        if mode == "setup":
            yield Timer("setup", self.setup, (number, "busy"))
        if mode == "busy":
            yield Timer("service", self.service, (number - 1, "busy" if number > 1 else "idle"))

    def _serving(self, mode: str) -> bool:
        return mode == "busy"


@dataclass(frozen=True, eq=False, repr=False)
class NPolicy(NRule):
    """The server turns off when the system empties. When `threshold` customers are present it sets up, and then
    serves until the system is empty. Modes: idle, setup, busy.

    `arrivals` may stand in place of `arrival_rate`. `capacity` counts the customer in service.
    """

    arrival_rate: float | None = None
    service: Distribution = NEEDED
    threshold: int = NEEDED
    setup: Distribution | None = None
    arrivals: ArrivalProcess | None = field(default=None, kw_only=True)
    capacity: int | None = field(default=None, kw_only=True)

    _checks: ClassVar = {
        **ARRIVALS,
        "service": positive_duration,
        "threshold": START_THRESHOLD,
        "setup": SETUP,
        "capacity": CAPACITY,
    }

    def _check_together(self) -> None:
        super()._check_together()
        if self.capacity is not None and self.threshold > self.capacity:
            raise InvalidModelError(
                f"threshold {self.threshold} is above capacity {self.capacity}, so the server would never start."
            )

    def _load(self, points: Points) -> Load:
        return self._load_of(points, "service", self.service)
