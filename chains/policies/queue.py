"""What the queue-length policies share: the routes to their solution, and the measures of the number present."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from chains.distributions import Distribution
from chains.policies.load import Load
from chains.policies.policy import ROUNDING, Policy, PolicyResult
from chains.policies.waiting.customer_time import CustomerTime
from chains.results.means import MeanOnly
from chains.results.result import ONE, Points, measure
from chains.rules.events import Rate, Timer
from mam.arrays import EPS, Floats
from mam.results import Diagnostics
from mam.scalar.chain import ScalarChain
from mam.scalar.series import BatchTooWideError, Series
from mam.scalar.truncation import Truncation

if TYPE_CHECKING:
    from chains.policies.transient.result import TransientResult


class QueueResult(PolicyResult):
    """A subclass gives weights, in any unit, for the number of customers as seen in four ways."""

    @property
    def _present(self) -> Series:
        raise NotImplementedError

    @property
    def _waiting(self) -> Series:
        raise NotImplementedError

    @property
    def _found(self) -> Series:
        return self._present

    @property
    def _left(self) -> Series:
        return self._found

    @measure
    def number(self) -> Series:
        """The number in the system, averaged over time."""
        return self._present

    @measure
    def number_waiting(self) -> Series:
        """The number in the system but not in service, averaged over time."""
        return self._waiting

    @measure
    def at_arrivals(self) -> Series:
        """The number that an arrival, or a batch, finds."""
        return self._found

    @measure
    def at_departures(self) -> Series:
        """The number that a departure leaves behind."""
        return self._left

    @measure
    def waiting_time(self) -> Any:
        """The time from a customer's arrival until its service starts."""
        return self._customer_time(self._waiting, served=False)

    @measure
    def sojourn_time(self) -> Any:
        """The time from a customer's arrival until it leaves."""
        return self._customer_time(self._present, served=True)

    def transient(self, t: Any, start: Any = None, *, tol: float | None = None) -> "TransientResult":
        """The model's `transient`, so that a metric may name it: "transient(10).number.mean"."""
        if not self._points.single:
            raise BatchTooWideError
        return self.model.transient(t, start, tol=tol)  # type: ignore[no-any-return]

    @property
    def _throughput(self) -> Floats:
        """Customers admitted per unit time."""
        return self._points.floats(self.model._offered_rate)

    def _customer_time(self, customers: Series, served: bool) -> Any:
        total, first_moment = customers.cut(0, 1).rest.T
        mean = first_moment / total / self._throughput  # Little's law
        if reason := self._lacks_time_law:
            return MeanOnly(mean, self._points.single, f"{reason} only the mean is known; chains.simulate gives more.")
        return CustomerTime(mean, self, served)

    @property
    def _lacks_time_law(self) -> str | None:
        """The feature, if any, that keeps the law of a wait from being worked out."""
        if getattr(self.model, "arrivals", None) is not None:
            return "with Markovian arrivals"
        return "under a workload rule" if getattr(getattr(self, "_chain", None), "first_jobs", None) else None


class EmbeddedResult(QueueResult):
    """Measures read off the visits of a scalar chain, which come from its recursions or from a truncation."""

    def __init__(self, model: Any, points: Points, load: Load, chain: Any, truncation: Truncation | None) -> None:
        super().__init__(model, points)
        self._load, self._chain, self._truncation = load, chain, truncation
        self._visits = (truncation or chain).visits()

    @property
    def _model_error(self) -> Floats | float:
        """What the policy's own recursions add to the error."""
        return 0.0

    @measure
    def error(self) -> Floats:
        """The estimated relative error of `number.mean`."""
        truncated = self._truncation.error + 64 * EPS / self._load.slack if self._truncation else 0.0
        return self._load.error + (ROUNDING + self._model_error + truncated)

    @measure
    def diagnostics(self) -> Diagnostics:
        """The method, the number of levels with rows of their own (or of states), iterations and residual."""
        if self._truncation:
            last = self._truncation.diagnostics
            return Diagnostics(f"truncated: {last.method}", last.size, self._truncation.solves, last.residual)
        residual = float(self._chain.residual(self._visits).max())
        chain = self._chain
        return Diagnostics(f"embedded: {chain.method}", chain.boundary_levels, chain.iterations, residual)


