"""Laplace transforms: their values along a line, and their numerical inversion."""
