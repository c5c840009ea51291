"""Linear maps with their adjoints and safe bounds on their norms."""

from tvrecon.operators.base import LinearOperator
from tvrecon.operators.gradient import Gradient
from tvrecon.operators.matrix import Matrix

__all__ = ["Gradient", "LinearOperator", "Matrix"]
