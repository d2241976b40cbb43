"""Cut a path into regeneration cycles, and pool them into groups."""

import numpy as np

from chains.simulation.estimates import GROUPS
from mam.arrays import Bools, Floats, Ints
from mam.errors import ConvergenceError, LimitError

MAX_EVENTS = 4_000_000_000
MIN_CYCLES = 5
_PATIENCE = 10_000_000


class Grouping:
    """Says, stretch by stretch, to which group of cycles each event belongs.

    The cycles begin at the state that a pilot stretch, after `warm_up` customers, renews in most often. Events before
    the first cycle get the group -1, and those after the last get GROUPS. Cycles are never cut short, as that would
    leave out the long ones.
    """

    def __init__(self, customers: int, warm_up: int = 0, most_events: int = MAX_EVENTS) -> None:
        self._target, self._warm_up, self._most_events = customers, warm_up, most_events
        self._state: int | None = None
        self._group = -1
        self._arrived = self._first = 0.0
        self._events = 0
        self.cycles = 0

    @property
    def done(self) -> bool:
        return self._group == GROUPS

    def assign(self, arriving: Floats, renewals: Bools, states: Ints) -> Ints:
        """`arriving` counts the customers that each event brings. `states` tells the states after renewals apart."""
        arrived = self._arrived + np.cumsum(arriving)
        self._arrived, self._events = float(arrived[-1]), self._events + arriving.size
        groups = np.full(arriving.size + 1, self._group)
        if self._state is None:
            if self._arrived >= self._warm_up and renewals.any():
                candidates, counts = np.unique(states[renewals], return_counts=True)
                self._state = int(candidates[counts.argmax()])
        elif (starts := np.flatnonzero(renewals & (states == self._state))).size:
            if self._group < 0:
                self._first = float(arrived[starts[0]])
            groups[starts + 1] = np.minimum((arrived[starts] - self._first) * GROUPS // self._target, GROUPS)
            groups = np.maximum.accumulate(groups)
            self.cycles += int(np.count_nonzero(groups[starts + 1] < GROUPS))
            self._group = int(groups[-1])
        self._check_progress()
        return groups[:-1]

    def _check_progress(self) -> None:
        if (self.done and self.cycles < MIN_CYCLES) or (not self.done and self._arrived > 3 * self._target + _PATIENCE):
            raise ConvergenceError(
                f"{self._arrived:,.0f} customers were not enough to finish the regeneration cycles ({self.cycles:,} "
                "began), so there is no confidence interval: the load is close to 1, a threshold is high or a tail "
                "is heavy. Pass a larger customers=."
            )
        # With so few arrivals that their rate is a guess, this errs towards going on.
        per_customer = self._events / (self._arrived + 100)
        if per_customer * self._target > self._most_events:
            raise LimitError(
                f"a customer takes {per_customer:,.0f} events or more (short vacations, or fast changes of phase), "
                f"and a simulation is limited to {self._most_events:,} events. Pass a smaller customers=."
            )
