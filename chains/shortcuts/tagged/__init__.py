"""A tagged customer's chain under each policy, built by hand from what the embedded chain says that arrivals find.

`building.py` collects the states, moves and starts, and `chains.rules.tagged` turns them into a law, as it does for a
rule. Weights are per customer.
"""

import lazy_loader

# The names stand in __init__.pyi. They need much of SciPy, so each is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
