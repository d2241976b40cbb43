"""Which account of the customers goes with which result."""

from typing import Any

from chains.policies.n_policy import NPolicyResult
from chains.policies.nd_policy import NDPolicyResult
from chains.policies.two_speed import TwoSpeedResult
from chains.policies.two_stage import TwoStageResult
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
    if type(result) not in _KINDS or result._truncation:
        # However the numbers were found, the law of a wait is read off the embedded chain.
        solved = result.model._solve("embedded", result.model._default_tol)
        result = getattr(solved, "_orders", solved)
    customers: Customers = _KINDS[type(result)](result, served)
    return customers
