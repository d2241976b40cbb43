"""The passage of a Markov regenerative process, with each timer followed for as many steps as a question needs."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from mam.arrays import EPS, Floats, Ints
from mam.errors import ConvergenceError, LimitError
from mam.finite.passage_equations import UNDER_WAY, ChainPassage
from mam.linalg.sparse import from_entries
from mam.refinement import Estimate, Refinement, how_far
from mam.regenerative.drift import Drift, drifts
from mam.regenerative.passage.atoms import atomic_route, atoms_of
from mam.regenerative.passage.equations import RenewalEquations
from mam.regenerative.passage.periods import Periods, Route, Start
from mam.regenerative.process import NO_TIMER, REGENERATING, SUBORDINATED, Process, Transitions
from mam.regenerative.timer import TransientTimer, ripple_periods
from mam.regenerative.uniformization import Uniformization
from mam.transforms.atoms import NO_ATOMS, Atoms
from mam.transforms.line import Complexes, DivergesError, Line
from mam.transforms.passage import (
    ESCAPE,
    GOAL,
    NEVER,
    OVERRUN,
    Equations,
    Passage,
    allowed_in,
    by_end,
    chance_by,
    relative_change,
    sufficient,
)

_NEGLIGIBLE = 1e-18
_AIM = 1e-13  # The relative error of a chance or a moment at which no more steps are listed.


def passage_of(process: Process, timers: Sequence[TransientTimer], ends: Ints, start: Start, tol: float) -> Passage:
    """`ends` gives each state's end, or UNDER_WAY. The level of a tail must not fall under a timer."""
    if timers or process.tail is not None:
        return RegenerativePassage(Route.of(process, list(timers), ends, start), tol)
    moves = process.changes
    rates = from_entries(moves.source, moves.target, moves.values[0], process.size)
    weights = np.bincount(start.states, start.weights, process.size).astype(float)
    return ChainPassage(rates, ends, weights, "continuous", tol)


class _Stage:
    """The `Equations` with some number of steps."""

    def __init__(self, route: Route, number: int, sensitivity: float) -> None:
        self._route = route
        self._number = number
        self._overrun_counts = True
        self.renewal = RenewalEquations(Periods(route, number))
        self.steps = self.renewal.periods.steps
        each = EPS + max((steps.timer.count_error / 8 for steps in self.steps), default=0.0)
        self.rounding = each * (64 + self.renewal.periods.inner + self.renewal.highest + sensitivity)

    @property
    def work(self) -> float:
        return self.renewal.work

    def transform(self, line: Line, ends: tuple[int, ...], turn: float = 0.0) -> Complexes:
        if line.damping < 0 and self.is_heavy:  # No line further left would show such a tail better.
            raise DivergesError
        return self.renewal.transform(line, tuple(end for end in ends if end != OVERRUN or self._overrun_counts))

    @property
    def is_heavy(self) -> bool:
        return any(steps.past_the_list == 1 for steps in self.steps)

    def never_after_overrun(self) -> "_Stage":
        other = copy.copy(self)
        other._overrun_counts = False
        return other

    @cached_property
    def _atomic(self) -> RenewalEquations | None:
        route = atomic_route(self._route)
        return None if route is None else RenewalEquations(Periods(route, self._number, atomic=True))

    @cached_property
    def fixed_times(self) -> Literal["none", "some", "all"]:
        if self._atomic is None:
            return "none"
        route, process = self._route, self._route.process
        moves = process.changes.taken(
            route.on_the_way[process.changes.source] & (route.ends[process.changes.target] != NEVER)
        )
        preempted = ((moves.kind == REGENERATING) & (process.timer_of[moves.source] != NO_TIMER)).any()
        return "some" if preempted or (route.on_the_way != self._atomic.periods.route.on_the_way).any() else "all"

    def atoms(self, reach: float, least: float) -> Atoms:
        if self._atomic is None:
            return NO_ATOMS
        atoms = atoms_of(self._atomic, reach, least)
        return atoms._replace(complete=atoms.complete and self.fixed_times == "all")

    def ripples(self, horizon: float) -> list[float]:
        return ripple_periods([steps.timer for steps in self.steps if steps.timer.means[0]], horizon)


