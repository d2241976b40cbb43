"""One step of the search: a cut, beside the whole model."""

from typing import NamedTuple

from chains.decisions.cut import Cut
from chains.decisions.problem import Cost
from mam.errors import UnstableError
from mam.regenerative.process import SUBORDINATED

# A cut of this size takes about a second. Past it, only the cost is worth a higher one.
_CHEAP_STATES, _CHEAP_ENTRIES = 40_000, 1_500_000
_CHEAP_FALLS = 50_000  # The entries, where the number falls under a timer: no period is then a shift of another.


class Stage(NamedTuple):
    """A cut, and what its policy costs on the whole model: inf if that is not known, or has no steady state."""

    cut: Cut
    price_of_loss: float
    cost: Cost
    instability: UnstableError | None = None

    @property
    def gap(self) -> float:
        return abs(self.cost.value - self.cut.gain)

    @property
    def is_cheap(self) -> bool:
        return len(self.cut.truncation.levels) < _CHEAP_STATES and self.cut.entries < _CHEAP_ENTRIES

    @property
    def is_worth_raising(self) -> bool:
        """Only to learn decisions that are too rare to change the cost."""
        falls = self.cut.truncation.graph.process.of_kind(SUBORDINATED).jump.min(initial=0) < 0
        return self.is_cheap and not (falls and self.cut.entries > _CHEAP_FALLS)
