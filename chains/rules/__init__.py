"""Models stated as rules: what may happen in each state, at a rate or when a timer ends.

`reader` calls the user's function, and `moves` turns phase-type timers into phases, which leaves at most one *clock*:
a timer with a general distribution. `search` numbers the states, and `survey` finds from where on they repeat, by
`repetition` and the symbolic level of `far`. Either gives a `graph`. `windows` follows it from one start of the clock
to the next, and `embedded` solves the chain of those starts (a Markov regenerative process). `repeating` adds a tail
that repeats for ever, and `truncated` cuts any other. `solving` chooses between them, and `result` reads the measures.
"""