class RegenerativePassage:
    """A `Passage`."""

    def __init__(self, route: Route, tol: float) -> None:
        self._route = route
        self._tol = tol
        self._stage = functools.cache(lambda number: _Stage(route, number, self._sensitivity))
        self.at_once = float(route.start.weights[route.ends[route.start.states] == GOAL].sum())
        self.chance_error = 0.0
        means = [float(timer.means[0]) for timer in route.timers]
        fastest = max([float(route.process.leaving.max()), *(1 / mean for mean in means if mean)])
        self.typical = 1 / (fastest or 1.0)

    @cached_property
    def _drifts(self) -> list[Drift]:
        """Of the closed classes of the tail's phases. An end is made to fall, as a descent does."""
        process = self._route.process
        if process.tail is None:
            return []
        stopped = ~self._route.on_the_way
        ended = process.boundary + np.flatnonzero(stopped[process.boundary :])
        each = np.ones_like(ended)
        falls = Transitions(ended, ended, REGENERATING * each, -each, -each, each[None] / self.typical)
        moves = process.transitions.taken(~stopped[process.transitions.source]).joined(falls)
        timers = np.where(stopped, -1, process.timer_of)
        return drifts(
            Uniformization(dataclasses.replace(process, transitions=moves, timer_of=timers).phase_process()), 0
        )

    @property
    def _climbs(self) -> bool:
        """Whether the level may stay in the tail for good."""
        return any(not drift.fall or drift.rise > drift.fall * (1 + 2 * drift.rounding) for drift in self._drifts)

    @property
    def _sensitivity(self) -> float:
        """Without drift, rounding is rather magnified by the root of the horizon, which the inversion sees itself."""
        gaps = [(abs(drift.fall - drift.rise), drift.rise + drift.fall, drift.rounding) for drift in self._drifts]
        return max((total / gap for gap, total, rounding in gaps if gap > 4 * rounding * total), default=0.0)

    def _settled(
        self, answer: Callable[[RenewalEquations], tuple[Floats, float]], subject: str, first: int = 0
    ) -> tuple[Floats, float]:
        """An answer that more steps do not change, once periods that outrun the steps are too rare to matter."""

        @functools.cache
        def of(number: int) -> tuple[Floats, float]:
            try:
                return answer(self._stage(number).renewal)
            except DivergesError:  # The extrapolation to late steps is still too wild.
                return np.full(1, math.nan), math.inf

        def estimate(numbers: Sequence[int]) -> Estimate:
            stage = self._stage(numbers[-1])
            if all(steps.whole for steps in stage.steps):
                return Estimate(0.0, 0.0)
            values, visits = of(numbers[-1])
            if max(steps.past_the_list for steps in stage.steps) * visits < _NEGLIGIBLE / 100.0 ** len(values):
                return Estimate(0.0, 0.0)
            if len(numbers) < 2 or math.inf in (visits, of(numbers[-2])[1]):
                return Estimate(math.inf, 0.0)
            overrun = max(steps.overrun for steps in self._stage(numbers[-2]).steps)
            error = max(relative_change(of(numbers[-2])[0], values), overrun * visits * (1 + self._sensitivity))
            return Estimate(error, max(_AIM, min(100 * stage.rounding, self._tol / 100)))

        def longer(number: int) -> int:
            self._stage(number + 1)
            return number + 1

        def at_limit(error: float, limit: LimitError) -> float:
            if not error <= self._tol:
                raise ConvergenceError(f"{subject} {how_far(error)}, and {limit}") from None
            return error

        refinement = Refinement(first, longer, kept=2)
        error = refinement.settle(estimate, at_limit) + self._stage(refinement.finest).rounding
        if error > self._tol:
            raise ConvergenceError(f"{subject} {how_far(error)}: rounding allows no better for these parameters.")
        return of(refinement.finest)[0], error

    @cached_property
    def _possible(self) -> set[int]:
        """The ends that can be reached."""
        return {*self._route.ends[self._route.reached].tolist(), *[NEVER] * self._climbs} - {UNDER_WAY}

    @cached_property
    def chances(self) -> Floats:
        route = self._route
        start_ends = route.ends[route.start.states]
        if self._possible == {GOAL}:
            return by_end(route.start.weights[start_ends != GOAL].sum())

        def answer(equations: RenewalEquations) -> tuple[Floats, float]:
            return equations.chances(self._climbs, self.typical, self._tol / 10)

        chances, error = self._settled(answer, "the chance of getting there")
        never = chances[NEVER] if NEVER in self._possible else 0.0
        self.chance_error = error * (chances[NEVER] + self._climbs * min(chances[GOAL], 1.0))
        return np.append(chances[:NEVER], never)

    @cached_property
    def _blocked(self) -> "RegenerativePassage | None":
        """Without the escapes under a timer that could outlast them, which would keep its steps from ever settling.

        The moments of larger truncations tend to the same limit either way.
        """
        route, moves = self._route, self._route.process.transitions
        outlasting = np.isin(route.process.timer_of[moves.source], list(route.outlasting))
        leaks = outlasting & (moves.kind == SUBORDINATED) & (route.ends[moves.target] == ESCAPE)
        if not leaks.any():
            return None
        blocked = dataclasses.replace(
            route, process=dataclasses.replace(route.process, transitions=moves.taken(~leaks))
        )
        return RegenerativePassage(blocked, self._tol) if (blocked.pruned().ends == route.ends).all() else None

    def moments(self, order: int, unit: float) -> Floats:
        if self._blocked is not None:
            return self._blocked.moments(order, unit)
        moments = np.append(1.0, np.full(order, math.inf))
        if NEVER in self._possible or any(drift.climbs for drift in self._drifts):
            return moments
        finite = min((steps.finite_order(order) for steps in self._stage(0).steps), default=order)
        if finite:
            first = next(
                n for n in itertools.count() if all(s.whole or s.length > 4 * finite for s in self._stage(n).steps)
            )

            def answer(equations: RenewalEquations) -> tuple[Floats, float]:
                return equations.moments(finite, unit, self._tol / 10)

            moments[1 : finite + 1] = self._settled(answer, f"the moment of order {finite}", first)[0][1:]
        return moments

    def within(self, horizon: float, aim: float) -> tuple[Equations, float]:
        @functools.cache
        def stage(number: int) -> tuple[Equations, float]:
            equations = self._stage(number)
            if all(steps.whole for steps in equations.steps):
                return equations, 0.0
            overrun = functools.cache(lambda line: equations.transform(line, (OVERRUN,)))
            allowed = allowed_in(equations, aim, self._tol)
            bound = chance_by(horizon, overrun, allowed)
            if bound <= allowed or not equations.is_heavy:
                return equations, bound
            # A heavy tail overruns often, but leaves so many behind that the goal is not reached in time.
            in_time = chance_by(horizon, lambda line: overrun(line) * equations.renewal.after_overrun(line), allowed)
            return (equations.never_after_overrun(), in_time) if in_time < bound / 2 else (equations, bound)

        number, error = sufficient(stage, horizon, self.chances, aim, self._tol)
        return stage(number)[0], error
