"""What the solvers need to know of a general timer."""

from collections.abc import Sequence
from typing import Protocol

from mam.arrays import Floats
from mam.lattices import common_step
from mam.scalar.series import Series
from mam.transforms.line import Complexes, Line


class GeneralTimer(Protocol):
    """A random time X. Its `repr` names it in messages. Timers that are equal share their counts."""

    def __hash__(self) -> int: ...

    @property
    def means(self) -> Floats:
        """E[X], for each point or one for all."""

    @property
    def mean_error(self) -> float:
        """The relative error of `means`."""

    def counts(self, rates: Floats) -> Series:
        """The law of the number of Poisson events during X, with a row for each point."""


class TransientTimer(GeneralTimer, Protocol):
    """What a transient needs besides, for one point."""

    @property
    def scv(self) -> float: ...

    @property
    def count_error(self) -> float:
        """The relative error of the counts and their transforms."""

    @property
    def atoms(self) -> tuple[Floats, Floats] | None:
        """The ascending values of X and their probabilities, if it has no density."""

    def count_transforms(self, rate: float, length: int, line: Line) -> tuple[Complexes, Complexes]:
        """E[exp(-s X); j events] and E[(1 - exp(-s X)) / s; j events], (length, points of the line)."""

    def transform_work(self, length: int) -> float:
        """Roughly how many multiplications those take for each point of the line."""


def ripple_periods(timers: Sequence[TransientTimer], horizon: float) -> list[float]:
    """The spacings at which sums of these times may still bunch, near a horizon."""
    means = [float(timer.means[0]) for timer in timers]
    periods = [mean for mean, timer in zip(means, timers, strict=True) if timer.scv * horizon < 3 * mean]
    steps = [common_step(timer.atoms[0], 1e-3 * mean) for mean, timer in zip(means, timers, strict=True) if timer.atoms]
    return [period for period in [*periods, *steps] if period > 0]
