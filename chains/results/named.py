"""Measures that were not solved from a chain, under the names of those that are."""

from collections.abc import Mapping
from typing import Any

from chains.parameters import unknown_name
from chains.results.metrics import look_up
from mam.errors import InvalidModelError


class MissingMeasureError(InvalidModelError, AttributeError):
    """A result was asked for a measure that its model does not have."""


class Named:
    """The entries of `measures`, as attributes or by metric name."""

    def __init__(self, subject: str, measures: Mapping[str, Any]) -> None:
        self._subject, self._measures = subject, measures

    def __getitem__(self, metric: str) -> Any:
        return look_up(self, metric)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._measures:
            raise MissingMeasureError(str(unknown_name(f"measure of {self._subject}:", name, self._measures)))
        return self._measures[name]

    def __dir__(self) -> list[str]:
        return list(self._measures)

    def __repr__(self) -> str:
        return f"<{self._subject}: {', '.join(self._measures)}>"
