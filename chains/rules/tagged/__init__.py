"""Waits and sojourns, by following one customer through the rule.

The customer's *rank* is its place in the line. A node and a rank make a state of an absorbing process, which ends when
the rank reaches 0. `levels.py` lists the nodes, and `stages.py` says what each transition does to a rank. `lumping.py`
finds where the customers behind make no difference, `ranks.py` builds the process, and `joining.py` its starts. Ranks
without end are closed off by `far.py` or `listing.py`, between which `routes.py` chooses. `balanced.py` and `law.py`
turn it all into a distribution.
"""

import lazy_loader

# It is imported on first use, so a model that is asked for no wait starts without it.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
