"""What a rule function yields."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mam.errors import InvalidModelError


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


class Choice:
    """In the place of a target: `options` maps names to targets, and `chains.control` finds which to take."""

    __slots__ = ("options",)

    def __init__(self, options: Mapping[str, Any]) -> None:
        if not (type(options) is dict or isinstance(options, Mapping)) or not options:
            raise InvalidModelError(
                f'a Choice takes a dict from names to targets, such as {{"admit": n + 1, "refuse": n}}; got '
                f"{options!r:.80}."
            )
        self.options = dict(options)
        for name, target in self.options.items():
            if not isinstance(name, str):
                raise InvalidModelError(f"the name of an option must be text; got {name!r:.80}.")
            if isinstance(target, Choice):
                raise InvalidModelError(f"option {name!r} is a Choice itself; list all the options in one.")

    def __repr__(self) -> str:
        return f"Choice({self.options!r})"
