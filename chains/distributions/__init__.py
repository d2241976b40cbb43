"""Random times, and the Poisson counts through which they enter a chain."""

from chains.distributions.base import Distribution
from chains.distributions.densities import LogNormal, Pareto, Uniform, Weibull
from chains.distributions.from_scipy import SciPy
from chains.distributions.gamma import Erlang, Exponential, Gamma
from chains.distributions.phase_type import HyperExponential, PhaseType
from chains.distributions.samples import Deterministic, Empirical

__all__ = [
    "Deterministic",
    "Distribution",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "HyperExponential",
    "LogNormal",
    "Pareto",
    "PhaseType",
    "SciPy",
    "Uniform",
    "Weibull",
]
