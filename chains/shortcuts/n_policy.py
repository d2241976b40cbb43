"""The N-policy at departures: an M/G/1-type chain whose row for the empty system is its own."""

import dataclasses
from typing import Protocol

import numpy as np

from chains.distributions import Distribution
from chains.results.customer_time import WaitLaw
from chains.results.inventory import StockModel, StockResult
from chains.results.load import Load
from chains.results.queue import OfferedModel
from chains.results.result import Points, Swept
from chains.shortcuts import tagged
from chains.shortcuts.shortcut import Shortcut, ShortcutResult, mean_of, with_counts
from mam.arrays import Floats
from mam.scalar.mg1 import ScalarMG1
from mam.scalar.series import Series, unit


class NFields(OfferedModel, Protocol):
    @property
    def arrival_rate(self) -> Swept: ...
    @property
    def service(self) -> Distribution: ...
    @property
    def threshold(self) -> Swept: ...
    @property
    def setup(self) -> Distribution | None: ...


class InventoryFields(NFields, StockModel, Protocol): ...


def embedded_chain(model: NFields, points: Points, load: Load, tol: float) -> ScalarMG1:
    """The number that each departure leaves."""
    rates = points.floats(model.arrival_rate)
    step = model.service.counts(rates)
    first = with_counts(step, model.setup, rates).shifted(points.ints(model.threshold - 1))
    return ScalarMG1(step, first, load.slack)


class NPolicyResult(ShortcutResult[NFields, ScalarMG1]):
    @property
    def _present(self) -> Series:
        # Arrivals are Poisson and levels are crossed one at a time, so departures see time averages.
        return self._visits[0]

    @property
    def _waiting(self) -> Series:
        model, points = self.model, self._points
        behind_first = with_counts(unit(points.size), model.setup, points.floats(model.arrival_rate))
        behind_first = behind_first.shifted(points.ints(model.threshold - 1))
        behind_any = behind_first + self._visits[0].shifted(-1)
        # The time with k arrivals so far during a draw is P(more than k arrive) / arrival_rate.
        return behind_first.shifted(1).tails() + behind_any * self._chain.step.tails()

    @property
    def _mode_times(self) -> dict[str, Floats]:
        model, points = self.model, self._points
        return {
            "idle": points.floats(model.threshold / model.arrival_rate),
            "setup": mean_of(model.setup, points),
            "busy": self._visits[0].total() * model.service.mean,
        }

    @property
    def _switches(self) -> Floats:
        return np.ones(self._points.size)


class InventoryResult(StockResult, NPolicyResult):
    model: InventoryFields


def wait_law(model: NFields, chain: ScalarMG1, served: bool, mean: float) -> WaitLaw:
    fields = model.arrival_rate, model.service, int(model.threshold), model.setup
    return tagged.n_policy_law(*fields, chain.slack.item(), served, mean)


N_POLICY = Shortcut(embedded_chain, NPolicyResult, wait_law)
INVENTORY = dataclasses.replace(N_POLICY, result=InventoryResult)
