"""The G/M/1 queue whose service rate rises at a threshold (Kim, Kim and Lee)."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from chains.distributions import Distribution
from chains.distributions.fields import positive_duration
from chains.parameters import NON_NEGATIVE, POSITIVE
from chains.policies.fields import CAPACITY, SWITCH_THRESHOLD
from chains.policies.load import Load
from chains.policies.queue import EmbeddedResult, QueuePolicy, walk_error
from chains.results.result import ONE, Points, cached, measure, shown
from chains.rules.events import Rate, Timer
from mam.arrays import EPS, Floats
from mam.errors import InvalidModelError
from mam.scalar.gm1 import SwitchingGM1, passages
from mam.scalar.series import Series, finite, unit


@dataclass(frozen=True)
class Stage:
    """One stage as a process of its own, as in the paper: the stationary laws of P_1 or P_2 and of time."""

    number: Any
    at_arrivals: Any
    mean_length: Any


class TwoStageResult(EmbeddedResult):
    """Time averages follow from level crossing: the time at a level is its departures over the service rate."""

    @cached
    def _first_phase(self) -> Any:
        return self._chain.first_phase(self._visits)

    @cached
    def _regular(self) -> tuple[Floats, Floats]:
        """The idle time that follows regular service, and the time at levels 1, 2, ... at the regular rate."""
        steps, counts = self._first_phase[0], self._chain.first
        rate, gap = self._points.floats(self.model.service_rate), self._points.floats(self.model.interarrival.mean)
        per_departure = np.divide(1, rate, out=np.zeros_like(rate), where=rate > 0)
        unused = counts.tails().tails().head(steps.shape[1])
        busy = np.where(rate[:, None] > 0, passages(steps, counts) * per_departure[:, None], steps * gap[:, None])
        return (steps * unused).sum(axis=1) * per_departure, busy

    def _fast(self, visits: Series, switches: Floats) -> tuple[Floats, Series]:
        """The same at the fast rate."""
        per_departure = self._points.floats(1 / self.model.fast_service_rate)
        inherited = unit(len(switches)).shifted(self._chain.threshold).tails().scaled(switches)
        return switches * self._chain.overshoot * per_departure, (visits + inherited).scaled(per_departure)

    @cached
    def _by_mode(self) -> tuple[Floats, Series, Series]:
        (regular_idle, regular), (fast_idle, fast) = self._regular, self._fast(self._visits[1], self._switches)
        return regular_idle + fast_idle, finite(regular), fast

    @property
    def _present(self) -> Any:
        idle, regular, fast = self._by_mode
        return (regular + fast).preceded(idle)

    @property
    def _waiting(self) -> Series:
        idle, regular, fast = self._by_mode
        nobody_served = self._points.ints(self.model.service_rate == 0)
        return finite(idle[:, None]) + regular.shifted(nobody_served) + fast  # type: ignore[no-any-return]

    @property
    def _found(self) -> Series:
        return self._visits[0] + self._visits[1]

    @property
    def _mode_times(self) -> dict[str, Floats]:
        idle, regular, fast = self._by_mode
        return {"idle": idle, "regular": regular.total(), "fast": fast.total()}

    @property
    def _switches(self) -> Any:
        return self._first_phase[1]

    @property
    def _model_error(self) -> Floats:
        model, chain, gaps = self.model, self._chain, self.model.interarrival
        below = walk_error(gaps, model.service_rate * gaps.mean, chain.threshold)
        above = chain.decay.sensitivity * (4 * gaps._count_error + self._load.error) + 16 * EPS * chain.threshold
        return np.asarray(below + above)

    @measure
    def stages(self) -> dict[str, Stage]:
        """The "regular" and the "fast" stage. Each includes the idle time before the arrival that follows it."""
        points, chain, gap = self._points, self._chain, self.model.interarrival.mean
        (steps, switches), (idle, busy), absent = self._first_phase, self._regular, chain.threshold == 1
        found = self._visits[0].head(steps.shape[1]).copy()
        found[:, 0] = passages(steps, chain.first)[:, 0] + absent
        with np.errstate(divide="ignore", over="ignore"):
            regular = finite(busy).preceded(idle + absent), finite(found), steps.sum(axis=1) * gap / switches
        # A switch may be too rare for a double, so the fast stage is taken per switch.
        visits = chain.second_phase_visits(points.floats(1))
        fast_idle, fast_busy = self._fast(visits, points.floats(1))
        fast = fast_busy.preceded(fast_idle), unit(points.size) + visits, (1 + visits.total()) * gap
        stages = {"regular": regular, "fast": fast}
        return {name: Stage(*(shown(part, points.single) for part in parts)) for name, parts in stages.items()}


@dataclass(frozen=True, eq=False, repr=False)
class TwoStage(QueuePolicy):
    """Renewal arrivals and exponential service. The moment `threshold` customers are present, the rate becomes
    `fast_service_rate`, until the system is empty. Modes: idle, regular, fast.

    With `service_rate=0` nobody is served below the threshold. `capacity` counts the customer in service.
    """

    interarrival: Distribution
    service_rate: float
    fast_service_rate: float
    threshold: int
    capacity: int | None = field(default=None, kw_only=True)

    _checks: ClassVar = {
        "interarrival": positive_duration,
        "service_rate": NON_NEGATIVE,
        "fast_service_rate": POSITIVE,
        "threshold": SWITCH_THRESHOLD,
        "capacity": CAPACITY,
    }
    _modes = ("idle", "regular", "fast")
    _switched = ("fast",)
    _result = TwoStageResult

    def _check_together(self) -> None:
        if self.capacity is not None and self.threshold > self.capacity and self.service_rate == 0:
            raise InvalidModelError(
                f"threshold {self.threshold} is above capacity {self.capacity} and service_rate is 0, "
                "so the server would never start."
            )

    @property
    def _offered_rate(self) -> Any:
        return 1 / self.interarrival.mean

    def _load(self, points: Points) -> Load:
        supply = {"fast_service_rate": self.fast_service_rate, "interarrival.mean": self.interarrival.mean}
        return Load(points.size, {}, supply, self.interarrival._mean_error)

    def _embedded(self, points: Points, load: Load, tol: float) -> SwitchingGM1:
        """The number that each arrival finds, with the rate in force."""
        counts, fast = self.interarrival._counts, points.floats(self.fast_service_rate)
        regular = counts(points.floats(self.service_rate))
        return SwitchingGM1(regular, points.ints(self.threshold), lambda kept: counts(fast * kept), load.surplus)

    def stage_chains(self) -> tuple[Any, Any]:
        """The paper's chains at arrivals: the finite P_1, a `mam.MarkovChain`, and P_2, a `mam.GM1Type`."""
        from mam.scalar.views import phase_chains

        if self.capacity is not None:
            raise InvalidModelError("the stage chains are those of unlimited room; chain() shows a finite queue.")
        return phase_chains(self._embedded(ONE, self._load(ONE), self._default_tol))

    def _rules(self, number: int, mode: str, *rest: Any) -> Iterator[Rate | Timer]:
        admitted = number + (number != self.capacity)
        following = "fast" if mode == "fast" or admitted >= self.threshold else "regular"
        yield Timer("arrival", self.interarrival, (admitted, following))
        if self._serving(mode):
            rate, name = (self.fast_service_rate, "fast_service") if mode == "fast" else (self.service_rate, "service")
            yield Rate(rate, (number - 1, mode if number > 1 else "idle"), name)

    def _serving(self, mode: str) -> bool:
        return mode == "fast" or (mode == "regular" and self.service_rate > 0)
