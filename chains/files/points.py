"""A CSV file of points to sweep."""

from typing import Any

from chains.files.names import folded
from mam.files.text import Delimited, PathLike, fault, is_number, read_delimited

_WORDS = {"none": None, "null": None, "true": True, "false": False}


def read_points(path: PathLike) -> Any:
    """A DataFrame for `sweep`. The header names the parameters, and each row is a point.

    Names are put in lower case, with underscores for spaces. A cell is a number, none, true or false.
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
    for line, cells in table.body:
        if len(cells) > len(names):
            raise fault(path, line, f"the row has {len(cells)} cells, but the header names {len(names)}.")
        for name, cell in zip(names, cells + [""] * (len(names) - len(cells)), strict=True):
            if name:
                columns[name].append(_value(table, name, cell, line))
            elif cell:
                raise fault(path, line, f"{cell!r:.60} stands in a column that the header does not name.")
    return pd.DataFrame(
        {name: pd.Series(values, dtype=object if None in values else None) for name, values in columns.items()}
    )


def _value(table: Delimited, name: str, cell: str, line: int) -> Any:
    if not cell:
        raise fault(table.path, line, f"{name} is empty. Give a number, or none to switch it off.")
    if cell.casefold() in _WORDS:
        return _WORDS[cell.casefold()]
    if not is_number(cell):
        raise fault(table.path, line, f"{name} is {cell!r:.60}. Every column is a parameter, and holds numbers.")
    number = table.number(cell, line)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
