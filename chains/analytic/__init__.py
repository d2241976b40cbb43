"""The transform formulas of the five papers, corrected. They share no numerical code with the solver."""

from chains.analytic.entry import solve, transient
from chains.analytic.fields import NoFormulaError

__all__ = ["NoFormulaError", "solve", "transient"]
