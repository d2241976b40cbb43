"""What either method returns."""

from typing import NamedTuple

import numpy as np

from mam.arrays import Floats


class Evolution(NamedTuple):
    """Probabilities by time, mode and number; and by time, their total error and that of the mean number."""

    table: Floats
    errors: Floats
    method: str
    size: int
    iterations: int


def from_cells(cells: Floats, errors: Floats, top: int, arrivals: Floats) -> tuple[Floats, Floats]:
    """The table and the errors, from values laid out as `States.cells` has them.

    Where the top was passed, the number has since grown by no more than the `arrivals` expected up to then.
    """
    table, wrong = (part[:, :-1].reshape(len(cells), -1, top + 1) for part in (np.maximum(cells, 0.0), errors))
    lost, numbers = np.abs(cells[:, -1]), np.arange(top + 1)
    mean_error = wrong.sum(axis=1) @ numbers + lost * (top + 1 + arrivals)
    mean = np.maximum(table.sum(axis=1) @ numbers, 1.0)
    return table, np.maximum(errors.sum(axis=1) + lost, mean_error / mean + lost)
