"""Measured times in a CSV file."""

import math
from typing import Any

import numpy as np

from chains.files.names import folded
from chains.parameters import unknown_name
from mam.arrays import Floats
from mam.files.text import Delimited, PathLike, Row, fault, is_number, read_delimited

_SUMMARIES = {"total", "totals", "sum", "grand_total", "subtotal", "mean", "average"}


def read_samples(path: PathLike, column: Any = None) -> Floats:
    """The times in a column, given by its name or counted from 1. It may be left out if only one holds numbers."""
    table = read_delimited(path)
    if isinstance(column, str) and not (table.header and _places(table.header, column)):
        _find_header(table, column)
    if not table.body:
        raise fault(path, None, "there are no times in the file.")
    place = _only_column(table) if column is None else _place(table, column)
    width = len(table.header.cells) if table.header else math.inf
    times = np.empty(len(table.body))
    for row, (line, cells) in enumerate(table.body):
        if len(cells) > width:
            raise fault(path, line, f"the row has {len(cells)} cells, but the header names {width}.")
        if place and folded(cells[0]).rstrip(":") in _SUMMARIES:
            raise fault(path, line, f"the row {cells[0]!r} looks like a summary, not a measurement. Remove it.")
        times[row] = time = table.number(cells[place] if place < len(cells) else "", line)
        if not 0 <= time < math.inf:
            raise fault(path, line, f"a time must be finite, and 0 or more; got {cells[place]!r}.")
    return times


def _find_header(table: Delimited, column: str) -> None:
    """A row of units, or a faulty first time, can pass for the header. The true one is the row that has the name."""
    for place, row in enumerate(table.rows):
        if _places(row, column):
            table.header, table.body = row, table.rows[place + 1 :]
            return


def _places(header: Row, column: Any) -> list[int]:
    return [place for place, name in enumerate(header.cells) if folded(name) == folded(column)]


def _only_column(table: Delimited) -> int:
    places = {place for row in table.body[:100] for place, cell in enumerate(row.cells) if is_number(cell)}
    if len(places) > 1:
        names = f"one of: {', '.join(table.header.cells)}" if table.header else "its number, counted from 1"
        raise fault(table.path, None, f"several columns hold numbers. Add column = ... with {names}.")
    return max(places, default=0)


def _place(table: Delimited, column: Any) -> int:
    if type(column) is int:
        width = max(len(row.cells) for row in table.body)
        if not 1 <= column <= width:
            raise fault(table.path, None, f"there is no column {column}; they are counted from 1 to {width}.")
        return column - 1
    if table.header is None:
        raise fault(table.path, None, f"no header names the column {column!r}. Give its number, counted from 1.")
    line, names = table.header
    places = _places(table.header, column)
    if not places:
        raise fault(table.path, line, str(unknown_name("column", column, names)))
    if len(places) > 1:
        raise fault(table.path, line, f"{len(places)} columns are named {column!r}. Give the number of one.")
    return places[0]
