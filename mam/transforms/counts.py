"""How many Poisson events during a random time matter to its transform."""

import math
from typing import Protocol

from mam.arrays import Floats

NEGLIGIBLE_EXPONENT = 42.0  # exp(-42) is below rounding


class Counts(Protocol):
    """A law on 0, 1, 2, ..., as a `mam.scalar.series.Series` holds it."""

    def tails(self) -> "Counts": ...

    def head(self, length: int) -> Floats: ...


def count_band(counts: Counts, rate: float, damping: float, floor: float, most: int) -> int:
    """How many counts, up to `most`, leave out no more than the probability `floor`, or only what damping hides."""
    if damping > 0:
        events = rate * NEGLIGIBLE_EXPONENT / damping
        most = int(min(most, events + 10 * math.sqrt(events) + 16))
    tails, length = counts.tails(), 64
    while length < most and tails.head(length)[0, -1] > floor:
        length *= 2
    return min(int((tails.head(min(length, most)) > floor).sum()) + 1, most)