def walk_error(counts: Distribution, load: Floats, threshold: Floats) -> Floats:
    """The error that a walk below a threshold gathers. It is largest without drift, where every level counts."""
    return np.asarray(4 * counts._count_error * np.minimum(threshold, 50 / np.maximum(np.abs(1 - load), 1e-300)))


class QueuePolicy(Policy[QueueResult]):
    """A policy has two faces: its embedded chain, and its rule, state by state.

    The rule gives the CTMC, and the chains for a finite `capacity` or for Markovian `arrivals`.
    """

    _result: ClassVar[type[EmbeddedResult]]
    _switched: ClassVar[tuple[str, ...]]  # The modes that follow a trip of the threshold.

    def transient(self, t: Any, start: Any = None, *, tol: float | None = None) -> "TransientResult":
        """The queue at the time `t`, or at each of an array of times. The model need not be stable.

        `start` is a state such as (3, "busy"), or a dict from states to probabilities; by default the system is empty.
        Any time that runs in it starts afresh. `tol` bounds the result's `error`: by default 1e-9 for phase-type
        times, 1e-6 for others, and 1e-3 if a sample of unrounded times runs from time 0.
        """
        from chains.policies.transient.solving import transient

        return transient(self, t, start, tol)

    @abstractmethod
    def _embedded(self, points: Points, load: Load, tol: float) -> ScalarChain: ...

    @abstractmethod
    def _rules(self, number: int, mode: str, *rest: Any) -> Iterator[Rate | Timer]:
        """Events named "arrival" admit customers, "blocked" turn them away, and "service" or "fast_service" end."""

    @property
    def _start(self) -> tuple[Any, ...]:
        """The empty system."""
        return 0, "idle"

    @abstractmethod
    def _serving(self, mode: str) -> bool:
        """Whether a customer is in service."""

    @property
    @abstractmethod
    def _offered_rate(self) -> Any:
        """Customers per unit time, blocked ones included."""

    @property
    def _random_times(self) -> list[Distribution]:
        """Those of the model's distributions that take any time."""
        fields = (getattr(self, name) for name in self._checks)
        return [field for field in fields if isinstance(field, Distribution) and field.mean]

    @property
    def _needs_rules(self) -> bool:
        return getattr(self, "capacity", None) is not None or getattr(self, "arrivals", None) is not None

    def _array_fields(self) -> Iterable[str]:
        return () if self._needs_rules else self._checks.keys() - {"capacity", "arrivals"}

    def _headline(self) -> list[str]:
        blocking = [] if getattr(self, "capacity", None) is None else ["blocking_probability"]
        return ["number.mean", *(f"modes.{mode}" for mode in self._modes), "cycle_rate", "switch_rate", *blocking]

    def _solve(self, method: str, tol: float) -> QueueResult:
        if method == "ctmc" or self._needs_rules:
            from chains.policies.by_rules import solve_by_rules

            return solve_by_rules(self, method, tol)
        load = self._stable_load()
        chain = self._embedded(ONE, load, tol)
        return self._result(self, ONE, load, chain, Truncation(chain, tol) if method == "truncated" else None)

    def _solve_points(self, points: Points, tol: float) -> QueueResult:
        load = self._load(points)
        return self._result(self, points, load, self._embedded(points, load, tol), None)

    def _chain(self, kind: str) -> Any:
        if kind == "ctmc" or self._needs_rules:
            from chains.policies.by_rules import chain_by_rules

            return chain_by_rules(self, kind)
        from mam.scalar.views import view

        return view(self._embedded(ONE, self._load(ONE), self._default_tol))
