"""Convex functions: proximal terms, smooth terms, and the base classes for your own."""

from tvrecon.functions.base import Function, SmoothFunction
from tvrecon.functions.data_terms import LeastSquares
from tvrecon.functions.penalties import L1Norm, Quadratic
from tvrecon.functions.sets import Box, L21Ball, Simplex

__all__ = [
    "Box",
    "Function",
    "L1Norm",
    "L21Ball",
    "LeastSquares",
    "Quadratic",
    "Simplex",
    "SmoothFunction",
]
