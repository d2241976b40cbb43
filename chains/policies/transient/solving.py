"""The choice of a method for each time, and the step to the steady state."""

import functools
import math
from typing import Any

import numpy as np

from chains.distributions.lattice import common_step
from chains.policies.transient import general, markovian
from chains.policies.transient.evolution import Evolution
from chains.policies.transient.phases import few_phases
from chains.policies.transient.result import TransientResult
from chains.policies.transient.states import Explorer, check_level
from chains.results.result import ONE
from chains.rules.events import Timer
from mam.arrays import EPS, Floats
from mam.checks import check_tol
from mam.errors import InvalidModelError, LimitError, MamError
from mam.finite.uniformization import check_times
from mam.results import Diagnostics, require_accuracy

MARKOVIAN_TOL, GENERAL_TOL, JUMPY_TOL = 1e-9, 1e-6, 1e-3
MAX_OUTPUT = 100_000_000
_FIRST_LOOK = 500  # Arrivals before the steady state is first looked for.
_FAR_LEVEL = 4000
_LOOKS = np.array([0.7071, 0.8660, 1.0])


def transient(model: Any, t: Any, start: Any, tol: float | None) -> TransientResult:
    check_tol(tol)
    times = _times(t)
    distinct, places = np.unique(times, return_inverse=True)
    solver = _Solver(model, start, tol)
    parts = solver.evolve(distinct)
    levels = max(part.table.shape[2] for part in parts)
    _check_output(times.size, levels)
    table = np.concatenate([np.pad(p.table, [(0, 0), (0, 0), (0, levels - p.table.shape[2])]) for p in parts])
    error = float(np.concatenate([part.errors for part in parts]).max())
    require_accuracy(error, solver.tol, "the probabilities are too rough in time, or the horizon too long, for better")
    diagnostics = Diagnostics(
        ", then ".join(dict.fromkeys(part.method for part in parts)),
        max(part.size for part in parts),
        sum(part.iterations for part in parts),
        float(np.abs(table.sum(axis=(1, 2)) - 1).max()),
    )
    table = table[places.ravel()].reshape(*times.shape, -1, levels)
    return TransientResult(model, times if times.ndim else float(times), table, error, diagnostics)


def _times(t: Any) -> Floats:
    if np.asarray(t, dtype=object).size == 0:
        raise InvalidModelError("t is empty; give at least one time.")
    if t is None or isinstance(t, bool | str):
        raise InvalidModelError(f"t must be a time or an array of times; got {t!r:.80}.")
    return check_times(t, "continuous").copy()


def _check_output(times: int, levels: int) -> None:
    if times * levels > MAX_OUTPUT:
        raise LimitError(f"{times:,} times by {levels:,} levels is over {MAX_OUTPUT:,} numbers; ask for fewer times.")


