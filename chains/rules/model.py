"""A model of the user's own."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

from chains.parameters import NEEDED, count_up_to
from chains.results.model import Model
from chains.rules.reader import State, as_state
from chains.rules.result import RulesResult
from chains.rules.solving import solve
from mam.errors import InvalidModelError

_LEVELS_SHOWN = 10


def _function(name: str, value: Any) -> Any:
    if not callable(value):
        raise InvalidModelError(
            f"{name} must be a function that takes the fields of a state and yields each Rate and Timer; "
            f"got {value!r:.80}."
        )
    return value


@dataclass(frozen=True, eq=False, repr=False)
class Rules(Model[RulesResult]):
    """`rules(*state)` yields a `Rate` or a `Timer` for each thing that may happen in a state.

    A state is a tuple. Its first field is the number in the system, and the only one that may grow without bound; the
    second names the mode. The model holds the states that `start` leads to.
    """

    rules: Callable[..., Any]
    start: State = NEEDED

    _checks: ClassVar = {"rules": _function, "start": as_state}

    def to_networkx(self, levels: int | None = None) -> Any:
        """A `networkx.MultiDiGraph` of the states whose number is below `levels`, by default 10 more than the start's.

        Each edge has the `name` of its event, and a `rate`, or a timer's `distribution` and a `probability`.
        """
        from chains.rules.views import diagram

        shown = self.start[0] + _LEVELS_SHOWN if levels is None else count_up_to(1_000_000)("levels", levels)
        if shown <= self.start[0]:
            raise InvalidModelError(f"levels is {shown}, but the start lies on level {self.start[0]}; ask for more.")
        return diagram(self.rules, self.start, shown)

    def to_dict(self) -> dict[str, Any]:
        raise InvalidModelError("Rules hold a Python function, which no model file can; keep them in a module.")

    def _array_fields(self) -> Iterable[str]:
        return ()

    def _headline(self) -> list[str]:
        return ["number.mean", "throughput", "cycle_rate"]

    def _solve(self, method: str, tol: float) -> RulesResult:
        return RulesResult(self, solve(self.rules, self.start, method, tol))

    def _chain(self, kind: str) -> Any:
        from chains.rules.views import chain

        return chain(self.rules, self.start, kind, self._default_tol)

    def __repr__(self) -> str:
        return f"Rules({getattr(self.rules, '__name__', None) or repr(self.rules)}, start={self.start!r})"
