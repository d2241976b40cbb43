"""Chains given by a function that lists the transitions out of a state."""
