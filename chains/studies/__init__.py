"""Questions that take many solves: the best parameters, trade-offs and derivatives."""
