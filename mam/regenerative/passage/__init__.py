"""The time until a Markov regenerative process first reaches a goal.

Read `periods`, `steps`, `descents`, `equations`, `atoms` and `solution`, in this order.
"""
