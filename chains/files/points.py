"""A CSV file of points to sweep."""

import difflib
import warnings
from typing import Any

import chains
from chains.files.names import folded
from chains.policies.catalog import MODELS
from mam.files.text import Delimited, PathLike, fault, is_number, read_delimited

_WORDS = {"none": None, "null": None, "true": True, "false": False}


def read_points(path: PathLike) -> Any:
    """A DataFrame for `sweep`. The header names the parameters, and each row is a point.

    Names are put in lower case, with underscores for spaces. A cell is a number, none, true or false. A column of
    remarks is left out, with a warning.
    """
    import pandas as pd

    table = read_delimited(path)
    if table.header is None:
        raise fault(path, table.rows[0].line, "a header must name the parameter of each column.")
    names = [folded(name) for name in table.header.cells]
    for place, name in enumerate(names):
        if name and name in names[:place]:
            raise fault(path, table.header.line, f"two columns are named {name!r}.")
    if not table.body:
        raise fault(path, None, "there are no points under the header.")
    columns: dict[str, list[Any]] = {name: [] for name in names if name}
    for place, name in enumerate(names):
        if name and len(columns) > 1 and _holds_remarks(table, place, name):
            warnings.warn(f"{path}: the column {name!r} holds no numbers, and is left out.", stacklevel=2)
            del columns[name]
    for line, cells in table.body:
        if len(cells) > len(names):
            raise fault(path, line, f"the row has {len(cells)} cells, but the header names {len(names)}.")
        for name, cell in zip(names, cells + [""] * (len(names) - len(cells)), strict=True):
            if name in columns:
                columns[name].append(_value(table, name, cell, line))
            elif cell and not name:
                raise fault(path, line, f"{cell!r:.60} stands in a column that the header does not name.")
    return pd.DataFrame(
        {name: pd.Series(values, dtype=object if None in values else None) for name, values in columns.items()}
    )


def _holds_remarks(table: Delimited, place: int, name: str) -> bool:
    cells = (row.cells[place] for row in table.body if place < len(row.cells))
    if any(is_number(cell) or cell.casefold() in _WORDS for cell in cells):
        return False
    parameters = {field for model in MODELS for field in getattr(chains, model)._checks}
    return not difflib.get_close_matches(name.partition(".")[0], parameters, cutoff=0.8)


def _value(table: Delimited, name: str, cell: str, line: int) -> Any:
    if not cell:
        raise fault(table.path, line, f"{name} is empty. Give a number, or none to switch it off.")
    if cell.casefold() in _WORDS:
        return _WORDS[cell.casefold()]
    if not is_number(cell):
        raise fault(table.path, line, f"{name} is {cell!r:.60}. Give a number, none, true or false.")
    number = table.number(cell, line)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
