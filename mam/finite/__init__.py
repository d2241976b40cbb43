"""Chains given by one finite matrix."""
