"""Subtraction-free linear algebra on matrices of rates."""
