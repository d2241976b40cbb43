"""The listed steps under a timer, with their weights as the scalars of a passage's equations."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mam.arrays import Floats
from mam.regenerative.timer import TransientTimer
from mam.regenerative.weights import FIRES, LASTS, LEFTMOST, Weights
from mam.transforms.line import Complexes, DivergesError, Line

SCALARS_PER_STEP = 3

_LIGHT = 1e-17


def _times(moments: Floats, shift: float) -> Floats:
    """From the sums of w[j] C(j, r), those of w[j] (j + shift) C(j, r), for one order less."""
    orders = np.arange(len(moments) - 1)
    return np.asarray((orders + 1) * moments[1:] + (orders + shift) * moments[:-1])


@dataclass(frozen=True, eq=False)
class Steps:
    """The first `length` steps under a timer, at the rate q.

    They are `whole` if later ones add nothing new: either nothing is left by then, or all that follow are `lumped` with
    the last. The timer is `outlasting` if nothing need end it early. `unsettled` is the probability that the chain is
    still on the move after the last step, and `heights` the largest that it is then so many blocks up in a tail.
    """

    timer: TransientTimer
    rate: float
    length: int
    whole: bool
    lumped: bool
    outlasting: bool
    unsettled: float
    heights: Floats

    @property
    def scalars(self) -> int:
        """For each step FIRES, q LASTS and s LASTS; then the last q LASTS again, which is the weight of an overrun."""
        return SCALARS_PER_STEP * self.length + 1

    @cached_property
    def _weights(self) -> Weights:
        return Weights(self.timer, self.rate)

    @property
    def _beyond(self) -> Floats:
        return self._weights.beyond(2 * self.length + 1)

    @property
    def overrun(self) -> float:
        """The chance that a period is still unsettled when it outruns the listed steps."""
        return self.unsettled and self.unsettled * float(self._beyond[self.length - 1])

    @property
    def past_the_list(self) -> float:
        """The chance of more steps than are listed, if they add anything and the tail is light; else 1."""
        light = self._beyond[2 * self.length] <= _LIGHT * self._beyond[self.length - 1]
        return 0.0 if self.whole else float(self._beyond[self.length - 1]) if light else 1.0

    @cached_property
    def _depth(self) -> int:
        """The step from which LASTS is found backward."""
        return next((k for k in (self.length * 3 // 2, 2 * self.length) if self._is_light(k)), self.length)

    def _is_light(self, step: int) -> bool:
        return bool(0 < self._beyond[self.length - 1] * _LIGHT > self._beyond[step - 1])

    @property
    def work(self) -> float:
        return 2 * self.timer.transform_work(self.length)

    def on(self, line: Line) -> Complexes:
        """The scalars, (scalars, points)."""
        if line.damping <= LEFTMOST * self.rate:
            raise DivergesError
        table = self._weights.listed(line, self.length, self.lumped, self._depth if line.step else 0)
        lasts = table[:, LASTS]
        return np.vstack([table[:, FIRES], self.rate * lasts, line.points * lasts, self.rate * lasts[-1:]])

    def finite_order(self, order: int) -> int:
        """The highest, up to this one, in which the periods have finite moments."""
        if not self.outlasting:
            return order
        return int(np.isfinite(self._weights.counts.cut(0, max(order, 1)).rest[0, 1 : order + 1]).sum())

    def series(self, order: int, unit: float) -> Floats:
        """The scalars in powers of -s unit, (scalars, order + 1). Nothing is given up or overruns."""
        length = self.length
        single = self._weights.series(length, order, unit)[0]
        coefficients = np.vstack([single[:, FIRES], self.rate * single[:, LASTS], np.zeros((length + 1, order + 1))])
        for a in range(order + 1 if self.outlasting else 0):
            moments = self._weights.counts.cut(length + a, max(order, 1)).rest[0] * (self.rate * unit) ** -a
            self._add_later_steps(coefficients[:length, a], moments, a, 0 if self.whole else order - a)
        return coefficients

    def _add_later_steps(self, firing: Floats, moments: Floats, a: int, degree: int) -> None:
        """What a step k past the list adds to the series of the passage is a polynomial in k of this degree. So the sum
        over all of them is one over a few listed steps, with the weights of Lagrange's extrapolation."""
        for factor in range(1, a + 1):
            moments = _times(moments, self.length + factor) / factor
        distances = 1 + math.floor(self.length / 2 / max(degree, 1)) * np.arange(degree + 1)
        for distance in distances.tolist():
            weighted = moments
            for other in distances[distances != distance].tolist():
                weighted = _times(weighted, other) / (other - distance)
            firing[-distance] += weighted[0]
