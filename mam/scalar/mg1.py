"""Chains that fall by at most one level in a step."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mam.arrays import Floats, Ints
from mam.scalar.chain import Moves, ScalarChain, Visits, capped_steps
from mam.scalar.mg1_kernels import killed_visits
from mam.scalar.series import Series, check_batch, check_work, finite, unit
from mam.scalar.series_kernels import widest

_CHECKED_LEVELS = 64


def visits_until_zero(entry: Series, step: Series, slack: Floats) -> Series:
    """Visits to levels 1, 2, ... from the law `entry` until level 0, by Ramaswami's recursion."""
    return entry.tails().renewed(step.tails(), lambda length: step.head(length)[:, 0], slack)


def _imbalance(visits: Series, inflow: Series, length: int) -> Floats:
    return np.asarray(np.abs(visits.head(length) - inflow.head(length)).sum(axis=1) / visits.total())


@dataclass(frozen=True)
class ScalarMG1(ScalarChain):
    """From level 0 it goes to level k with probability boundary[k], and from any other it moves by k - 1 with
    probability step[k]. `slack` is 1 less the mean of `step`."""

    step: Series
    boundary: Series
    slack: Floats
    method = "Ramaswami recursion"

    @property
    def boundary_levels(self) -> int:
        return 1

    @property
    def drift(self) -> Floats:
        return -self.slack

    def visits(self) -> Visits:
        return (visits_until_zero(self.boundary, self.step, self.slack).preceded(1.0),)

    def residual(self, visits: Visits) -> Floats:
        return _imbalance(visits[0], self.boundary + visits[0].shifted(-1) * self.step, _CHECKED_LEVELS)

    def _moves(self, top: int) -> Iterator[Moves]:
        yield Moves(*capped_steps(self.boundary, np.array([top])))
        which, steps, probabilities = capped_steps(self.step, top - np.arange(top))
        yield Moves(which + 1, which + steps, probabilities)


@dataclass(frozen=True)
class SwitchingMG1(ScalarChain):
    """Phase 0 moves by `first` below `threshold`, where level 0 acts as level 1. From `threshold` or above it makes
    one move by `bridge`, into phase 1. That moves by `second`, whose mean is 1 - `slack`, until level 0."""

    first: Series
    threshold: Ints
    bridge: Series
    second: Series
    slack: Floats
    phases = 2
    method = "censoring below the threshold, Ramaswami recursion above"

    @property
    def boundary_levels(self) -> int:
        return int(self.threshold.max())

    @property
    def drift(self) -> Floats:
        return -self.slack

    def visits(self) -> Visits:
        length = self.boundary_levels
        check_batch(len(self.threshold), length)
        past_top, head = self.first.tails().head(length), self.first.head(length)
        check_work(8 * length, widest(head))
        below = np.zeros_like(head)
        below[:, 0] = 1.0
        killed_visits(head, head, past_top, head, self.threshold, below)
        crossing = (_as_from_level_1(finite(below)) * self.first).shifted(-self.threshold)
        entry = (crossing * self.bridge).shifted(self.threshold - 1)
        return (
            finite(below) + crossing.shifted(self.threshold),
            visits_until_zero(entry, self.second, self.slack).shifted(1),
        )

    def departures(self, visits: Visits) -> tuple[Series, Series]:
        """The moves by `first`, by their level less 1, and the moves by `bridge`, by their level less `threshold`."""
        head = visits[0].head(self.boundary_levels)
        below = np.where(np.arange(head.shape[1]) < self.threshold[:, None], head, 0.0)
        return _as_from_level_1(finite(below)), visits[0].shifted(-self.threshold)

    def residual(self, visits: Visits) -> Floats:
        below, crossing = self.departures(visits)
        bridged = (crossing * self.bridge).shifted(self.threshold - 1)
        inflow = below * self.first + bridged + visits[1].shifted(-1) * self.second
        return _imbalance(visits[0] + visits[1], inflow, self.boundary_levels + _CHECKED_LEVELS)

    def _moves(self, top: int) -> Iterator[Moves]:
        levels, threshold = np.arange(top + 1), self.threshold[0]
        for law, sources, phase, next_phase in [
            (self.first, levels[:threshold], 0, 0),
            (self.bridge, levels[threshold:], 0, 1),
            (self.second, levels[1:], 1, 1),
        ]:
            lowest = np.maximum(sources - 1, 0)
            which, steps, probabilities = capped_steps(law, top - lowest)
            targets = lowest[which] + steps
            yield Moves(2 * sources[which] + phase, 2 * targets + next_phase * (targets > 0), probabilities)


def _as_from_level_1(below: Series) -> Series:
    return unit(below.rows) + below.shifted(-1)
