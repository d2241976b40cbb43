"""The time of all customers, where some start in an absorbing process and the others find what a balance gives."""

from typing import NamedTuple, Protocol

import numpy as np

from mam.arrays import Floats
from mam.regenerative.absorbing.atoms import atoms_of
from mam.regenerative.absorbing.balance import Balance
from mam.regenerative.absorbing.time import AbsorptionTime
from mam.transforms.line import Complexes, Line


class Far(Protocol):
    """The transform of a time that runs down, by sector: (sectors, points) or (sectors, orders)."""

    def on_line(self, line: Line) -> Complexes: ...
    def at_zero(self, order: int, unit: float) -> Floats: ...
    def work(self, damping: float) -> float: ...


class AcrossCut(NamedTuple):
    """The `strides` have a group for each sector of the `balance`, of the times that enter it less those that leave;
    and then one for each number of times that may be added."""

    balance: Balance
    strides: AbsorptionTime

    def on_line(self, line: Line) -> Complexes:
        entering, added = np.split(self.strides.on_line(line, survival=True), [len(self.balance.parts)])
        return self.balance.on_line(line, added, entering)

    def at_zero(self, order: int, unit: float) -> Floats:
        entering, added = np.split(unit * self.strides.at_zero(order + 1, unit)[:, 1:], [len(self.balance.parts)])
        return self.balance.at_zero(added, entering, unit)

    def work(self, damping: float) -> float:
        return self.strides.work(damping)


class BalancedTime:
    """Group 0 of the `time` is for those who start in it. Group 1 + a follows the time in sector a of `far`."""

    def __init__(self, time: AbsorptionTime, far: Far | None = None) -> None:
        self.time = time
        self.far = far

    def doubt_within(self, horizon: float) -> float:
        return 0.0

    def doubt_of_moment(self, order: int) -> float:
        return 0.0

    def on_line(self, line: Line) -> Complexes:
        values = self.time.on_line(line)
        if self.far is None:
            return np.asarray(values[0])
        return np.asarray(values[0] + (self.far.on_line(line) * values[1:]).sum(axis=0))

    def _far_series(self, following: Floats, unit: float) -> Floats:
        orders = following.shape[1]
        if self.far is None:
            return np.zeros(orders)
        pairs = zip(self.far.at_zero(orders - 1, unit), following, strict=True)
        return np.asarray(sum(np.convolve(*pair)[:orders] for pair in pairs if pair[1][0]))

    def at_zero(self, order: int, unit: float) -> Floats:
        series = self.time.at_zero(order, unit)
        return np.asarray(series[0] + self._far_series(series[1:], unit))

    def spreads(self, unit: float) -> Floats:
        time = self.time
        following = time.at_zero(2, unit)[1:]
        later_mean = later_variance = 0.0
        if len(following) == 1 and self.far:
            # The two parts are independent, so the second need not be squared.
            later = AbsorptionTime(time.process, time.starts.taken(time.groups == 1), 1e-300)
            following[0, 1:] = 0.0
            _, later_mean, later_variance = later.spread(unit)
        weight, first, half_second = self._far_series(following, unit)
        mean = first / (weight or 1.0)
        variance = 2 * half_second / (weight or 1.0) - mean**2
        far = [weight, mean + later_mean, variance + later_variance, mean**2]
        return np.array([[*time.spread(unit, groups=1), 0.0], far])

    def atoms(self) -> tuple[Floats, Floats]:
        return atoms_of(self.time.process, self.time.periods, self.time.starts.taken(self.time.groups == 0))

    def work(self, damping: float) -> float:
        return self.time.work(damping) + (self.far.work(damping) if self.far else 0.0)
