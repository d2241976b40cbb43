from .building import Customers as Customers
from .building import law_of as law_of
from .n_policy import n_policy_customers as n_policy_customers
from .nd_policy import BatchCustomers as BatchCustomers
from .two_stage import two_stage_customers as two_stage_customers
