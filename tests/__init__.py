"""A regular package, so that the one of this name which Ciw installs for the benchmarks does not hide it."""
