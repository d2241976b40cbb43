"""What the five policies share: a load, modes, and the measures of a cycle."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, TypeVar

from chains.policies.load import Load
from chains.results.model import Model
from chains.results.result import ONE, Points, Result, cached, measure
from mam.arrays import Floats
from mam.errors import UnstableError

ROUNDING = 1e-12  # The least error that a result claims.


class PolicyResult(Result):
    """A cycle runs from one emptying of the system to the next. A subclass says what an average cycle holds."""

    @property
    def _mode_times(self) -> dict[str, Floats]:
        """The time in each mode."""
        raise NotImplementedError

    @property
    def _switches(self) -> Floats:
        """How often the threshold is tripped."""
        raise NotImplementedError

    @cached
    def _times(self) -> dict[str, Floats]:
        return self._mode_times

    @cached
    def _cycle_time(self) -> Any:
        return sum(self._times.values())

    @measure
    def modes(self) -> Any:
        """The share of time in each mode."""
        return {mode: time / self._cycle_time for mode, time in self._times.items()}

    @measure
    def cycle_rate(self) -> Any:
        """How often the system empties, per unit time."""
        return 1 / self._cycle_time

    @measure
    def switch_rate(self) -> Any:
        """How often the threshold is tripped, per unit time."""
        return self._switches / self._cycle_time

    @measure
    def cycle_length(self) -> Any:
        """The mean time from one emptying to the next: an idle period and a busy period."""
        return self._cycle_time

    @measure
    def idle_period(self) -> Any:
        """The mean time from an emptying until the server starts work."""
        return sum(time for mode, time in self._times.items() if mode in self.model._resting)

    @measure
    def busy_period(self) -> Any:
        """The mean time from the start of work until the system is empty."""
        return sum(time for mode, time in self._times.items() if mode not in self.model._resting)


Solved = TypeVar("Solved", bound=PolicyResult)


class Policy(Model[Solved]):
    _modes: ClassVar[tuple[str, ...]]
    _resting: ClassVar[tuple[str, ...]] = ("idle",)

    @abstractmethod
    def _load(self, points: Points) -> Load: ...

    def _array_fields(self) -> Iterable[str]:
        return self._checks

    def _unstable_points(self, points: Points) -> dict[int, str]:
        return self._load(points).unstable()

    def _stable_load(self) -> Load:
        load = self._load(ONE)
        for reason in load.unstable().values():
            raise UnstableError(reason)
        return load
