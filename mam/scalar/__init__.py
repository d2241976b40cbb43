"""Chains with scalar blocks and infinite rows, solved for many parameter points at once.

Every array has one row per point. A row of a chain is a `Series`, which is never cut off.
"""
