"""The working precision, and the loop that raises it until a value stands still."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import mpmath
import numpy as np

from mam.errors import ConvergenceError

# A context of our own leaves the user's mpmath.mp alone. It is still shared state, hence the lock.
mp: Any = mpmath.MPContext()
_lock = threading.RLock()

# An mpmath number, or an int where a value is exact by the structure of the model.
Number: TypeAlias = Any

_UNDERFLOW_DIGITS = 340


@dataclass(frozen=True)
class Accuracy:
    """How closely two attempts must agree, and the digits that each works with.

    An inversion is never exactly 0 by accident. A series may be, when a small number is rounded away.
    """

    tolerance: float
    digits: tuple[int, ...]
    trusts_zero: bool = True


SERIES = Accuracy(1e-12, (32, 48, 72, 108, 160, 240, 360, 540, 800, 1200, 1800, 2700), trusts_zero=False)
SMOOTH_INVERSION = Accuracy(1e-10, (32, 48, 72, 96, 48, 72, 108, 160, 240))
ROUGH_INVERSION = Accuracy(1e-7, (32, 48, 72, 108, 160, 240))


class TooFewDigitsError(ArithmeticError):
    """This attempt cannot succeed; go on to the next."""


class Value(float):
    """A formula's value. `error` is its relative change in the last increase of precision."""

    error: float = 0.0


def value(number: Number, error: float) -> Value:
    result = Value(float(number) + 0.0)
    result.error = error
    return result


def require_digits(magnitude: Number) -> None:
    """Skip an attempt in which terms of this size would cancel.

    Two attempts that both lose every digit of a term can agree, so their agreement alone would not do.
    """
    if mp.log10(abs(magnitude)) > mp.dps - 16:
        raise TooFewDigitsError


def refine(evaluate: Callable[[int], Number], accuracy: Accuracy, name: str) -> Value:
    """Call `evaluate(attempt)` with more and more digits until two successive values agree."""
    previous = None
    closest = math.inf
    for attempt, digits in enumerate(accuracy.digits):
        # An attempt in doubles may overflow; it then agrees with no other.
        with _lock, mp.workdps(digits), np.errstate(all="ignore"):
            try:
                current = evaluate(attempt)
            except TooFewDigitsError:
                previous = None
                continue
            change = math.inf if previous is None else _relative_change(previous, current, accuracy)
        if change <= accuracy.tolerance:
            return value(current, change)
        previous, closest = current, min(closest, change)
    cause = f"it still changed by {closest:.0e}" if closest < math.inf else "its terms cancel too much"
    raise ConvergenceError(
        f"the formula for {name} did not settle to a relative error of {accuracy.tolerance:g} ({cause}); "
        "use model.solve() or chains.simulate instead."
    )


def _relative_change(previous: Number, current: Number, accuracy: Accuracy) -> float:
    if isinstance(current, int) or mp.isinf(current):
        return 0.0 if previous == current else math.inf
    if float(previous) == 0 and float(current) == 0:
        return 0.0 if current != 0 or accuracy.trusts_zero or mp.dps > _UNDERFLOW_DIGITS else math.inf
    return float(abs(previous / current - 1)) if current != 0 else math.inf
