"""The steady state of a Markov regenerative process, at all its points. Nothing is cut off.

If x is the stationary vector of the embedded chain, the share of time in each state is x Psi over its sum, and the
timer fires in each state at the rate x Omega over the same sum.
"""

import functools
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mam.arrays import Bools, Floats, Ints, filled
from mam.discrete import binomials
from mam.errors import InvalidModelError, LimitError, UnstablePointsError
from mam.regenerative.batches import check_room
from mam.regenerative.drift import Drifts, drifts_by_class
from mam.regenerative.gm1_tail import GM1Solution
from mam.regenerative.mg1_tail import MG1Solution
from mam.regenerative.process import FIRING, FIRINGS, NO_TIMER, SHARES, SUBORDINATED, TIMES, Process
from mam.regenerative.sequence_kernels import add_by_level
from mam.regenerative.sequences import BlockSequence, dot
from mam.regenerative.solution import FiniteSolution, Solution
from mam.regenerative.uniformization import Uniformization
from mam.results import LEAST_ERROR
from mam.scalar.series import Expansion, Series, blank

_BAND = 9.0  # The ratio between the largest and the least sensitivity.
_LONG_TAIL = 1e-30  # The chance that a timer outlasts the steps that are listed at first.
_LEAST_LEAN = 1e-13
_FEW_POINTS, _MOST_POINTS = 100, 1000


class UnstructuredError(LimitError):
    """The tail is neither M/G/1-type nor G/M/1-type. A truncation may still solve the process."""


class Reward(NamedTuple):
    """A sum of `weights`, (points, terms), times the FIRINGS, TIMES or STARTS of `states`.

    Each term counts at its level. One of the tail stands for one in each block. Its level moves up with the block,
    unless it is `pinned`.
    """

    states: Ints
    kinds: Ints
    weights: Floats
    levels: Ints
    pinned: Bools

    @property
    def is_flow(self) -> bool:
        """Whether it is anything but plain time."""
        return bool((self.kinds != TIMES).any() or (self.weights != 1).any())


def time_in(process: Process, weights: Floats | float = 1.0, shifts: Ints | int = 0) -> Reward:
    """The time in each state, by its level plus a shift."""
    states = np.arange(process.size)
    kinds = filled(process.size, TIMES, np.int64)
    weights = np.zeros((process.points, process.size)) + weights
    return Reward(states, kinds, weights, process.levels + shifts, np.zeros(process.size, bool))


def flow_of(process: Process, which: Bools, weights: Ints | Floats | float = 1.0, after: bool = False) -> Reward:
    """How often these transitions happen, by the level before or `after` them."""
    moves = process.transitions
    kinds = np.where(moves.kind == FIRING, FIRINGS, TIMES)
    levels = process.levels[moves.source] + moves.jump * after
    terms = moves.source, kinds, moves.values * weights, levels, process.is_restart & after
    return Reward._make(column[..., which] for column in terms)


def _stable_drifts(process: Process) -> list[Drifts]:
    assert process.tail is not None
    found = drifts_by_class(Uniformization(process.phase_process()))
    refusals = {
        point: drifts.at(point).refusal(f"from level {process.tail.base:,} on")
        for drifts in reversed(found)
        for point in drifts.climbs.nonzero()[0].tolist()
    }
    if refusals:
        raise refusals[0] if process.points == 1 else UnstablePointsError(refusals)
    if not all(drifts.fall.all() for drifts in found):
        raise UnstructuredError("the level stands still in some phases of the repeating levels.")
    return found


