"""The paper's problems, and the type from which to build your own."""

from tvrecon.problems.games import MatrixGame, QuadraticGame
from tvrecon.problems.least_squares import ElasticNet, SimplexLeastSquares
from tvrecon.problems.saddle import SaddleProblem
from tvrecon.problems.tv_denoising import TVDenoising

__all__ = [
    "ElasticNet",
    "MatrixGame",
    "QuadraticGame",
    "SaddleProblem",
    "SimplexLeastSquares",
    "TVDenoising",
]
