"""Which account of the customers goes with which result."""

from typing import Any

from chains.policies.n_policy import NPolicy, NPolicyResult
from chains.policies.nd_policy import NDPolicyResult
from chains.policies.two_speed import TwoSpeed, TwoSpeedResult
from chains.policies.two_stage import TwoStage, TwoStageResult
from chains.policies.waiting.customers import Customers
from chains.policies.waiting.n_policy import NPolicyCustomers
from chains.policies.waiting.nd_policy import NDPolicyCustomers
from chains.policies.waiting.two_speed import TwoSpeedCustomers
from chains.policies.waiting.two_stage import TwoStageCustomers

_KINDS: dict[type, Any] = {
    NPolicyResult: NPolicyCustomers,
    TwoSpeedResult: TwoSpeedCustomers,
    TwoStageResult: TwoStageCustomers,
    NDPolicyResult: NDPolicyCustomers,
}


def customers_of(result: Any, served: bool) -> Customers:
    model = result.model
    if getattr(model, "capacity", None) is not None:
        return _admitted(result, served)
    if type(result) not in _KINDS or result._truncation:
        # However the numbers were found, the law of a wait is read off the embedded chain.
        solved = model._solve("embedded", model._default_tol)
        result = getattr(solved, "_orders", solved)
    customers: Customers = _KINDS[type(result)](result, served)
    return customers


def _admitted(result: Any, served: bool) -> Customers:
    from chains.policies.waiting.finite_room import FiniteNPolicy, FiniteTwoSpeed, FiniteTwoStage

    model = result.model
    # A threshold that there is no room to reach leaves a plain queue.
    if isinstance(model, TwoSpeed):
        if model.threshold < result.model.capacity:
            return FiniteTwoSpeed(result, served)
        result = NPolicy(model.arrival_rate, model.service, 1, capacity=model.capacity).solve()
    if isinstance(model, TwoStage):
        if model.threshold > result.model.capacity:
            result = model._with({"threshold": 1, "fast_service_rate": model.service_rate}).solve()
        return FiniteTwoStage(result, served)
    return FiniteNPolicy(result, served)
