from . import (
    datasets,
    dynamics,
    evaluation,
    experiments,
    functions,
    geometry,
    nn,
    operators,
    problems,
    solvers,
)
from .errors import ConvergenceWarning, InputError, UnsupportedError
from .imaging.denoising import denoise
from .imaging.reconstruction import reconstruct
from .imaging.report import Report
from .solvers.driver import solve

__version__: str
__all__ = [
    "ConvergenceWarning",
    "InputError",
    "Report",
    "UnsupportedError",
    "datasets",
    "denoise",
    "dynamics",
    "evaluation",
    "experiments",
    "functions",
    "geometry",
    "nn",
    "operators",
    "problems",
    "reconstruct",
    "solve",
    "solvers",
]
