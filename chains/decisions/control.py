"""`control`: the policy of least long-run cost."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from chains.decisions.best import BestPolicy
from chains.decisions.choices import DecisionRules, Prices
from chains.decisions.problem import Problem
from chains.decisions.search import PolicySearch
from chains.rules.model import Rules
from chains.rules.reader import of_state
from chains.rules.solving import searched
from mam.checks import check_tol
from mam.errors import InvalidModelError
from mam.results import Diagnostics, require_accuracy


def control(
    model: Rules,
    cost: Callable[..., Any] | None = None,
    prices: Mapping[str, float] | None = None,
    *,
    tol: float | None = None,
) -> BestPolicy:
    """The best of all stationary policies: which option to take at each `Choice` of the rules.

    `cost(*state)` is a rate per unit time. `prices` are paid each time that a timer, rate or option of that name
    happens; a reward is a negative price. `tol` bounds the error, relative to the sum of the sizes of all costs and
    prices per unit time; by default it is 1e-9. Of options that tie, the first is taken.
    """
    _check(model, cost, prices)
    check_tol(tol)
    tol = model.default_tol if tol is None else tol
    cost_rate = of_state(model.bound(cost), len(model.start), "the cost") if cost else lambda state: 0.0
    given = Prices({name: float(price) for name, price in (prices or {}).items()})
    problem = Problem(model.bound(model.rules), model.start, cost_rate, given, tol)
    rules = DecisionRules(problem.rules)
    found = searched(rules, model.start, "auto", lambda search: PolicySearch(problem, rules, search))

    cut, least = found.stage.cut, found.stage.cost.value
    if scale := max(cut.scale, abs(least)):
        require_accuracy(found.error / scale, tol, "rounding allows no better at this size and load")
    truncation = cut.truncation
    method = "policy iteration" + ("" if truncation.whole else f", cut at level {truncation.ceiling - 1:,}")
    diagnostics = Diagnostics(method, len(cut.embedded.periods), cut.best.iterations, found.stage.gap)
    examined = None if truncation.whole else int(truncation.trusted)
    return BestPolicy(least, found.error, examined, diagnostics, cut.thresholds, model)


def _check(model: object, cost: object, prices: object) -> None:
    if not isinstance(model, Rules):
        raise InvalidModelError(
            f"control takes Rules in which some targets are a Choice; got {model!r:.80}. For the best parameters of a "
            "policy, use chains.optimize."
        )
    if cost is not None and not callable(cost):
        raise InvalidModelError(f"cost must be a function of the state, such as lambda n, mode: n; got {cost!r:.80}.")
    if prices is not None and not isinstance(prices, Mapping):
        raise InvalidModelError(f'prices must be a dict, such as {{"wake": 200}}; got {prices!r:.80}.')
    for name, price in (prices or {}).items():
        if not isinstance(price, Real) or not math.isfinite(price):
            raise InvalidModelError(f"the price of {name!r} must be a finite number; got {price!r:.80}.")
    if cost is None and not prices:
        raise InvalidModelError("control needs something to minimize: a cost, prices, or both.")
