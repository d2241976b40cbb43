"""Chains in CSV files: a square of numbers, perhaps with the states round it, or a list of transitions."""

import csv
import io
from collections import Counter
from pathlib import Path
from typing import IO

import numpy as np

from mam.checks import Time
from mam.errors import LimitError
from mam.files.contents import Contents, label_of, state_of
from mam.files.entries import check_values, open_bytes
from mam.files.text import Delimited, Row, decode, fault, is_number
from mam.linalg.sparse import from_entries

MAX_WRITTEN_STATES = 10_000
_LIST_HEADERS = (("from", "to"), ("source", "target"))
_LIST_TIMES: dict[str, Time] = {"rate": "continuous", "probability": "discrete"}


def _value(table: Delimited, cell: str, line: int) -> float:
    if "/" in cell:
        above, _, below = (part.strip() for part in cell.partition("/"))
        if is_number(above) and is_number(below) and table.number(below, line):
            return table.number(above, line) / table.number(below, line)
    return table.number(cell, line)


def _values(table: Delimited, row: Row, first: int, width: int) -> list[float]:
    if len(row.cells) != width:
        cause = f"the row has {len(row.cells)} cells where others have {width}."
        raise fault(table.path, row.line, cause + " Write 0 in empty cells." * (len(row.cells) < width))
    return [_value(table, cell, row.line) for cell in row.cells[first:]]


def _list_columns(table: Delimited, header: Row) -> list[int] | None:
    """The columns of the two states and of the value, if the row is the header of a list of transitions."""
    names = [cell.lower() for cell in header.cells]
    ends = next((pair for pair in _LIST_HEADERS if set(pair) <= set(names)), None)
    if ends is None:
        return None
    others = [name for name in names if name and name not in ends]
    values = [name for name in others if name in _LIST_TIMES] or others
    if len(values) != 1:
        raise fault(table.path, header.line, "a list of transitions needs one column called rate or probability.")
    return [names.index(name) for name in (*ends, *values)]


def _transition(table: Delimited, header: Row, columns: list[int], row: Row) -> Row:
    if len(row.cells) > len(header.cells):
        raise fault(table.path, row.line, f"the row has {len(row.cells)} cells, but the header {len(header.cells)}.")
    cells = [row.cells[column] if column < len(row.cells) else "" for column in columns]
    if not all(cells):
        raise fault(table.path, row.line, f"the cell under {header.cells[columns[cells.index('')]]!r} is empty.")
    return Row(line=row.line, cells=cells)


def _transition_list(table: Delimited, header: Row, columns: list[int], body: list[Row], time: Time | None) -> Contents:
    if not body:
        raise fault(table.path, header.line, "no transition follows the header.")
    body = [_transition(table, header, columns, row) for row in body]
    values = np.array([_value(table, row.cells[2], row.line) for row in body])
    labels = list(dict.fromkeys(label for row in body for label in row.cells[:2]))
    if all(label.isdecimal() for label in labels):
        labels.sort(key=int)
    places = {label: place for place, label in enumerate(labels)}
    sources, targets = np.array([[places[label] for label in row.cells[:2]] for row in body]).T
    check_values(Path(table.path), values, sources == targets, np.array([row.line for row in body]))
    time = time or _LIST_TIMES.get(header.cells[columns[2]].lower())
    if time == "continuous":
        values[(sources == targets) & (values > 0)] = 0.0
    return Contents(from_entries(sources, targets, values, len(labels)), [state_of(each) for each in labels], time)


def _is_value(cell: str) -> bool:
    return is_number(cell.partition("/")[0].strip())


def _counts_up(labels: list[str]) -> bool:
    return any(labels == [str(first + step) for step in range(len(labels))] for first in (0, 1))


