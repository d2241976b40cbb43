"""The names of a chain's states, and the ways in which a user may point at them."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mam.arrays import Bools, Floats
from mam.checks import MISPRINT, as_floats
from mam.errors import InvalidModelError


class StateSpace:
    def __init__(self, names: Iterable[Hashable] | None, size: int) -> None:
        self.names: Sequence[Any] = range(size)
        if names is None:
            return
        try:
            self.names = tuple(names.tolist() if isinstance(names, np.ndarray) else names)
            distinct = len(self._places)
        except TypeError:
            raise InvalidModelError("states must list hashable names, such as numbers, strings or tuples.") from None
        if len(self.names) != size:
            raise InvalidModelError(f"states has {len(self.names)} names, but the matrix has {size} rows.")
        if distinct != size:
            raise InvalidModelError(f"states names {Counter(self.names).most_common(1)[0][0]!r} more than once.")

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return {name: place for place, name in enumerate(self.names)}

    def find(self, state: Any) -> int | None:
        if isinstance(self.names, range):
            return int(state) if isinstance(state, int | np.integer) and 0 <= state < len(self.names) else None
        try:
            return self._places.get(state)
        except TypeError:  # A list or an array is no state.
            return None

    def place(self, state: Any) -> int:
        place = self.find(state)
        if place is None:
            raise InvalidModelError(f"{state!r:.80} is not a state; the states are {preview(self.names)}.")
        return place

    def name_row(self, row: int) -> str:
        return f"row {row}" if isinstance(self.names, range) else f"row {row} (state {self.names[row]!r})"

    def distribution(self, start: Any) -> Floats:
        """A state, a mapping from states to probabilities, or one probability per state, as a vector."""
        vector = np.zeros(len(self.names))
        if isinstance(start, Mapping):
            vector[[self.place(state) for state in start]] = as_floats(list(start.values()), "start")
        elif self.find(start) is not None or not self._is_vector(start):
            vector[self.place(start)] = 1.0
        else:
            vector = as_floats(start, "start")
        if vector.shape != (len(self.names),):
            raise InvalidModelError(f"start has shape {vector.shape}, but the chain has {len(self.names)} states.")
        if not (vector >= 0).all() or not abs(vector.sum() - 1) <= MISPRINT:
            raise InvalidModelError(
                f"start must be a state, or probabilities that sum to 1; it sums to {vector.sum():.10g} "
                f"and its least entry is {vector.min():g}."
            )
        return np.asarray(vector / vector.sum())

    def _is_vector(self, start: Any) -> bool:
        if isinstance(start, tuple):
            return len(start) == len(self.names) and not isinstance(self.names[0], tuple)
        return isinstance(start, list) or (hasattr(start, "__array__") and not np.isscalar(start))

    def subset(self, targets: Any) -> Bools:
        """A state, a collection of states, or a test on states, as a mask."""
        mask = np.zeros(len(self.names), bool)
        if self.find(targets) is not None:
            mask[self.place(targets)] = True
        elif callable(targets):
            mask[:] = [bool(targets(state)) for state in self.names]
        elif isinstance(targets, np.ndarray) and targets.dtype == bool and targets.shape == mask.shape:
            mask[:] = targets
        else:
            several = isinstance(targets, Iterable) and not isinstance(targets, str)
            mask[[self.place(state) for state in (targets if several else [targets])]] = True
        if not mask.any():
            raise InvalidModelError("targets holds no state; name at least one.")
        return mask

    def values(self, function: Any, wanted: Bools) -> Floats:
        """A function of the state, or one value per state, as an array. A function is called only where `wanted`."""
        if not callable(function):
            values = as_floats(function, "the values")
            if values.shape[:1] != wanted.shape:
                raise InvalidModelError(
                    f"the values have shape {values.shape}; give one for each of {len(wanted)} states."
                )
            return values[wanted]
        names = self.names
        return as_floats([function(names[place]) for place in np.flatnonzero(wanted).tolist()], "the function's values")


def preview(states: Sequence[Any], most: int = 5) -> str:
    shown = ", ".join(map(repr, states[:most]))
    return shown if len(states) <= most else f"{shown}, ... ({len(states):,} in all)"
