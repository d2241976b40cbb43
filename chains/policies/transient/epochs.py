"""The paths on which timers end at fixed times. They make the probabilities jump, so they are followed exactly."""

import heapq
import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse

from chains.policies.transient.renewal import Running
from chains.policies.transient.states import States
from mam.arrays import EPS, Floats

TIE = 1e-11  # A timer that ends this near a time, relatively, has ended by then.
_MAX_PENDING = 4000
_MAX_EPOCHS = 50_000
_MAX_ENTRIES = 20_000_000
_LEAST_MASS = 1e-13


class Epochs:
    """`known` is the probability of each state at each of the ascending `times`, on those paths for as long as only
    timers with atoms have run. Where another timer or none takes over, or the paths grow too many, they are handed
    on: `sources[i]` enters its states afresh at the time `delays[i]`.
    """

    def __init__(self, states: States, times: Floats) -> None:
        self._times, self._reached = times, times * (1 + TIE)
        self.known, self.error = np.zeros((len(times), states.size)), 0.0
        self.largest_jump = 0.0  # Of those that are left in the paths handed on.
        self._order = itertools.count()
        self._pending: list[tuple[float, int, Floats]] = [(0.0, next(self._order), states.start.copy())]
        timers = [Running.of(states, clock) for clock in states.clocks if clock.time._discrete() is not None]
        timers = [timer._replace(step=timer.step.T.tocsr(), firing=timer.firing.T.tocsr()) for timer in timers]
        delays, sources, given_up = [], [], 0
        for followed in itertools.count():
            if not self._pending:
                break
            now, entered = self._next()
            self.known[self._reached >= now, -1] += entered[-1]
            entered[-1] = 0.0
            for timer in timers:
                mass = entered[timer.members].sum()
                room = min(_MAX_PENDING, _MAX_ENTRIES // states.size) - len(self._pending) - given_up
                if mass > _LEAST_MASS and followed < _MAX_EPOCHS and len(timer.time._atoms(times).times) <= room:
                    started = np.zeros(states.size)
                    started[timer.members], entered[timer.members] = entered[timer.members], 0.0
                    self._follow(timer, now, started)
                else:
                    given_up += bool(mass)
                    self.largest_jump = max(self.largest_jump, mass * timer.time._atoms(times).weights.max())
            if entered.any():
                delays.append(now)
                sources.append(scipy.sparse.csr_array(entered[None]))
        self.delays = np.array(delays)
        self.sources: Any = scipy.sparse.vstack(sources, "csr") if sources else None

    def _next(self) -> tuple[float, Floats]:
        now, _, entered = heapq.heappop(self._pending)
        while self._pending and self._pending[0][0] <= now * (1 + TIE / 100):
            entered = entered + heapq.heappop(self._pending)[2]
        return now, entered

    def _follow(self, timer: Running, now: float, started: Floats) -> None:
        lengths, weights = timer.time._atoms(self._times)
        lengths = lengths * timer.time.mean
        ticks = [started]
        for _ in range(timer.ticks(np.minimum(lengths[-1:], self._reached[-1] - now)).size):
            ticks.append(timer.step @ ticks[-1])

        def after(spans: Floats) -> Floats:
            chances = timer.ticks(spans)
            return chances @ ticks[: chances.shape[1]]

        during = slice(*np.searchsorted(self._reached, [now, now + lengths[-1]]))
        ended = np.searchsorted(now + lengths, self._reached[during], side="right")
        running = np.append(np.cumsum(weights[::-1])[::-1], 0.0)[ended]
        self.known[during] += running[:, None] * after(self._times[during] - now)
        self.error += 8 * EPS * started.sum()
        in_time = now + lengths <= self._reached[-1]
        following = (timer.firing @ (weights[in_time, None] * after(lengths[in_time])).T).T
        if len(lengths) == len(following) == 1 and not self._pending and np.abs(following - started).sum() < 4 * EPS:
            # Each period now repeats the last, so those before the next time can be skipped.
            periods = (self._reached[during.stop] - now) / lengths[0]
            lengths = lengths * max(math.floor(periods) - 1, 1)
        for length, entered in zip(lengths[in_time].tolist(), following, strict=True):
            heapq.heappush(self._pending, (now + length, next(self._order), entered))
