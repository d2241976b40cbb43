"""Event simulation of the models. It reads their fields, and shares no numerical code with the solver."""

from chains.simulation.estimates import Estimate
from chains.simulation.result import SimulationResult
from chains.simulation.run import simulate

__all__ = ["Estimate", "SimulationResult", "simulate"]
