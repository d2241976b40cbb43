"""The time until a finite Markov regenerative process is absorbed, from starts that may lie within a period.

`process.py` states the process, and `periods.py` says for how many steps each period is followed. `table.py` holds the
transforms of the time that so many steps take, with those of `residuals.py` for the rest of a period. `equations.py`
solves for the transforms of all states, and `time.py` sums them over the starts.
"""
