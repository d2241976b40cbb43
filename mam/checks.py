"""Checks of what users pass in, shared by every kind of chain."""

import inspect
import numbers
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mam.arrays import Bools, Floats
from mam.errors import InvalidModelError

Time = Literal["discrete", "continuous"]

ROUNDING = 1e-12  # A row sum this close to its target is right.
MISPRINT = 1e-5  # One this close was printed with too few digits: it is mended, with a warning.


def check_choice(value: object, name: str, choices: Collection[object]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise InvalidModelError(f"{name} is {value!r}; it must be one of {', '.join(map(repr, choices))}.")


def check_time(time: object) -> None:
    check_choice(time, "time", ("discrete", "continuous", None))


def check_tol(tol: object) -> None:
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 < float(tol) < 1):
        raise InvalidModelError(f"tol is {tol!r}; it must be a number between 0 and 1.")


def check_count(value: Any, name: str, least: int = 0) -> int:
    """A whole number as an int."""
    if not isinstance(value, numbers.Real) or not float(value) >= least or value % 1 != 0:
        raise InvalidModelError(f"{name} is {value!r}; it must be a whole number, {least} or more.")
    return int(value)  # type: ignore[call-overload, no-any-return]


def as_floats(values: Any, name: str) -> Floats:
    """An array of real numbers of any shape, which may share memory with `values`."""
    try:
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
        if array.dtype.kind not in "cSU":
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise InvalidModelError(f"{name} must hold real numbers, in rows of equal length; got {values!r:.80}.")


def bad_entry(place: str, value: float) -> InvalidModelError:
    need = "only a generator's diagonal may be negative" if np.isfinite(value) else "every entry must be finite"
    return InvalidModelError(f"{place} is {'NaN' if np.isnan(value) else format(value, 'g')}; {need}.")


def _gaps(leaving: Floats, diagonal: Floats, time: Time) -> Floats:
    """How far each row is from its sum, relative to its size."""
    if time == "discrete":
        return np.maximum(np.abs(leaving + diagonal - 1), -diagonal)
    size = np.maximum(leaving, np.abs(diagonal))
    return np.abs(leaving + diagonal) / np.where(size > 0, size, 1.0)


def _fits(leaving: Floats, diagonal: Floats, time: Time) -> Bools:
    return _gaps(leaving, diagonal, time) <= MISPRINT


def _read_time(leaving: Floats, diagonal: Floats) -> Time:
    """The kind of time that explains more rows. Empty rows explain nothing."""
    discrete = np.count_nonzero(_fits(leaving, diagonal, "discrete"))
    continuous = np.count_nonzero(_fits(leaving, diagonal, "continuous") & (leaving > 0))
    if discrete != continuous:
        return "discrete" if discrete > continuous else "continuous"
    return "continuous" if (diagonal < 0).any() or not (leaving + diagonal).any() else "discrete"


def check_rows(
    leaving: Floats,
    diagonal: Floats,
    time: Time | None,
    name_row: Callable[[int], str],
    entering: Callable[[], Floats] | None = None,
) -> Time:
    """Check that rows sum to 1, or to 0, and return which kind of time that means.

    `leaving` holds the row sums off the diagonal. `entering` gives the column sums likewise, for as many leading rows
    as it can, and is called only to tell whether a faulty matrix is transposed.
    """
    if time == "continuous" and not diagonal.any():
        return time
    found = time or _read_time(leaving, diagonal)
    gaps = _gaps(leaving, diagonal, found)
    worst = float(gaps.max())
    if worst <= ROUNDING:
        return found
    row = int(np.argmax(~(gaps <= min(MISPRINT, worst / 2))))
    total = leaving[row] + diagonal[row]
    fault = f"{name_row(row)} sums to {total:.10g}, not {int(found == 'discrete')}"
    if worst <= MISPRINT:
        _warn(f"{fault}; this is taken as rounding and mended. Give more digits for a more exact answer.")
        return found
    if entering is not None:
        columns = entering()
        own = diagonal[: len(columns)]
        kind = time or _read_time(columns, own)
        if _fits(columns, own, kind).all() and not _fits(leaving[: len(columns)], own, kind).all():
            raise InvalidModelError(
                f"{fault}, but the columns sum to {int(kind == 'discrete')}: the matrix looks transposed. "
                "Rows are 'from' and columns are 'to'; pass the transpose."
            )
    if found == "discrete" and diagonal[row] < -MISPRINT:
        raise bad_entry(f"the diagonal entry in {name_row(row)}", diagonal[row])
    hint = "" if diagonal.any() else ' For rates with the diagonal left out, pass time="continuous".'
    raise InvalidModelError(f"{fault}. Rows of probabilities sum to 1, and rows of a generator to 0.{hint}")


def _warn(message: str) -> None:
    """Warn at the first caller outside this package, so that each place in the user's code is told once."""
    package, frame, depth = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)
