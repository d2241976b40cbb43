"""The (N,D) policy at departures: an M/G/1-type chain whose first step serves the jobs present at start-up."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from chains.distributions import Distribution
from chains.distributions.batch import Batch, extra_members, in_jobs
from chains.results.customer_time import WaitLaw
from chains.results.load import Load
from chains.results.means import MeanOnly
from chains.results.queue import OfferedModel
from chains.results.result import Points, Swept, cached, measure
from chains.shortcuts import tagged
from chains.shortcuts.shortcut import Shortcut, ShortcutResult
from chains.workload.startup.first_jobs import FirstJobs
from chains.workload.startup.trip import LookCount, Looks, Trip
from mam.arrays import EPS, Floats
from mam.scalar.mg1 import ScalarMG1
from mam.scalar.series import Series, finite, unit


class NDFields(OfferedModel, Protocol):
    @property
    def arrival_rate(self) -> Swept: ...
    @property
    def service(self) -> Distribution: ...
    @property
    def batch(self) -> Batch | None: ...
    @property
    def vacation(self) -> Distribution | None: ...
    @property
    def resample(self) -> bool: ...
    def trip(self, points: Points, tol: float) -> Trip: ...


@dataclass(frozen=True)
class StartUpChain(ScalarMG1):
    """Its step from level 0 serves the `first_jobs`, or one fresh job where there are none."""

    looks: Looks
    first_jobs: FirstJobs | None


def embedded_chain(model: NDFields, points: Points, load: Load, tol: float) -> StartUpChain:
    """The number that each departure leaves."""
    rates, trip = points.floats(model.arrival_rate), model.trip(points, tol)
    step = in_jobs(model.batch, model.service.counts(rates))
    batches = unit(points.size).shifted(1) if model.vacation is None else model.vacation.counts(rates)
    looks = Looks(trip, in_jobs(model.batch, batches))
    if trip.sums is None or model.resample:
        return StartUpChain(step, looks.start_level().shifted(-1) * step, load.slack, looks, None)
    kinds = np.zeros(points.size) if model.vacation is None else np.arange(points.size + 0.0)
    first_jobs = FirstJobs(looks, trip.sums, rates * model.service.mean, kinds, partial(in_jobs, model.batch))
    return StartUpChain(step, first_jobs.landing(step), load.slack, looks, first_jobs)


class NDPolicyResult(ShortcutResult[NDFields, StartUpChain]):
    @cached
    def _rates(self) -> Floats:
        return self._points.floats(self.model.arrival_rate)

    def _during(self, time: Distribution) -> Series:
        """The time with k arrivals so far during a draw, times the batch rate."""
        return in_jobs(self.model.batch, time.counts(self._rates).tails())

    @cached
    def _idle(self) -> Series:
        looks, vacation = finite(self._chain.looks.idle), self.model.vacation
        return looks if vacation is None else looks * self._during(vacation)

    @cached
    def _busy(self) -> Series:
        """The time by the number waiting, times the batch rate."""
        first_jobs, during, later = (
            self._chain.first_jobs,
            self._during(self.model.service),
            self._visits[0].shifted(-1),
        )
        if first_jobs:
            return later * during + first_jobs.waiting(during)
        return (later + self._chain.looks.start_level().shifted(-1)) * during

    @cached
    def _departures(self) -> Series:
        first_jobs = self._chain.first_jobs
        return self._visits[0] + first_jobs.departures() if first_jobs else self._visits[0]

    @property
    def _present(self) -> Series:
        # Single Poisson arrivals cross levels one at a time, so departures see time averages.
        return self._departures if self.model.batch is None else self._idle + self._busy.shifted(1)

    @property
    def _waiting(self) -> Series:
        return self._idle + self._busy

    @property
    def _left(self) -> Series:
        return self._departures

    @cached
    def _look_gap(self) -> Floats:
        return 1 / self._rates if self.model.vacation is None else self._points.floats(self.model.vacation.mean)

    @property
    def _mode_times(self) -> dict[str, Floats]:
        idle = self._chain.looks.idle.sum(axis=1) * self._look_gap
        # Work is conserved, so the server is busy for the share of time that the load gives.
        return {"idle": idle, "busy": idle / self._load.surplus}

    @property
    def _switches(self) -> Floats:
        return np.ones(self._points.size)

    @property
    def _model_error(self) -> Floats:
        model, trip = self.model, self._chain.looks.trip
        uneven = 0.0 if model.batch is None and model.vacation is None else 4 * EPS
        return np.asarray(trip.error + trip.most * (uneven + (model.vacation.count_error if model.vacation else 0.0)))

    @measure
    def termination_index(self) -> LookCount:
        """The number of batches, or of vacations, in an idle period."""
        return LookCount(self._chain.looks, self._points.single)

    @measure
    def first_excess_level(self) -> Series:
        """The number of customers with which the server starts."""
        return self._chain.looks.start_level()

    @measure
    def first_passage_time(self) -> MeanOnly:
        """The length of an idle period."""
        return MeanOnly(self._times["idle"], self._points.single, "only the mean of first_passage_time is known.")

    @property
    def _idle_work(self) -> Floats:
        """The integral of the work over an idle period, in mean jobs and times the batch rate."""
        looks, vacation = self._chain.looks, self.model.vacation
        found = np.arange(looks.idle.shape[1] + 0.0)
        if self._chain.first_jobs and (sums := looks.trip.sums):
            # Jobs that have passed a look are shorter than fresh ones.
            found = (sums.times @ sums.ending)[: len(found)] / np.maximum(looks.trip.survival, 1e-100)
        gap = unit(self._points.size) if vacation is None else self._during(vacation)
        length, arrived = gap.cut(0, 1).rest.T
        return np.asarray((looks.idle * found).sum(axis=1) * length + looks.idle.sum(axis=1) * arrived)

    @measure
    def workload(self) -> MeanOnly:
        """The work in the system, averaged over time."""
        # Once the server works, a job's length has no bearing on its own wait, so each that waits counts as a mean job.
        # One of length S adds S^2 / 2 while it is served.
        busy, waiting = self._busy.cut(0, 1).rest.T
        in_service = busy * self.model.service.scaled_moment(2) / 2
        mean = self.model.service.mean * (self._idle_work + waiting + in_service) / (self._idle.total() + busy)
        return MeanOnly(mean, self._points.single, "only the mean workload of an NDPolicy is known.")


def wait_law(model: NDFields, chain: StartUpChain, served: bool, mean: float) -> WaitLaw:
    rate, looks, slack = model.arrival_rate, chain.looks, chain.slack.item()
    if model.batch is None and model.vacation is None and looks.trip.sums is None:
        return tagged.n_policy_law(rate, model.service, looks.trip.most.item(), None, slack, served, mean)
    sizes = (unit(1) if model.batch is None else extra_members(model.batch, 1).remembered()).shifted(1)
    return tagged.nd_policy_law(rate, model.service, sizes, model.vacation, looks, slack, served, mean)


ND_POLICY = Shortcut(
    embedded_chain,
    NDPolicyResult,
    wait_law,
    lacks_waits=lambda chain: "under a workload rule" if chain.first_jobs else None,
)
