"""What a shortcut offers, and what their results share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from chains.distributions import Distribution
from chains.results.customer_time import WaitLaw
from chains.results.load import Load
from chains.results.queue import FindLaw, OfferedModel, QueueResult, Waits
from chains.results.result import Points, measure
from mam.arrays import EPS, Floats, Ints
from mam.results import LEAST_ERROR, Diagnostics
from mam.scalar.chain import ScalarChain
from mam.scalar.series import Series
from mam.scalar.truncation import Truncation

Fields = TypeVar("Fields", bound=OfferedModel)
Chain = TypeVar("Chain", bound=ScalarChain)


class ShortcutResult(QueueResult, Generic[Fields, Chain]):
    """Measures read off the visits of a scalar chain, which come from its recursions or from a truncation."""

    model: Fields

    def __init__(
        self, model: Fields, points: Points, waits: Waits, load: Load, chain: Chain, truncation: Truncation | None
    ) -> None:
        super().__init__(model, points, waits)
        self._load = load
        self._chain = chain
        self._truncation = truncation
        self._visits = (truncation or chain).visits()

    @property
    def _throughput(self) -> Floats:
        return self._points.floats(self.model.offered_rate)

    @property
    def _model_error(self) -> Floats | float:
        """What the policy's own recursions add to the error."""
        return 0.0

    @measure
    def error(self) -> Floats:
        """The estimated relative error of `number.mean`."""
        truncated = self._truncation.error + 64 * EPS / self._load.slack if self._truncation else 0.0
        return self._load.error + (LEAST_ERROR + self._model_error + truncated)

    @measure
    def diagnostics(self) -> Diagnostics:
        """The method, the number of levels with rows of their own (or of states), iterations and residual."""
        if self._truncation:
            last = self._truncation.diagnostics
            return Diagnostics(f"truncated: {last.method}", last.size, self._truncation.solves, last.residual)
        residual = float(self._chain.residual(self._visits).max())
        chain = self._chain
        return Diagnostics(f"embedded: {chain.method}", chain.boundary_levels, chain.iterations, residual)


def walk_error(counts: Distribution, load: Floats, threshold: Ints) -> Floats:
    """The error that a walk below a threshold gathers. It is largest without drift, where every level counts."""
    return np.asarray(4 * counts.count_error * np.minimum(threshold, 50 / np.maximum(np.abs(1 - load), 1e-300)))


def with_counts(counts: Series, delay: Distribution | None, rates: Floats) -> Series:
    """`counts` and the arrivals during a delay, which may be absent."""
    return counts if delay is None else counts * delay.counts(rates)


def mean_of(delay: Distribution | None, points: Points) -> Floats:
    return points.floats(0.0 if delay is None else delay.mean)


@dataclass(frozen=True)
class Shortcut(Generic[Fields, Chain]):
    """For Poisson or renewal arrivals and unlimited room: a policy's embedded `chain`, and the `result` to read off it.

    `wait_law` may give the law of a wait, or if told so of a sojourn, from its mean and a tagged customer's chain. Else
    one is followed through the rule. `lacks_waits` may say why there is neither.
    """

    chain: Callable[[Fields, Points, Load, float], Chain]
    result: type[ShortcutResult[Fields, Chain]]
    wait_law: Callable[[Fields, Chain, bool, float], WaitLaw | None] = lambda model, chain, served, mean: None
    lacks_waits: Callable[[Chain], str | None] = lambda chain: None

    def solve(
        self, model: Fields, points: Points, load: Load, tol: float, waits: FindLaw, truncated: bool = False
    ) -> QueueResult:
        chain = self.chain(model, points, load, tol)

        def law(served: bool, mean: float) -> WaitLaw:
            return self.wait_law(model, chain, served, mean) or waits(served, mean)

        truncation = Truncation(chain, tol) if truncated else None
        return self.result(model, points, self.lacks_waits(chain) or law, load, chain, truncation)
