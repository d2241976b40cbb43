"""What `control` returns."""

import html
import inspect
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from chains.decisions.choices import labelled, with_choices_made
from chains.decisions.thresholds import Place, Thresholds
from chains.parameters import unknown_name
from chains.rules.model import Rules
from chains.rules.reader import as_state
from chains.rules.result import RulesResult
from mam.errors import InvalidModelError, LimitError
from mam.results import Diagnostics

_MOST_PRINTED = 20
_COLUMNS = ["event", "option", "first", "last"]


@dataclass(frozen=True, repr=False, eq=False)
class BestPolicy:
    """The least long-run `cost` per unit time, and a policy that has it. `error` is absolute, and bounds the distance
    from the optimum of both.

    In an infinite model, the decisions were worked out below the level `examined`; in a finite one that is None.
    """

    cost: float
    error: float
    examined: int | None
    diagnostics: Diagnostics
    thresholds: Thresholds = field(repr=False)
    _open: Rules = field(repr=False)

    @cached_property
    def model(self) -> Rules:
        """Plain rules with the choices made."""
        return replace(self._open, rules=with_choices_made(self._open.rules, self.thresholds))

    @cached_property
    def result(self) -> RulesResult:
        """The steady state of `model`."""
        return self.model.solve()

    def choice(self, state: Any, event: str | None = None) -> str:
        """The option that is taken in this state. Where it has several choices, `event` says which is meant."""
        state = as_state("the state", state)
        if len(state) not in {len(self._open.start), *(len(place.fields) + 1 for place in self.thresholds.runs)}:
            raise InvalidModelError(f"the state is {state!r:.200}; it needs the fields of {self._open.start!r:.80}.")
        choices = {label: each.target for each, label in labelled(self._open.bound(self._open.rules), state) if label}
        if not choices:
            raise InvalidModelError(f"state {state!r:.200} has no choice.")
        if event is None and len(choices) > 1:
            raise InvalidModelError(f"state {state!r:.200} has several choices; name one of: {', '.join(choices)}.")
        event = next(iter(choices)) if event is None else event
        if event not in choices:
            raise unknown_name(f"event with a choice in state {state!r:.200}:", event, choices)
        if len(choices[event].options) > 1:
            self._require_listed(state, event)
        return self.thresholds(state, event, choices[event])

    def _require_listed(self, state: tuple[Any, ...], event: str) -> None:
        place = Place(state[1:], event)
        run = self.thresholds.run_at(place, state[0]) if place in self.thresholds.runs else None
        if run is not None and run.first <= state[0] <= run.last:
            return
        if self.examined is not None and state[0] >= self.examined:
            raise LimitError(
                f"the best option in state {state!r:.200} is not known: only the levels below {self.examined:,} were "
                "worked out, as the others are too rare to change the cost."
            )
        raise InvalidModelError(f"no policy leads to the choice at {event!r} in state {state!r:.200}.")

    @property
    def decisions(self) -> Any:
        """A DataFrame of runs of levels: the state's other fields, `event`, `option`, `first` and `last`."""
        import pandas as pd

        names = self.field_names()
        rows = [
            (*place.fields, *[None] * (len(names) - len(place.fields)), place.event, run.option, run.first, run.last)
            for place, runs in self.thresholds.runs.items()
            for run in runs
        ]
        return pd.DataFrame(rows, columns=[*names, *_COLUMNS])

    def field_names(self) -> list[str]:
        """Those of the rules' own arguments after the number."""
        count = max([len(self._open.start) - 1, *(len(place.fields) for place in self.thresholds.runs)])
        try:
            arguments = list(inspect.signature(self._open.rules).parameters.values())[1:]
        except (TypeError, ValueError):
            arguments = []
        names = [each.name for each in arguments if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
        names = [*names, *(f"field_{place + 1}" for place in range(len(names), count))][:count]
        return [f"{name}_" if name in _COLUMNS else name for name in names]

    def _lines(self) -> tuple[str, list[tuple[str, str]], str]:
        """A title, the thresholds of each place, and what is left unsaid."""
        lines = self.thresholds.lines(finite=self.examined is None)
        more = f"... and {len(lines) - _MOST_PRINTED:,} more: see decisions." if len(lines) > _MOST_PRINTED else ""
        title = f"Best policy: cost {self.cost:.10g} per unit time, error {self.error:.1e}"
        return title, lines[:_MOST_PRINTED], more if lines else "The rules have no choice."

    def __repr__(self) -> str:
        title, lines, remark = self._lines()
        return "\n  ".join([title, *(f"{name}: {runs}" for name, runs in lines), *filter(None, [remark])])

    def _repr_html_(self) -> str:
        title, lines, remark = self._lines()
        left = ' style="text-align: left"'
        rows = "".join(
            f"<tr><th{left}>{html.escape(name)}</th><td{left}>{html.escape(runs)}</td></tr>" for name, runs in lines
        )
        return f"<p><b>{title}</b></p><table>{rows}</table>" + (f"<p>{remark}</p>" if remark else "")
