"""A random time as `mam.regenerative` takes it."""

from functools import cached_property

import numpy as np

from chains.distributions.base import Distribution
from chains.distributions.transforms import count_transforms, transform_work
from mam.arrays import Floats, Ints
from mam.scalar.series import Series
from mam.transforms.line import Complexes, Line


class DistributionTimer:
    """A `mam.regenerative.timer.TransientTimer`."""

    def __init__(self, law: Distribution) -> None:
        self.law = law
        self.means: Floats = np.array(law.mean, dtype=float, ndmin=1)
        self.mean_error = law.mean_error

    @property
    def count_error(self) -> float:
        return self.law.count_error

    @property
    def scv(self) -> float:
        return self.law.scv

    @cached_property
    def atoms(self) -> tuple[Floats, Floats] | None:
        atoms = self.law.atoms()
        return None if atoms is None else (atoms.times * self.law.mean, atoms.weights)

    def counts(self, rates: Floats) -> Series:
        return self.law.counts(rates)

    def at(self, points: Ints) -> "DistributionTimer":
        """At some of its points."""
        if not np.ndim(self.law.mean):
            return self
        return DistributionTimer(self.law.replaced_unchecked({"mean": self.means[points]}))

    def count_transforms(self, rate: float, length: int, line: Line) -> tuple[Complexes, Complexes]:
        if not self.law.mean:
            at_once = np.eye(length, 1, dtype=complex).repeat(line.size, axis=1)
            return at_once, 0 * at_once
        return count_transforms(self.law, rate, length, line)

    def transform_work(self, length: int) -> float:
        return transform_work(self.law, length)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DistributionTimer) and self.law == other.law

    def __hash__(self) -> int:
        return hash(self.law)

    def __repr__(self) -> str:
        return repr(self.law)
