"""Chains that rise by at most one level in a step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mam.arrays import Floats, Ints
from mam.errors import ConvergenceError
from mam.scalar import gm1_kernels as kernels
from mam.scalar.chain import Moves, ScalarChain, Visits, capped_steps
from mam.scalar.series import Series, check_batch, check_work, finite
from mam.scalar.series_kernels import widest

_LEAST_GAP = 1e-30
_MAX_ITERATIONS = 200
_FORGOTTEN = 42.0  # exp(-42) is below rounding
_LONGEST_SUM = 4e6


class Decay(NamedTuple):
    """R, 1 - R, and the factor by which 1 - R magnifies a relative error of the mean drift."""

    ratio: Floats
    gap: Floats
    sensitivity: Floats
    iterations: int


def decay_rate(thinned: Callable[[Floats], Series], surplus: Floats) -> Decay:
    """Solve R = sum of step[k] R ** k by Newton's method, for a step of mean 1 + `surplus`.

    `thinned(p)` is the law of a step whose units are each kept with probability p. At p = 1 - R it is 0 with
    probability R, and exceeds 1 by p * surplus on average. Neither form of the equation cancels near its own end.
    """
    gap = surplus / (1 + surplus)
    low, high = np.full_like(gap, _LEAST_GAP), np.ones_like(gap)
    for iteration in range(1, _MAX_ITERATIONS + 1):
        head, rest = thinned(gap).expand(2, 1)
        several, some, excess = rest[:, 0], head[:, 1] + rest[:, 0], rest[:, 0] + rest[:, 1]
        miss = np.log(np.where(surplus < 1, excess / (gap * surplus), gap / some))
        slope = several / np.where(surplus < 1, excess, some)
        low, high = np.where(miss < 0, gap, low), np.where(miss > 0, gap, high)
        change = np.clip(-miss / slope, -50, 50)
        newton = np.minimum(gap * np.exp(change), 1.0)
        if (np.abs(change) < 1e-8).all():
            # The error of Newton's last step is its square; R follows to first order, as it may be tiny.
            ratio = np.where(newton < 0.5, 1 - newton, head[:, 0] - head[:, 1] * change)
            return Decay(ratio, newton, 1 / slope, iteration)
        gap = np.where((newton >= low) & (newton <= high) | (np.abs(change) < 1e-8), newton, np.sqrt(low * high))
        if (high < 2 * _LEAST_GAP).any():
            break
    raise ConvergenceError(
        f"the decay rate of the levels is too close to 1 to be found (within {high.min():.0e}); lower the load."
    )


class SwitchingGM1(ScalarChain):
    """A step moves the level by 1 - k, but not below 0. In phase 0, k has the law `first`. The step from level
    `threshold` - 1 and all that follow, in phase 1, have the law `second`, until level 0.

    `second` is given as `decay_rate` takes it.
    """

    phases = 2
    method = "cut equations below the threshold, ladder heights and the decay rate above"

    def __init__(self, first: Series, threshold: Ints, second: Callable[[Floats], Series], surplus: Floats) -> None:
        self.first, self.threshold, self.second = first, threshold, second(np.ones_like(surplus))
        self._thinned, self._surplus = second, surplus
        self._solved: tuple[Decay, Floats, Floats] | None = None

    @property
    def boundary_levels(self) -> int:
        return int(self.threshold.max())

    @property
    def drift(self) -> Floats:
        return -self._surplus

    @property
    def decay(self) -> Decay:
        return self._second_phase()[0]

    @property
    def overshoot(self) -> Floats:
        """By how much the step that ends phase 1 would pass level 0, on average."""
        return self._second_phase()[2]

    @property
    def iterations(self) -> int:  # type: ignore[override]
        return self.decay.iterations

    def visits(self) -> Visits:
        length, rows = self.boundary_levels, len(self.threshold)
        check_batch(rows, length)
        tails = self.first.tails().head(length)
        check_work(length, widest(tails))
        below = np.zeros((rows, length))
        kernels.climb(self.first.head(length)[:, 0].copy(), tails, self.threshold, below)
        return finite(below), self.second_phase_visits(below[np.arange(rows), self.threshold - 1])

    def second_phase_visits(self, switches: Floats) -> Series:
        decay, sources, _ = self._second_phase()
        return finite(sources * switches[:, None]).decayed(decay.ratio, decay.gap)

    def first_phase(self, visits: Visits) -> tuple[Floats, Floats]:
        """The steps by `first` from each level, and the number of switches."""
        head = visits[0].head(self.boundary_levels)
        switches = head[np.arange(len(head)), self.threshold - 1]
        return np.where(np.arange(head.shape[1]) < self.threshold[:, None] - 1, head, 0.0), switches

    def _second_phase(self) -> tuple[Decay, Floats, Floats]:
        if self._solved is None:
            decay = decay_rate(self._thinned, self._surplus)
            extra = np.ceil(_FORGOTTEN / decay.gap)
            # Where the decay is slow, subtracting from the known totals loses little and saves a long sum.
            slow = (
                (self.threshold * decay.gap < 4)
                & (decay.gap < 0.1)
                & ((self.threshold <= 100) | (extra > _LONGEST_SUM))
            )
            far_enough = np.where(slow, 0, self.threshold + 1 + extra).astype(np.int64)
            length = max(self.boundary_levels + 1, int(far_enough.max()))
            check_batch(len(extra), length)
            head, rest = self.second.expand(length, 1)
            check_work(self.boundary_levels, min(widest(head), self.boundary_levels))
            sources, overshoot = np.zeros((len(extra), self.boundary_levels + 1)), np.empty(len(extra))
            kernels.ladder(head, rest, *decay[:2], self._surplus, self.threshold, far_enough, sources, overshoot)
            self._solved = decay, sources, overshoot
        return self._solved

    def residual(self, visits: Visits) -> Floats:
        # Every unit of a step in phase 1 either lowers the level or overshoots 0.
        _, switches = self.first_phase(visits)
        steps = visits[1].total() + switches
        imbalance = steps * self._surplus - switches * (self.threshold - 1 + self.overshoot)
        return np.asarray(np.abs(imbalance) / (1 + self._surplus) / (visits[0].total() + visits[1].total()))

    def _moves(self, top: int) -> Iterator[Moves]:
        levels, last = np.arange(top + 1), self.threshold[0] - 1
        for law, sources, phase, next_phase in [
            (self.first, levels[:last], 0, 0),
            (self.second, levels[last : last + 1], 0, 1),
            (self.second, levels[1:], 1, 1),
        ]:
            which, targets, probabilities = falls(law, sources, top)
            yield Moves(2 * sources[which] + phase, 2 * targets + next_phase * (targets > 0), probabilities)


def falls(law: Series, levels: Ints, top: int) -> tuple[Ints, Ints, Floats]:
    """Where a step leads from each of `levels`, as entries (place in `levels`, level, probability)."""
    which, steps, probabilities = capped_steps(law, levels + 1)
    return which, np.minimum(levels[which] + 1 - steps, top), probabilities


def passages(steps: Floats, law: Series) -> Floats:
    """How often steps from each level, by `law`, pass down from level n + 1 to level n."""
    result = np.empty_like(steps)
    kernels.correlate(steps, law.tails().head(steps.shape[1]), result)
    return result
