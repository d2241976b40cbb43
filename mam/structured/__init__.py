"""Chains whose states are a level and a phase: QBD, M/G/1-type and G/M/1-type.

`blocks` and `boundary` read the input and `row_sums` checks it. `repeating` solves the matrix equation, by `reduction`,
`iteration` or `newton`. `censoring` solves the boundary levels and `tail` the rest. A G/M/1-type chain is `mirrored`:
with its blocks transposed it has the shape of an M/G/1-type chain, and most steps treat the two alike.
"""
