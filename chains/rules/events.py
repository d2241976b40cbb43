"""What a rule function yields."""

from typing import Any, NamedTuple


class Rate(NamedTuple):
    """A move to `target` at this rate. `target` is a state, or a dict from states to probabilities."""

    rate: float
    target: Any
    name: str | None = None


class Timer(NamedTuple):
    """A move to `target` when a time drawn from `distribution` ends.

    It runs on for as long as the states offer a timer of this name, and starts afresh after it fires.
    """

    name: str
    distribution: Any
    target: Any