def _find_header(rows: list[Row], width: int) -> tuple[Row | None, list[Row]]:
    """Set the title aside, and part the row of states, be they words or numbers, from the rows of the matrix."""
    begin = 0
    while begin < len(rows) - 1:
        cells = rows[begin].cells
        if any(map(_is_value, cells[1:])) if len(cells) >= width and width > 1 else _is_value(cells[0]):
            break
        begin += 1
    top, *others = rows[begin:]
    down_the_side = top.cells[1 - width :] == [row.cells[0] for row in others]
    if len(others) == width - 1 > 0 and (
        not top.cells[0] or (down_the_side and (len(top.cells) < width or not _is_value(top.cells[0])))
    ):
        return top, others
    if len(others) == width and _counts_up(top.cells):
        return top, others
    named = begin > 0 and len(rows[begin - 1].cells) >= len(rows) - begin
    return rows[begin - 1] if named else None, rows[begin:]


def _column_order(table: Delimited, header: Row, labels: list[str]) -> list[int]:
    """The column of each row's state."""
    columns = header.cells[-len(labels) :]
    if set(columns) != set(labels):
        columns, labels = ([name.casefold() for name in names] for names in (columns, labels))
    places = {name: place for place, name in enumerate(columns)}
    if len(places) == len(labels) and set(places) == set(labels):
        return [places[label] for label in labels]
    if set(places).isdisjoint(labels):  # Names such as "to A" and "from A" can only be matched by position.
        return list(range(len(labels)))
    odd = min(set(columns) ^ set(labels) or {Counter(columns).most_common(1)[0][0]})
    raise fault(table.path, header.line, f"rows and columns must name the same states once each, but {odd!r} differs.")


def read(path: Path, time: Time | None) -> Contents:
    with open_bytes(path) as file:
        table = Delimited(decode(file.read(), path), path, several_columns=True)
    rows = [row for row in table.rows if not row.cells[0].startswith("#")] or table.rows
    for place, row in enumerate(rows[:20]):
        if columns := _list_columns(table, row):
            return _transition_list(table, row, columns, rows[place + 1 :], time)
    numeric = [len(row.cells) for row in rows if any(map(_is_value, row.cells))] or [len(rows[-1].cells)]
    width = max(Counter(numeric).items(), key=lambda item: item[::-1])[0]
    header, body = _find_header(rows, width)
    labels = [row.cells[0] for row in body]
    labelled = width > 1 and not any(map(_is_value, labels))
    if len(body) == width - 1 and header is not None:
        labelled = labelled or _counts_up(labels) or set(labels) == set(header.cells[1 - width :])
    matrix = np.array([_values(table, row, int(labelled), width) for row in body])
    size = matrix.shape[1]
    if len(body) != size:
        line = body[min(size, len(body) - 1)].line
        raise fault(path, line, f"the matrix has {len(body)} rows of {size} numbers; it must be square.")
    if header is not None and labelled:
        matrix = matrix[:, _column_order(table, header, labels)]
    lines = [row.line for row in body]
    check_values(path, matrix.ravel(), np.eye(size, dtype=bool).ravel(), np.repeat(lines, size))
    names = labels if labelled else header.cells[-size:] if header is not None else []
    states = [state_of(name) for name in names] or None
    return Contents(matrix, states, name_row=lambda row: f"the row on line {lines[row]}")


def write(file: IO[bytes], contents: Contents, delimiter: str) -> None:
    size = contents.matrix.shape[0]
    if size > MAX_WRITTEN_STATES:
        raise LimitError(
            f"a table lists every zero, so it takes at most {MAX_WRITTEN_STATES:,} states, not {size:,}; "
            "write .mtx or .npz instead."
        )
    labels = [label_of(state) for state in contents.states or ()]
    # Without a byte-order mark, Excel garbles names that are not ASCII.
    text = io.TextIOWrapper(file, "utf-8" if "".join(labels).isascii() else "utf-8-sig", newline="")
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    if labels:
        writer.writerow(["", *labels])
    for row in range(size):
        writer.writerow(labels[row : row + 1] + [value or 0 for value in contents.matrix[[row]].toarray()[0].tolist()])
    text.detach()
