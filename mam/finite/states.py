"""The names of a chain's states, and the ways in which a user may point at them."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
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

    def _by_label(self, given: Any) -> Any:
        """A pandas Series whose labels name states, as a mapping. Anything else stays as it is."""
        if getattr(given, "ndim", None) != 1 or not hasattr(given, "loc"):
            return given
        labels = list(given.index)
        if labels == list(range(len(self.names))) or all(self.find(label) is None for label in labels):
            return given
        if len(set(labels)) < len(labels):
            raise InvalidModelError(f"the Series names {Counter(labels).most_common(1)[0][0]!r} more than once.")
        return dict(zip(labels, given.tolist(), strict=True))

    def _in_order(self, given: Any) -> Any:
        """One value per state in the order of the states, if they came by name."""
        given = self._by_label(given)
        if not isinstance(given, Mapping):
            return given
        by_place = {self.place(state): value for state, value in given.items()}
        missing = [name for place, name in enumerate(self.names) if place not in by_place]
        if missing:
            raise InvalidModelError(f"there is no value for {preview(missing)}; give one for each state.")
        return [by_place[place] for place in range(len(self.names))]

    def distribution(self, start: Any) -> Floats:
        """A state, a mapping from states to probabilities, or one probability per state, as a vector."""
        vector, start = np.zeros(len(self.names)), self._by_label(start)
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
        """A state, a collection of states, a test on states, or a truth value per state, as a mask."""
        mask = np.zeros(len(self.names), bool)
        if self.find(targets) is not None:
            mask[self.place(targets)] = True
        elif callable(targets):
            mask[:] = [bool(targets(state)) for state in self.names]
        elif self._is_mask(targets):
            mask[:] = self._in_order(targets)
        else:
            several = isinstance(targets, Iterable) and not isinstance(targets, str)
            mask[[self.place(state) for state in (targets if several else [targets])]] = True
        if not mask.any():
            raise InvalidModelError("targets holds no state; name at least one.")
        return mask

    def _is_mask(self, targets: Any) -> bool:
        if isinstance(targets, list | tuple):
            return len(targets) == len(self.names) and all(isinstance(each, bool | np.bool_) for each in targets)
        return getattr(targets, "shape", None) == (len(self.names),) and targets.dtype.kind == "b"

    def values(self, function: Any, wanted: Bools) -> Floats:
        """A function of the state, or one value per state, as an array. A function is called only where `wanted`."""
        if not callable(function):
            values = as_floats(self._in_order(function), "the values")
            if values.shape[:1] != wanted.shape:
                raise InvalidModelError(
                    f"the values have shape {values.shape}; give one for each of {len(wanted)} states."
                )
            return values[wanted]
        names = self.names
        return evaluated(function, [names[place] for place in np.flatnonzero(wanted).tolist()])


def evaluated(function: Callable[[Any], Any], states: Sequence[Any]) -> Floats:
    """A row for each state. NumPy would read the None of a forgotten `return` as NaN, on which no sum settles."""
    given = [function(state) for state in states]
    values = as_floats(given, "the function's values")
    if np.isnan(values).any():
        place = int(np.argwhere(np.isnan(values))[0, 0])
        raise InvalidModelError(
            f"in state {states[place]!r:.80} the function gives {given[place]!r:.80}; it must give a number."
        )
    return values


def preview(states: Sequence[Any], most: int = 5) -> str:
    shown = ", ".join(map(repr, states[:most]))
    return shown if len(states) <= most else f"{shown}, ... ({len(states):,} in all)"
