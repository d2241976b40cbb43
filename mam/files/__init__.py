"""Chains in files, and text files as people save them."""
