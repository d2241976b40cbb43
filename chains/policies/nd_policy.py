"""The (N,D) policy with batches and vacations (Dshalalow)."""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from chains.distributions import Distribution
from chains.distributions.batch import Batch, extra_members
from chains.distributions.fields import batch_sizes, positive_duration
from chains.parameters import NON_NEGATIVE, POSITIVE, OrNone, flag
from chains.policies.fields import START_THRESHOLD
from chains.policies.load import Load
from chains.policies.queue import EmbeddedResult, QueuePolicy
from chains.policies.startup.first_jobs import FirstJobs
from chains.policies.startup.trip import LookCount, Looks, Trip
from chains.results.means import MeanOnly
from chains.results.result import ONE, Points, cached, measure
from chains.rules.events import Rate, Timer
from mam.arrays import EPS, Floats
from mam.errors import InvalidModelError, LimitError
from mam.scalar.mg1 import ScalarMG1
from mam.scalar.series import Series, finite, unit

_MAX_RULE_SIZES = 10_000


@dataclass(frozen=True)
class StartUpChain(ScalarMG1):
    """Its step from level 0 serves the `first_jobs`, or one fresh job where there are none."""

    looks: Looks
    first_jobs: FirstJobs | None


class NDPolicyResult(EmbeddedResult):
    @cached
    def _rates(self) -> Floats:
        return self._points.floats(self.model.arrival_rate)

    def _during(self, time: Distribution) -> Any:
        """The time with k arrivals so far during a draw, times the batch rate."""
        return self.model._in_jobs(time._counts(self._rates).tails())

    @cached
    def _idle(self) -> Series:
        looks, vacation = finite(self._chain.looks.idle), self.model.vacation
        return looks if vacation is None else looks * self._during(vacation)

    @cached
    def _busy(self) -> Any:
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
    def _departures(self) -> Any:
        first_jobs = self._chain.first_jobs
        return self._visits[0] + first_jobs.departures() if first_jobs else self._visits[0]

    @property
    def _present(self) -> Any:
        # Single Poisson arrivals cross levels one at a time, so departures see time averages.
        return self._departures if self.model.batch is None else self._idle + self._busy.shifted(1)

    @property
    def _waiting(self) -> Any:
        return self._idle + self._busy

    @property
    def _left(self) -> Any:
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
        return np.asarray(trip.error + trip.most * (uneven + (model.vacation._count_error if model.vacation else 0.0)))

    @measure
    def termination_index(self) -> LookCount:
        """The number of batches, or of vacations, in an idle period."""
        return LookCount(self._chain.looks, self._points.single)

    @measure
    def first_excess_level(self) -> Any:
        """The number of customers with which the server starts."""
        return self._chain.looks.start_level()

    @measure
    def first_passage_time(self) -> MeanOnly:
        """The length of an idle period."""
        return MeanOnly(self._times["idle"], self._points.single, "only the mean of first_passage_time is known.")

    @measure
    def workload(self) -> MeanOnly:
        """The work in the system, averaged over time: that of the plain queue, and what waits in an idle period."""
        model, looks, size = self.model, self._chain.looks, self._points.size
        count_mean, idle = self._idle.expand(0, 1).rest[:, 1], self._idle.total()
        waiting_work = count_mean / idle
        if self._chain.first_jobs:
            # Jobs that have passed a look are shorter than fresh ones.
            sums, found = looks.trip.sums, np.arange(looks.idle.shape[1])
            work = (sums.times @ sums.ending)[: len(found)] / np.maximum(looks.trip.survival, 1e-100)
            waiting_work -= (looks.idle * (found - work)).sum(axis=1) / looks.idle.sum(axis=1)
        others = 0.0 if model.batch is None else extra_members(model.batch, size).shifted(1).expand(0, 2).rest[:, 2]
        pairs = (1 if model.batch is None else model.batch.mean) * model.service._moment(2) / 2 + others
        mean = model.service.mean * (waiting_work + self._rates * model.service.mean * pairs / self._load.slack)
        return MeanOnly(mean, self._points.single, "only the mean workload of an NDPolicy is known.")