class _Solver:
    def __init__(self, model: Any, start: Any, tol: float | None) -> None:
        self._model, self._rate, explorer = model, float(model._offered_rate), Explorer(model)
        self._start = explorer.start(start)
        self._states_up_to = functools.partial(explorer.up_to, start=self._start)
        self._top = max(state[0] for state in self._start) + 16
        self._markovian = all(few_phases(time) for time in model._random_times)
        self.tol = tol or (MARKOVIAN_TOL if self._markovian else JUMPY_TOL if self._jumpy else GENERAL_TOL)

    @property
    def _jumpy(self) -> bool:
        """Whether a timer of many unrelated lengths runs at time 0, so that there are too many jumps to follow."""
        events = [event for state in self._start for event in self._model._rules(*state)]
        laws = [event.distribution._discrete() for event in events if isinstance(event, Timer)]
        return any(law and len(law.times) > 4 and not common_step(law.times, 1e-2) for law in laws)

    def evolve(self, times: Floats) -> list[Evolution]:
        """For ascending times."""
        parts, look = [], _FIRST_LOOK / self._rate
        # The distance from the steady state never grows, so once it is small no later time need be worked out.
        if times[-1] > 4 * look and self._steady is not None and not self._markovian:
            look = max(look, self._filling_time())
        while times[-1] > 4 * look and self._steady is not None:
            parts += self._directly(times[times <= look])
            times = times[times > look]
            if settled := self._settled(self._directly(look * _LOOKS)[0]):
                table, errors = (np.repeat(part, len(times), axis=0) for part in settled[:2])
                return [*parts, settled._replace(table=table, errors=errors)]
            # Uniformization costs in proportion to the time, but an inversion little more at a later one.
            look *= 2 if self._markovian else 4
        return parts + self._directly(times)

    def _filling_time(self) -> float:
        """How long the highest level that matters to the steady mean takes to drain. An earlier look is wasted."""
        slack, number = float(self._model._load(ONE).slack[0]), self._steady.number
        if slack <= 0 or getattr(self._model, "capacity", None) is not None:
            return 0.0
        levels = np.geomspace(16, _FAR_LEVEL, 25).round()
        matter = levels[levels * number.sf(levels) > self.tol / 16 * max(number.mean, 1)]
        return 1.5 * float(matter.max(initial=0.0)) / slack / self._rate

    def _backlog(self, time: float) -> int:
        """What an overloaded queue gathers by then, so that a horizon out of reach is refused at once."""
        if getattr(self._model, "capacity", None) is not None:
            return 0
        slack = float(self._model._load(ONE).slack[0])
        gathered = self._rate * time * max(slack / (slack - 1), 0.0) if slack <= EPS else 0.0
        return int(gathered + 12 * math.sqrt(self._rate * time) * (slack <= EPS))

    @functools.cached_property
    def _steady(self) -> Any:
        try:
            steady = self._model.solve()
            if self._markovian or self._model._load(ONE).slack[0] < 0.02:
                return steady
            # A heavy tail fills in too slowly to be seen settling within the limits of size.
            return steady if steady.number.sf(_FAR_LEVEL) * _FAR_LEVEL < self.tol else None
        except MamError:  # Without a steady state to go by, every time is worked out.
            return None

    def _settled(self, seen: Evolution) -> Evolution | None:
        """The last of the `seen` times as a stand-in for all later ones, if all of them are near the steady state."""
        steady, levels = self._steady, np.arange(seen.table.shape[2])
        numbers, modes = seen.table.sum(axis=1), [steady.modes[mode] for mode in self._model._modes]
        gaps = np.abs(numbers - steady.number.pmf(levels)).sum(axis=1) + steady.number.sf(levels[-1])
        gaps += np.abs(seen.table.sum(axis=2) - modes).sum(axis=1)
        gaps += np.abs(numbers @ levels - steady.number.mean) / np.maximum(numbers @ levels, 1.0)
        error = 2 * (gaps.max() + seen.errors.max() + steady.error)
        if not error <= self.tol:
            return None
        return seen._replace(table=seen.table[-1:], errors=np.array([error]), method="steady state")

    def _directly(self, times: Floats) -> list[Evolution]:
        parts: list[Evolution] = []
        at_start = times * self._rate < 1e-40
        if at_start.any():
            states = self._states_up_to(self._top)
            table = np.tile((states.start @ states.cells)[:-1].reshape(-1, self._top + 1), (at_start.sum(), 1, 1))
            parts.append(Evolution(table, np.full(len(table), EPS), "the start", states.size, 0))
        groups, times = [], times[~at_start]
        while times.size:
            first = 0 if self._markovian else int(np.searchsorted(times, times[-1] / 2, side="right"))
            groups.append(times[first:])
            times = times[:first]
        if groups:
            check_level(self._backlog(float(groups[0][-1])))
        for group in reversed(groups):
            self._top = max(self._top, self._backlog(float(group[-1])))
            _check_output(len(group), self._top)
            method = markovian if self._markovian else general
            parts.append(method.evolve(self._states_up_to, self._top, group, self._rate, self.tol))
            self._top = parts[-1].table.shape[2] - 1
        return parts
