"""Pictures of results, sweeps and chains. Each function draws on `ax`, or on a new figure, and returns the axes."""

from chains.plots.decisions import policy
from chains.plots.matrices import blocks, diagram
from chains.plots.optimum import cost
from chains.plots.results import distribution, tail, transient
from chains.plots.tables import curves, front, heat_map

__all__ = ["blocks", "cost", "curves", "diagram", "distribution", "front", "heat_map", "policy", "tail", "transient"]
