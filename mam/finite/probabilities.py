"""Probabilities of states, as a finite chain hands them back."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mam.arrays import Floats
from mam.finite.states import StateSpace
from mam.results import Diagnostics, table

_SHOWN = 12


class StateProbabilities:
    """`probabilities[..., i]` belongs to `states[i]`; a leading axis, if any, runs over times.

    `error` estimates the sum of the absolute errors. `result[state]` looks up one state, and `np.asarray(result)` is
    `probabilities`.
    """

    def __init__(
        self, title: str, space: StateSpace, probabilities: Floats, error: float, diagnostics: Diagnostics
    ) -> None:
        self._title, self._space = title, space
        self.probabilities, self.error, self.diagnostics = probabilities, error, diagnostics

    @property
    def states(self) -> Sequence[Any]:
        return self._space.names

    def expect(self, function: Any) -> Any:
        """The mean of `function(state)`, which may be a number or an array. One value per state will do as well."""
        possible = np.asarray(self.probabilities.reshape(-1, len(self.states)).any(axis=0))
        mean = np.tensordot(self.probabilities[..., possible], self._space.values(function, possible), 1)
        return mean if mean.ndim else float(mean)

    def __getitem__(self, state: Any) -> Any:
        values = self.probabilities[..., self._space.place(state)]
        return values if values.ndim else float(values)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.probabilities)

    def __len__(self) -> int:
        return len(self.probabilities)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.probabilities, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        size = len(self.states)
        title = f"{self._title} of {size:,} states ({self.diagnostics.method}, error {self.error:.0e})"
        if self.probabilities.ndim > 1:
            return f"{title} at {len(self.probabilities.reshape(-1, size)):,} times"
        places = np.arange(size) if size <= _SHOWN else np.argsort(-self.probabilities, kind="stable")[:_SHOWN]
        rows = [(str(self.states[place]), float(self.probabilities[place])) for place in places]
        if size > _SHOWN:
            rows.append((f"{size - _SHOWN:,} less likely", float(np.delete(self.probabilities, places).sum())))
        return table(title, [("state", "probability"), *rows])
