"""The checks, and so the limits of size, that several policies share."""

from typing import Any

from chains.distributions import Distribution
from chains.distributions.arrivals import arrival_process
from chains.distributions.fields import duration
from chains.parameters import POSITIVE, Check, OrNone, count_up_to
from chains.results.result import Points
from mam.arrays import Floats
from mam.scalar.series import Series

START_THRESHOLD = count_up_to(1_000_000)
SWITCH_THRESHOLD = count_up_to(100_000)
CAPACITY = OrNone(count_up_to(100_000))
ARRIVALS: dict[str, Check] = {"arrival_rate": OrNone(POSITIVE), "arrivals": OrNone(arrival_process)}
SETUP = OrNone(duration)


def with_counts(counts: Series, delay: Distribution | None, rates: Floats) -> Series:
    """`counts` and the arrivals during a delay, which may be absent."""
    return counts if delay is None else counts * delay._counts(rates)


def mean_of(delay: Distribution | None, points: Points) -> Any:
    return points.floats(0.0 if delay is None else delay.mean)