@dataclass(frozen=True, eq=False, repr=False)
class NDPolicy(QueuePolicy):
    """The idle server starts when `threshold` or more customers are present, or their work exceeds
    `workload_threshold`; None switches a rule off. Modes: idle, busy.

    Batches of size `batch` come at `arrival_rate`. With `vacation` the server looks only when a vacation ends.
    With `resample` the rule sees an independent estimate of each job's work, as in the paper's chain.
    """

    arrival_rate: float
    service: Distribution
    threshold: int | None = None
    workload_threshold: float | None = None
    batch: Batch | None = None
    vacation: Distribution | None = None
    resample: bool = False

    _checks: ClassVar = {
        "arrival_rate": POSITIVE,
        "service": positive_duration,
        "threshold": OrNone(START_THRESHOLD),
        "workload_threshold": OrNone(NON_NEGATIVE),
        "batch": OrNone(batch_sizes),
        "vacation": OrNone(positive_duration),
        "resample": flag,
    }
    _modes = ("idle", "busy")
    _switched = ("busy",)
    _result = NDPolicyResult

    def _check_together(self) -> None:
        if self.threshold is None and self.workload_threshold is None:
            raise InvalidModelError("NDPolicy needs threshold or workload_threshold, or the server would never start.")

    def _array_fields(self) -> Iterable[str]:
        return {"arrival_rate", "threshold", "vacation", *(["service"] if self.workload_threshold is None else [])}

    @property
    def _default_tol(self) -> float:
        return 1e-9 if self.workload_threshold is None or self.service._phases() else 1e-6

    @property
    def _limit_on_accuracy(self) -> str:
        exact = self._default_tol < 1e-6
        return super()._limit_on_accuracy if exact else "the finest lattice for this service time allows no better"

    @property
    def _offered_rate(self) -> Any:
        return self.arrival_rate * (1 if self.batch is None else self.batch.mean)

    def _load(self, points: Points) -> Load:
        batch = {} if self.batch is None else {"mean batch": self.batch.mean}
        error = self.service._mean_error + (0.0 if self.batch is None else self.batch._mean_error)
        return Load(
            points.size, {"arrival_rate": self.arrival_rate, **batch, "service.mean": self.service.mean}, {}, error
        )

    def _in_jobs(self, batches: Series) -> Series:
        return batches if self.batch is None else batches.compounded(extra_members(self.batch, batches.rows))

    def _trip(self, points: Points, tol: float) -> Trip:
        most = points.floats(math.inf if self.threshold is None else self.threshold)
        return Trip(most, self.service, self.workload_threshold, tol)

    def _embedded(self, points: Points, load: Load, tol: float) -> StartUpChain:
        """The number that each departure leaves."""
        rates, trip = points.floats(self.arrival_rate), self._trip(points, tol)
        step = self._in_jobs(self.service._counts(rates))
        batches = unit(points.size).shifted(1) if self.vacation is None else self.vacation._counts(rates)
        looks = Looks(trip, self._in_jobs(batches))
        if trip.sums is None or self.resample:
            return StartUpChain(step, looks.start_level().shifted(-1) * step, load.slack, looks, None)
        kinds = np.zeros(points.size) if self.vacation is None else np.arange(points.size + 0.0)
        first_jobs = FirstJobs(looks, trip.sums, rates * self.service.mean, kinds, self._in_jobs)
        return StartUpChain(step, first_jobs.landing(step), load.slack, looks, first_jobs)

    @functools.cached_property
    def _rule_tables(self) -> tuple[list[tuple[int, float]], Floats, Floats]:
        """Batch sizes with their rates, P(T > l) and P(T = l + 1)."""
        trip = self._trip(ONE, self._default_tol)
        if trip.sums is not None and not self.resample:
            raise InvalidModelError(
                "under a workload rule the server's state holds the length of every waiting job, so it is no "
                "chain on numbers and modes; resample=True is one."
            )
        sizes, weights = (np.ones(1), np.ones(1)) if self.batch is None else self.batch.values_from(1.0)
        likely = weights > 1e-40  # Rarer sizes change no digit of any probability above 1e-24.
        if likely.sum() > _MAX_RULE_SIZES:
            raise LimitError(
                f"batch has {likely.sum():,} sizes; the limit for listing its moves is {_MAX_RULE_SIZES:,}."
            )
        rates = zip(sizes[likely].astype(int).tolist(), (self.arrival_rate * weights[likely]).tolist(), strict=True)
        return list(rates), trip.survival[0], trip.law[0]

    def _rules(self, number: int, mode: str, *due: Any) -> Iterator[Rate | Timer]:
        """A server on vacation whose rule has tripped is in the state (number, "idle", "due")."""
        batches, survival, law = self._rule_tables
        for size, rate in batches:
            after = number + size
            if mode == "busy" or due:
                yield Rate(rate, (after, mode, *due), "arrival")
                continue
            tripped = (after, "busy") if self.vacation is None else (after, "idle", "due")
            if number < len(survival) and survival[number] > 0:
                stays, trips = survival[after : after + 1].sum(), law[number:after].sum()
            else:
                stays, trips = 0.0, 1.0
            for target, odds in [((after, "idle"), stays), (tripped, trips)]:
                if odds:
                    yield Rate(rate * float(odds / (stays + trips)), target, "arrival")
        if mode == "busy":
            yield Timer("service", self.service, (number - 1, "busy" if number > 1 else "idle"))
        elif self.vacation is not None:
            yield Timer("vacation", self.vacation, (number, "busy" if due else "idle"))

    def _serving(self, mode: str) -> bool:
        return mode == "busy"
