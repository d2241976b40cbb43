"""The points of a sweep: a full grid, or a list."""

import itertools
import math
import numbers
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mam.arrays import Floats, Ints
from mam.errors import InvalidModelError, LimitError

MAX_POINTS = 10**10
MAX_VALUES = 10**8


def is_number(value: Any) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and not abs(value) > sys.float_info.max


@dataclass(frozen=True)
class Column:
    """The values of one parameter. `entries` holds them if all are numbers; if not, their places in `choices`."""

    entries: NDArray[Any]
    choices: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, name: str, values: Any) -> Self:
        if isinstance(values, str | bytes | Mapping) or not np.iterable(values):
            raise InvalidModelError(f"the values of {name} must be a list, range or array; got {values!r:.80}.")
        if isinstance(values, range):
            return cls(_from_range(name, values))
        dtype = getattr(values, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and getattr(values, "ndim", 0) == 1:
            return cls(np.array(values, dtype=float if dtype.kind == "f" else np.int64))
        listed = list(itertools.islice(values, MAX_VALUES + 1))
        check_length(name, len(listed))
        if all(map(is_number, listed)):
            whole = all(isinstance(value, numbers.Integral) and abs(int(value)) < 2**63 for value in listed)
            return cls(np.array(listed, dtype=np.int64 if whole else float))
        listed = [value.item() if isinstance(value, np.generic) else value for value in listed]
        keys = [(type(value), value) if isinstance(value, str | int | float) else id(value) for value in listed]
        distinct = dict(zip(keys, listed, strict=True))
        places = {key: place for place, key in enumerate(distinct)}
        return cls(np.array([places[key] for key in keys], dtype=np.int64), tuple(distinct.values()))

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, place: int) -> Any:
        entry = self.entries[place].item()
        return entry if self.choices is None else self.choices[entry]

    def taken(self, places: Ints | slice) -> "Column":
        return Column(self.entries[places], self.choices)

    def floats(self) -> Floats:
        """NaN stands for what is not a number."""
        if self.choices is None:
            return self.entries.astype(float)
        choices: Floats = np.array([value if is_number(value) else np.nan for value in self.choices], dtype=float)
        return choices.take(self.entries)

    def values(self) -> NDArray[Any]:
        if self.choices is None:
            return self.entries
        kind = bool if all(isinstance(value, bool) for value in self.choices) else object
        return np.fromiter(self.choices, dtype=kind)[self.entries]  # type: ignore[no-any-return]


def check_length(name: str, length: int) -> None:
    if length > MAX_VALUES:
        raise LimitError(f"{name} has more than {MAX_VALUES:,} values, which is the limit for one parameter.")


def _from_range(name: str, values: range) -> Ints:
    check_length(name, len(values[: MAX_VALUES + 1]))
    if max(abs(values.start), abs(values.stop)) >= 2**63:
        raise LimitError(f"{name} reaches past 2 ** 63, the limit for a range.")
    return np.arange(values.start, values.stop, values.step, dtype=np.int64)


Chunk = dict[str, Column]


def point_at(chunk: Chunk, place: int) -> dict[str, Any]:
    return {name: column[place] for name, column in chunk.items()}


class Grid:
    """Every combination of the `columns`, the last varying fastest; or, if not `full`, the columns side by side."""

    def __init__(self, grid: Any) -> None:
        self.full = isinstance(grid, Mapping)
        named = list(grid.items() if self.full else _listed(grid))
        if not named:
            raise InvalidModelError('the grid names no parameter; give one, as in {"threshold": range(1, 51)}.')
        self.columns: Chunk = {}
        for name, values in named:
            if not isinstance(name, str):
                raise InvalidModelError(f"a parameter's name must be text; got {name!r:.80}.")
            if name in self.columns:
                raise InvalidModelError(f"the points give {name} twice.")
            self.columns[name] = Column.of(name, values)
            if not self.columns[name]:
                raise InvalidModelError(f"{name} has no values: {values!r:.60} is empty, or runs backwards.")
        self._shape = [len(column) for column in self.columns.values()]
        self.size = math.prod(self._shape) if self.full else self._shape[0]
        if self.size > MAX_POINTS:
            raise LimitError(f"the grid has {self.size:,} points; the limit is {MAX_POINTS:,}.")

    @classmethod
    def listing(cls, points: Chunk) -> Self:
        grid = cls.__new__(cls)
        grid.full, grid.columns, grid._shape = False, points, [len(column) for column in points.values()]
        grid.size = grid._shape[0]
        return grid

    def chunk(self, rows: Ints) -> Chunk:
        """The points at these rows of the table."""
        places = np.unravel_index(rows, self._shape) if self.full else [rows] * len(self._shape)
        return {name: column.taken(each) for (name, column), each in zip(self.columns.items(), places, strict=True)}

    def spread(self, count: int) -> Ints:
        """The first and last rows, and others scattered so that they do not fall in step with any parameter."""
        golden = (math.sqrt(5) - 1) / 2
        scattered = (int(step * golden % 1 * self.size) for step in range(1, count - 1))
        return np.array(list(dict.fromkeys([0, self.size - 1, *scattered])), dtype=np.int64)


def _listed(table: Any) -> Iterable[tuple[Any, Any]]:
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(table, pandas.DataFrame):
        raise InvalidModelError(
            f"the grid must be a dict from names to lists of values, or a DataFrame of points; got {table!r:.80}."
        )
    if not len(table):
        raise InvalidModelError("the table of points has no rows.")
    for name, values in table.items():
        plain = isinstance(values.dtype, np.dtype) and values.dtype != object
        yield name, values if plain else [None if value is pandas.NA else value for value in values]
