"""The best policy of any shape, for rules with choices.

`choices` makes each choice a state of its own, so that the engine can search the rules as it does any others. `cut`
solves a truncation by policy iteration, and reads its `thresholds`. `search` raises the cut until it no longer shapes
the answer, on the evidence of `high_levels` and `stability`.
"""
