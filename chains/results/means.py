"""A quantity of which only the mean is known."""

from typing import Any

from chains.results.result import MissingMeasureError, shown
from mam.arrays import Floats


class MeanOnly:
    """Has `mean`; asking for more gives `reason`."""

    def __init__(self, mean: Floats, single: bool, reason: str) -> None:
        self.mean, self._reason = shown(mean, single), reason

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise MissingMeasureError(f"{name} is not available: {self._reason}")

    def __repr__(self) -> str:
        return f"<mean {self.mean}>"
