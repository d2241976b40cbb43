"""Matrix Market files. SciPy's reader does not give the line of every fault, nor check a size before it allocates."""

from pathlib import Path
from typing import IO

import numpy as np

from mam.arrays import Floats
from mam.files.contents import Contents, label_of, row_from_one, state_of
from mam.files.entries import Lines, check_values, open_lines, write_entries
from mam.files.text import fault
from mam.finite.matrix import check_size
from mam.linalg.sparse import from_entries

_STATE = "% state: "
_BANNER = (
    ("%%matrixmarket",),
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer"),
    ("general", "symmetric"),
)


def _banner(lines: Lines) -> list[str]:
    words = next((line.lower().split() for line in lines.comments if line.lower().startswith("%%matrixmarket")), [])
    if len(words) != len(_BANNER):
        raise fault(lines.path, 1, "the file must begin like '%%MatrixMarket matrix coordinate real general'.")
    for word, allowed in zip(words, _BANNER, strict=True):
        if word not in allowed:
            raise fault(lines.path, 1, f"the matrix is {word!r}, but a chain's must be {' or '.join(allowed[:2])}.")
    return words


def _array(lines: Lines, size: int, symmetric: bool) -> tuple[np.ndarray, np.ndarray, Floats]:
    """Entries listed column by column."""
    rows = np.concatenate(list(lines.blocks("value", size * (size + 1) // 2 if symmetric else size * size)))
    targets, sources = np.triu_indices(size) if symmetric else np.divmod(np.arange(size * size), size)
    check_values(lines.path, rows[:, 0], sources == targets, rows[:, 1])
    return sources, targets, rows[:, 0]


def read(path: Path) -> Contents:
    with open_lines(path, "%") as lines:
        words = lines.header()
        _, _, layout, _, symmetry = _banner(lines)
        size, columns, *count = lines.counts(words, "rows columns" + " entries" * (layout == "coordinate"))
        if size != columns or not size:
            raise fault(path, lines.number, f"the matrix is {size} by {columns}; it must be square and not empty.")
        check_size(size, count[0] if count else size * size, f"{path}, line {lines.number}: the header")
        if count:
            sources, targets, values = lines.entries("row column value", size, count[0], 1)
        else:
            sources, targets, values = _array(lines, size, symmetry == "symmetric")
    matrix = from_entries(sources, targets, values, size)
    if symmetry == "symmetric":
        if (sources < targets).any() and (sources > targets).any():
            raise fault(path, 1, "the matrix is called symmetric but lists both triangles; call it general.")
        matrix = matrix + from_entries(targets, sources, values * (sources != targets), size)
    states = [state_of(line.removeprefix(_STATE)) for line in lines.comments if line.startswith(_STATE)]
    return Contents(matrix, states if len(states) == size else None, name_row=row_from_one)


def write(file: IO[bytes], contents: Contents) -> None:
    matrix = contents.matrix
    names = [_STATE + label_of(state) for state in contents.states or ()]
    header = ["%%MatrixMarket matrix coordinate real general", *names, "{} {} {}".format(*matrix.shape, matrix.nnz)]
    write_entries(file, header, matrix, 1)
