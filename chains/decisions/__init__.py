"""The best policy of any shape, for rules with choices.

`choices` makes each choice a state of its own, so that the engine can search the rules as it does any others. `cut`
solves a truncation by policy iteration, and reads its `thresholds`. `control` grows the truncation until the answer is
its own no longer, and asks `stability` about policies that fail.
"""
