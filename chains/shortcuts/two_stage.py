"""Two stages at arrivals: the finite P_1 and the G/M/1-type P_2 of Kim, Kim and Lee."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from chains.distributions import Distribution
from chains.results.customer_time import WaitLaw
from chains.results.load import Load
from chains.results.queue import OfferedModel
from chains.results.result import Points, Swept, cached, measure, shown
from chains.shortcuts import tagged
from chains.shortcuts.shortcut import Shortcut, ShortcutResult, walk_error
from mam.arrays import EPS, Floats
from mam.scalar.gm1 import SwitchingGM1, passages
from mam.scalar.series import Series, finite, unit


class TwoStageFields(OfferedModel, Protocol):
    @property
    def interarrival(self) -> Distribution: ...
    @property
    def service_rate(self) -> Swept: ...
    @property
    def fast_service_rate(self) -> Swept: ...
    @property
    def threshold(self) -> Swept: ...


def embedded_chain(model: TwoStageFields, points: Points, load: Load, tol: float) -> SwitchingGM1:
    """The number that each arrival finds, with the rate in force."""
    counts, fast = model.interarrival.counts, points.floats(model.fast_service_rate)
    regular = counts(points.floats(model.service_rate))
    return SwitchingGM1(regular, points.ints(model.threshold), lambda kept: counts(fast * kept), load.surplus)


@dataclass(frozen=True)
class Stage:
    """One stage as a process of its own, as in the paper: the stationary laws of P_1 or P_2 and of time."""

    number: Any
    at_arrivals: Any
    mean_length: Any


class TwoStageResult(ShortcutResult[TwoStageFields, SwitchingGM1]):
    """Time averages follow from level crossing: the time at a level is its departures over the service rate."""

    @cached
    def _first_phase(self) -> tuple[Floats, Floats]:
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
    def _present(self) -> Series:
        idle, regular, fast = self._by_mode
        return (regular + fast).preceded(idle)

    @property
    def _waiting(self) -> Series:
        idle, regular, fast = self._by_mode
        nobody_served = self._points.ints(self.model.service_rate == 0)
        return finite(idle[:, None]) + regular.shifted(nobody_served) + fast

    @property
    def _found(self) -> Series:
        return self._visits[0] + self._visits[1]

    @property
    def _mode_times(self) -> dict[str, Floats]:
        idle, regular, fast = self._by_mode
        return {"idle": idle, "regular": regular.total(), "fast": fast.total()}

    @property
    def _switches(self) -> Floats:
        return self._first_phase[1]

    @property
    def _model_error(self) -> Floats:
        model, chain, gaps = self.model, self._chain, self.model.interarrival
        below = walk_error(gaps, model.service_rate * gaps.mean, chain.threshold)
        above = chain.decay.sensitivity * (4 * gaps.count_error + self._load.error) + 16 * EPS * chain.threshold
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


def wait_law(model: TwoStageFields, chain: SwitchingGM1, served: bool, mean: float) -> WaitLaw:
    return tagged.two_stage_law(model.interarrival, model.service_rate, model.fast_service_rate, chain, served, mean)


TWO_STAGE = Shortcut(embedded_chain, TwoStageResult, wait_law)
