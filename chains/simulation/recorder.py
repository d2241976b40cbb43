"""Read the measures off a policy's path."""

from collections import defaultdict
from typing import Any

import numpy as np

from chains.simulation.draws import Generator
from chains.simulation.estimates import GROUPS, Estimate, by_group, ratio
from chains.simulation.kernels import IDLE, SETUP
from chains.simulation.systems import Path, System
from chains.simulation.tally import Tally
from mam.arrays import Bools, Floats, Ints


class _Spans:
    """Times from beginnings to ends that come in the same order, across stretches of the path."""

    def __init__(self, *open_since: float) -> None:
        self._open = np.array(open_since, dtype=float)

    def close(self, clock: Floats, beginning: Any, ending: Bools) -> Floats:
        """The lengths of those that end. `beginning` counts the spans that begin at each event."""
        beginnings, ends = np.append(self._open, np.repeat(clock, beginning)), clock[ending]
        self._open = beginnings[ends.size :] - clock[-1]
        return ends - beginnings[: ends.size]


class Recorder:
    """Sums and tallies by group of cycles. An event, and the step that leads up to it, share a group."""

    def __init__(self, system: System, generator: Generator) -> None:
        self._system, self._generator = system, generator
        self._sums: dict[str, Floats] = defaultdict(lambda: np.zeros(GROUPS))
        self._tallies: dict[str, Tally] = {}
        self._spans: dict[str, _Spans] = defaultdict(_Spans, idle_period=_Spans(0.0), cycle_length=_Spans(0.0))
        self._serves = np.isin(np.arange(4), system.serving)
        self._working = False

    def record(self, path: Path, groups: Ints) -> None:
        before, after = path.modes[:-1], path.modes[1:]
        empties = (after == IDLE) & (before != IDLE)
        for name, mode in self._system.modes.items():
            self._sums[name] += by_group(groups, path.steps * (before == mode))
        self._sums["time"] += by_group(groups, path.steps)
        self._sums["customers"] += by_group(groups, path.arriving)
        self._sums["cycles"] += by_group(groups[empties])
        self._sums["switches"] += by_group(groups[(after >= SETUP) & (before < SETUP)])
        # This clock stands still while the system is empty, so that a light load costs the waits no digits.
        busy_clock = np.cumsum(path.steps * (path.levels[:-1] > 0))
        self._record_periods(path, groups, empties, busy_clock)
        if self._system.drain is None:
            self._record_customers(path, groups, busy_clock)
        else:
            # The workload falls linearly, so its value at one uniform instant stands for the whole step.
            drained = self._system.drain[before] * path.steps * self._generator.random(before.size)
            self._tally("workload", False).add(groups, np.maximum(path.levels[:-1] - drained, 0.0), path.steps)

    def total(self, name: str) -> float:
        return float(self._sums[name].sum())

    @property
    def durations(self) -> Floats:
        return self._sums["time"]

    def measures(self, confidence: float) -> dict[str, Any]:
        def per(reward: str, length: str = "time") -> Estimate:
            return ratio(self._sums[reward], self._sums[length], confidence)

        measures: dict[str, Any] = {name: tally.distribution(confidence) for name, tally in self._tallies.items()}
        measures["modes"] = {name: per(name) for name in self._system.modes}
        measures.update(cycle_rate=per("cycles"), switch_rate=per("switches"))
        if self._system.drain is None:
            measures["blocking_probability"] = per("blocked", "customers")
        return measures

    def _record_periods(self, path: Path, groups: Ints, empties: Bools, busy_clock: Floats) -> None:
        # A busy period begins with the first service since the system was last empty.
        marks = np.flatnonzero(self._serves[path.modes[1:]] | empties)
        working = np.append(self._working, ~empties[marks])
        self._working = bool(working[-1])
        wakes = np.zeros_like(empties)
        wakes[marks] = working[1:] & ~working[:-1]
        clock = np.cumsum(path.steps)
        self._record_spans("busy_period", groups, busy_clock, wakes, empties)
        self._record_spans("idle_period", groups, clock, empties, wakes)
        self._record_spans("cycle_length", groups, clock, empties, empties)

    def _record_customers(self, path: Path, groups: Ints, busy_clock: Floats) -> None:
        before, after = path.levels[:-1], path.levels[1:]
        serving = self._serves[path.modes]
        arrives, departs = path.arriving > 0, after < before
        admitted = np.maximum(after - before, 0.0).astype(np.int64)
        self._tally("number", True).add(groups, before, path.steps)
        self._tally("number_waiting", True).add(groups, before - serving[:-1], path.steps)
        self._tally("at_arrivals", True).add(groups[arrives], before[arrives])
        self._tally("at_departures", True).add(groups[departs], after[departs])
        self._sums["blocked"] += by_group(groups, path.arriving - admitted)
        self._record_spans("waiting_time", groups, busy_clock, admitted, serving[1:] & (departs | ~serving[:-1]))
        self._record_spans("sojourn_time", groups, busy_clock, admitted, departs)

    def _record_spans(self, name: str, groups: Ints, clock: Floats, beginning: Any, ending: Bools) -> None:
        self._tally(name, False).add(groups[ending], self._spans[name].close(clock, beginning, ending))

    def _tally(self, name: str, whole: bool) -> Tally:
        if name not in self._tallies:
            self._tallies[name] = Tally(whole, self._generator)
        return self._tallies[name]
