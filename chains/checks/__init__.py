"""Hold the chain against the formulas, the simulation, and the user's own formulas."""
