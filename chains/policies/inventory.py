"""A base-stock production line: the N-policy, read as stock (Borthakur and Gohain)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from chains.distributions import Distribution
from chains.distributions.fields import positive_duration
from chains.parameters import NON_NEGATIVE, POSITIVE, Number
from chains.policies.fields import SETUP, START_THRESHOLD
from chains.policies.load import Load
from chains.policies.n_policy import NRule
from chains.policies.queue import QueueResult
from chains.results.result import Points, Result, cached, measure
from mam.arrays import Bools, Floats
from mam.errors import InvalidModelError
from mam.scalar.series import Series, check_batch, finite

_LIMIT = START_THRESHOLD.limit


class InventoryResult(Result):
    """The stock measures, beside all those of the queue of unfilled production orders."""

    def __init__(self, orders: QueueResult) -> None:
        super().__init__(orders.model, orders._points)
        self._orders, self._stock = orders, orders._points.ints(orders.model.base_stock)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(type(self._orders), name):
            return getattr(self._orders, name)
        return super().__getattr__(name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._orders._measure_names()})

    @cached
    def _in_stock(self) -> Floats:
        """The weights of 1, 2, ... items on hand."""
        length = int(self._stock.max()) + 1
        check_batch(len(self._stock), length)
        orders = self._stock[:, None] - np.arange(1, length + 1)
        return np.where(orders >= 0, np.take_along_axis(self._orders._present.head(length), orders, axis=1), 0.0)

    @cached
    def _short(self) -> Series:
        """The weights of no stock, by the backlog."""
        return self._orders._present.shifted(-self._stock)

    @measure
    def on_hand(self) -> Series:
        """The items in stock."""
        return finite(np.column_stack([self._short.total(), self._in_stock]))

    @measure
    def backlog(self) -> Any:
        """The demands that wait for an item."""
        return self._short + finite(self._in_stock.sum(axis=1, keepdims=True))

    @measure
    def fill_rate(self) -> Any:
        """The share of demands that are met from stock at once."""
        met = self._in_stock.sum(axis=1)
        return met / (met + self._short.total())

    def cost(self, holding: float = 0, backlog: float = 0, startup: float = 0, fixed: float = 0) -> Any:
        """The cost per unit time, given the cost per unit time of an item in stock and of a waiting demand, the cost
        of one start-up, and a fixed cost per unit time."""
        total = NON_NEGATIVE("fixed", fixed) + NON_NEGATIVE("startup", startup) * self.cycle_rate
        total = total + NON_NEGATIVE("holding", holding) * self.on_hand.mean
        # The mean backlog may be infinite, and then costs nothing only if it is free.
        return total + backlog * self.backlog.mean if NON_NEGATIVE("backlog", backlog) else total


@dataclass(frozen=True, eq=False, repr=False)
class ProductionInventory(NRule):
    """Demands are Poisson, and wait if there is no stock. When the stock less the backlog falls to `reorder_level`,
    the line sets up, and then produces until the stock is `base_stock`. Modes: idle, setup, busy.
    """

    demand_rate: float
    production: Distribution
    base_stock: int
    reorder_level: int
    setup: Distribution | None = None

    _checks: ClassVar = {
        "demand_rate": POSITIVE,
        "production": positive_duration,
        "base_stock": Number("a whole number, 0 or more", whole=True, limit=_LIMIT),
        "reorder_level": Number("a whole number", least=-np.inf, strict=True, whole=True, limit=_LIMIT),
        "setup": SETUP,
    }
    arrivals = capacity = None

    @property
    def arrival_rate(self) -> float:  # type: ignore[override]
        return self.demand_rate

    @property
    def service(self) -> Distribution:  # type: ignore[override]
        return self.production

    @property
    def threshold(self) -> int:  # type: ignore[override]
        return self.base_stock - self.reorder_level

    def _check_together(self) -> None:
        if self.threshold < 1:
            raise InvalidModelError(
                f"reorder_level must be below base_stock; got {self.reorder_level} and {self.base_stock}."
            )

    def _clashing_points(self, points: Points) -> Bools:
        return points.ints(self.threshold) < 1

    def _load(self, points: Points) -> Load:
        demand = {"demand_rate": self.demand_rate, "production.mean": self.production.mean}
        return Load(points.size, demand, {}, self.production._mean_error)

    def _headline(self) -> list[str]:
        return ["on_hand.mean", "backlog.mean", "fill_rate", "cycle_rate", *(f"modes.{mode}" for mode in self._modes)]

    def _solve(self, method: str, tol: float) -> Any:
        return InventoryResult(super()._solve(method, tol))

    def _solve_points(self, points: Points, tol: float) -> Any:
        return InventoryResult(super()._solve_points(points, tol))
