from .n_policy import n_policy_law as n_policy_law
from .nd_policy import nd_policy_law as nd_policy_law
from .two_stage import two_stage_law as two_stage_law
