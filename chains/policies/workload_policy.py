"""A server that speeds up, after a setup, once its workload has passed a threshold (Lee and Kim)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from chains.distributions import Distribution
from chains.distributions.base import Phases
from chains.distributions.fields import positive_duration
from chains.parameters import NON_NEGATIVE, POSITIVE, Parameters
from chains.policies.fields import SETUP
from chains.policies.load import Load
from chains.policies.policy import ROUNDING, Policy, PolicyResult
from chains.policies.workload.cycle import BUSY_MODES, Cycle, Scaled, Workload, WorkloadShare
from chains.policies.workload.phases import FluidCycle
from chains.results.result import ONE, Points, measure
from mam.arrays import Floats
from mam.errors import InvalidModelError, LimitError
from mam.results import Diagnostics

_MAX_FLUID_PHASES = 250
_MAX_SETUP_PHASES = 120
_NO_SETUP = Phases(np.empty(0), np.empty((0, 0)), np.empty(0))


class WorkloadResult(PolicyResult):
    def __init__(self, model: Any, points: Points, load: Load, cycle: Cycle) -> None:
        super().__init__(model, points)
        self._load, self._cycle, self._unit = load, cycle, points.floats(model.service.mean)

    @property
    def _mode_times(self) -> dict[str, Floats]:
        busy = dict(zip(BUSY_MODES, self._cycle.times().T * self._unit, strict=True))
        return {"idle": self._points.floats(1 / self.model.arrival_rate), **busy}

    @property
    def _switches(self) -> Floats:
        return self._cycle.switches()

    @measure
    def workload(self) -> Workload:
        """The work in the system, averaged over time. `cdf(0)` is the share of idle time."""
        return Workload(self._cycle, self._unit, self._points.single)

    @measure
    def workload_by_mode(self) -> dict[str, WorkloadShare]:
        """`workload`, split by the busy modes."""
        return {mode: WorkloadShare(self.workload, mode, self.modes[mode]) for mode in BUSY_MODES}

    @measure
    def error(self) -> Floats:
        """The estimated relative error of `workload.mean`."""
        return ROUNDING + self._load.error + self._cycle.error()

    @measure
    def diagnostics(self) -> Diagnostics:
        """The method, the number of phases or of cells, the doublings or lattices, and the residual."""
        return self._cycle.diagnostics()


@dataclass(frozen=True, eq=False, repr=False)
class WorkloadPolicy(Policy[WorkloadResult]):
    """Each arrival brings the work `service`, which drains at rate 1. When the workload first exceeds
    `workload_threshold`, a setup starts while work goes on; after it the rate is `speed` until the system is empty.
    Emptying cancels the setup. Modes: idle, regular, setup, fast.
    """

    arrival_rate: float
    service: Distribution
    workload_threshold: float
    speed: float
    setup: Distribution | None = None

    _checks: ClassVar = {
        "arrival_rate": POSITIVE,
        "service": positive_duration,
        "workload_threshold": NON_NEGATIVE,
        "speed": POSITIVE,
        "setup": SETUP,
    }
    _modes = ("idle", *BUSY_MODES)

    def _headline(self) -> list[str]:
        return ["workload.mean", *(f"modes.{mode}" for mode in self._modes), "cycle_rate", "switch_rate"]

    def _array_fields(self) -> Iterable[str]:
        setup = _NO_SETUP if self.setup is None else self.setup._phases()
        return self._checks if setup and self._fluid_work(setup) else ()

    def _array_fields_of(self, part: Parameters) -> Iterable[str]:
        # The phases must be the same at every point.
        return {"mean"}.intersection(part._array_fields())

    @property
    def _default_tol(self) -> float:
        return 1e-9 if self.service._phases() else 1e-6

    def _load(self, points: Points) -> Load:
        demand = {"arrival_rate": self.arrival_rate, "service.mean": self.service.mean}
        return Load(points.size, demand, {"speed": self.speed}, self.service._mean_error)

    def _fluid_work(self, setup: Phases) -> Phases | None:
        work = self.service._phases()
        return work if work and (len(work.start) + 1) * (len(setup.start) + 1) <= _MAX_FLUID_PHASES else None

    def _scaled(self, points: Points, load: Load) -> Scaled:
        unit, setup, setup_rate = points.floats(self.service.mean), _NO_SETUP, points.floats(1.0)
        if self.setup is not None and np.any(self.setup.mean):
            phases = self.setup._phases()
            if phases is None:
                raise InvalidModelError(
                    f"setup must be phase-type for a WorkloadPolicy to be solved; got {self.setup!r:.80}. Use "
                    "Exponential, Erlang, HyperExponential or PhaseType, or fit one with chains.fit_moments. "
                    "chains.simulate takes any setup."
                )
            if len(phases.start) > _MAX_SETUP_PHASES:
                raise LimitError(f"setup has {len(phases.start):,} phases; the limit is {_MAX_SETUP_PHASES}.")
            setup, setup_rate = phases, unit / self.setup.mean
        threshold, speed = self.workload_threshold / unit, points.floats(self.speed)
        return Scaled(self.service, self.arrival_rate * unit, threshold, speed, load.slack, setup, setup_rate)

    def _fluid(self, scaled: Scaled) -> FluidCycle:
        work = self._fluid_work(scaled.setup)
        if work is None:
            raise InvalidModelError(
                f'"ctmc" needs a phase-type service, with (its phases + 1) x (those of setup + 1) at most '
                f'{_MAX_FLUID_PHASES}; got {self.service!r:.80}. "embedded" takes any service.'
            )
        return FluidCycle(scaled, work)

    def _solve(self, method: str, tol: float) -> WorkloadResult:
        if method == "truncated":
            raise InvalidModelError('a workload has no levels to truncate; use method="embedded" or "ctmc".')
        load = self._stable_load()
        scaled = self._scaled(ONE, load)
        if method == "ctmc" or (method == "auto" and self._fluid_work(scaled.setup)):
            return WorkloadResult(self, ONE, load, self._fluid(scaled))
        from chains.policies.workload.refinement import LatticeCycle

        return WorkloadResult(self, ONE, load, LatticeCycle(scaled, tol))

    def _solve_points(self, points: Points, tol: float) -> WorkloadResult:
        load = self._load(points)
        return WorkloadResult(self, points, load, self._fluid(self._scaled(points, load)))

    def _chain(self, kind: str) -> Any:
        scaled = self._scaled(ONE, self._load(ONE))
        if kind == "ctmc":
            return self._fluid(scaled).stages()
        from chains.policies.workload.view import lattice_chain

        return lattice_chain(scaled, self.service.mean)