def alike_points(process: Process) -> list[Ints]:
    """The points in batches that are best solved together.

    A batch follows as many levels and steps as its heaviest load needs, so the points are sorted by their loads. Under
    a long-tailed timer that weighs so much that each band of loads is a batch.
    """
    points = process.points
    tail_timers = set(process.timer_of[process.boundary :].tolist()) - {NO_TIMER}
    if process.tail is None or points <= (_FEW_POINTS if tail_timers else _MOST_POINTS):
        return np.array_split(np.arange(points), -(-points // _MOST_POINTS))
    uniformization = Uniformization(process.with_descents().phase_process())
    sensitivity = np.ones(points)
    for drifts in drifts_by_class(uniformization):
        with np.errstate(divide="ignore", invalid="ignore"):
            sensitivity = np.fmax(sensitivity, np.where(drifts.climbs, np.inf, drifts.sensitivity))
    is_long = any(uniformization.weights(timer, 1)[2, -1].max() > _LONG_TAIL for timer in tail_timers)
    bands = np.floor(np.log(sensitivity) / np.log(_BAND)) if is_long else np.isinf(sensitivity)
    order = sensitivity.argsort(kind="stable")
    members = [order[bands[order] == band] for band in np.unique(bands)]
    return [np.sort(batch) for each in members for batch in np.array_split(each, -(-len(each) // _MOST_POINTS))]


def _solved_tail(process: Process) -> Solution:
    moves = process.transitions
    offsets = moves.offset[moves.source >= process.boundary]
    under_timer = offsets[moves.kind[moves.source >= process.boundary] == SUBORDINATED]
    if not (under_timer < 0).any():
        return MG1Solution(process)
    if (under_timer > 0).any() or offsets.max() > 1:
        raise UnstructuredError("the level can both rise and fall by any amount between two regenerations.")
    return GM1Solution(process)


class Stationary:
    """`shares` holds the FIRINGS, TIMES and STARTS per unit time, (points, 3, states). A phase sums all blocks."""

    def __init__(self, process: Process) -> None:
        check_room(process.points, len(process.transitions.source))
        self.process = process
        self._known_blocks: dict[bool, BlockSequence] = {}
        self._solution: Solution
        self._tail_error: Floats | float = 0.0
        if process.tail is None:
            self._solution = FiniteSolution(process)
        else:
            self._solve_with_tail(process.with_descents())
        # A batch is mostly asked for a quantile, whose search begins from the variance.
        in_tail = self._unscaled_blocks(0, 1 if process.points == 1 else 2).beyond(0, 0)[0]
        shares = np.concatenate([self._solution.boundary, in_tail], axis=2)
        self._time = shares[:, TIMES].sum(axis=1)[:, None, None]
        for point in (~(self._time > 0)).nonzero()[0]:
            state = process.name_of(int(shares[point, FIRINGS].argmax()))
            raise InvalidModelError(f"no time passes: from state {state} timers of length 0 fire for ever.")
        self.shares = np.ascontiguousarray(shares / self._time)
        self.diagnostics = self._solution.diagnostics

    def _solve_with_tail(self, process: Process) -> None:
        found = _stable_drifts(process)
        solution = self._solution = _solved_tail(process)
        # The mean is inversely proportional to the drift, whose error is that of its two parts, magnified.
        errors = [np.maximum(drifts.rounding, solution.rounding) * drifts.sensitivity for drifts in found]
        self._tail_error = 2 * functools.reduce(np.maximum, errors) + solution.tail_error

    def _unscaled_blocks(self, length: int, order: int) -> BlockSequence:
        length = max(length, 1)
        known = self._known_blocks.get(length == 1)
        if known is None or len(known.head) < length or len(known.rest) <= order:
            with np.errstate(over="ignore"):
                parts = self._solution.blocks(length, order)
            # The phases of descents are left out: no real time passes in them.
            known = BlockSequence(*(np.ascontiguousarray(part[..., : self.process.phases]) for part in parts))
            self._known_blocks[length == 1] = known
        return known

    def blocks(self, length: int, order: int) -> BlockSequence:
        """The shares of the first `length` blocks of the tail, each (points, 3, phases), and moments of the others."""
        known = self._unscaled_blocks(length, order)
        with np.errstate(over="ignore"):
            return BlockSequence(known.head[:length] / self._time, known.beyond(length, order) / self._time)

    @cached_property
    def error(self) -> Floats:
        """The relative error of the mean level. One in the boundary's drift tilts its levels, which moves the mean in
        proportion to their variance."""
        boundary = self.process.boundary
        levels = self.process.levels[:boundary]
        times = self.shares[:, TIMES, :boundary]
        middle = times @ levels / np.maximum(times.sum(axis=1), 1e-300)
        variance = ((levels - middle[:, None]) ** 2 * times).sum(axis=1)
        mean = self._level_moments(1)[:, 1]
        own = 32 * self._solution.rounding + self._solution.solver_error
        tilt = np.where((mean > 0) & (mean < np.inf), own * (1 + variance / np.maximum(mean, 1e-300)), 0.0)
        return np.asarray(LEAST_ERROR + tilt + self._tail_error + self._error_of_slow_phases(mean))

    def _level_moments(self, order: int) -> Floats:
        """Binomial ones, (points, order + 1)."""
        return self.series(time_in(self.process)).cut(0, order).rest

    def _error_of_slow_phases(self, mean: Floats) -> Floats | float:
        """Phases that are rarely left have a drift of their own. Where that is near 0, it magnifies rounding far more
        than the drift of all phases does. By how much is measured, on a process whose rates lean a little downward."""
        process, moves = self.process, self.process.transitions
        if process.phases < 2 or not process.has_rare_tail_moves:
            return 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = np.where((mean > 0) & (mean < np.inf), 2 * self._level_moments(2)[:, 2] / mean, 0.0)
        suspect = spread * self._solution.rounding > LEAST_ERROR / 10 + self._tail_error
        if not suspect.any():
            return 0.0
        lean = np.clip(1e-3 / np.maximum(spread, 1.0), _LEAST_LEAN, None)
        values = moves.values * (1 - lean[:, None] * np.sign(moves.jump) * (moves.kind != FIRING))
        leaning = Stationary(replace(process, transitions=moves._replace(values=values)))._level_moments(1)[:, 1]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(suspect, 4 * self._solution.rounding * np.abs(leaning / mean - 1) / lean, 0.0)

    def values(self, reward: Reward) -> Floats:
        """What each term earns per unit time, (points, terms)."""
        return np.asarray(self.shares[:, reward.kinds, reward.states] * reward.weights)

    def series(self, reward: Reward) -> Series:
        """What the reward earns at each level. A term of the tail counts one width higher in each block."""
        process, points = self.process, self.process.points
        is_moving = (reward.states >= process.boundary) & ~reward.pinned
        fixed = _terms(reward, ~is_moving, 0, process.size)
        moving = _terms(reward, is_moving, process.boundary, process.phases)

        def expand(length: int, order: int) -> Expansion:
            check_room(points, length)
            result = blank(points, length, order)
            add_by_level(self.shares.reshape(1, points, -1), *fixed, 1, *result)
            columns, weights, levels = moving
            if process.tail is not None and len(levels):
                width = process.tail.width
                count = max(-((int(levels.min()) - length) // width), 0)
                listed, moments = self.blocks(count, order)
                shape = points, len(SHARES) * process.phases
                add_by_level(listed.reshape(len(listed), *shape), *moving, width, *result)
                if width > 1:
                    moments = dot(_stretching(width, order), moments.reshape(order + 1, -1))
                add_by_level(moments.reshape(order + 1, *shape), columns, weights, levels + count * width, 0, *result)
            return result

        return Series(points, expand)


def _terms(reward: Reward, which: Bools, first: int, states: int) -> tuple[Ints, Floats, Ints]:
    """For `add_by_level`, from the shares of so many states from the `first` on."""
    places = which.nonzero()[0]
    columns = reward.kinds[places] * states + (reward.states[places] - first)
    return columns, np.ascontiguousarray(reward.weights[:, places], dtype=float), reward.levels[places]


def _stretching(width: int, order: int) -> Floats:
    """The matrix that turns the binomial moments of j into those of `width` times j."""
    step = np.array([each[0] for each in binomials(np.array([float(width)]), order)])
    step[0] = 0.0
    columns = [np.eye(order + 1)[0]]
    for _ in range(order):
        columns.append(np.convolve(columns[-1], step)[: order + 1])
    return np.array(columns).T
