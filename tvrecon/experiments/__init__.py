"""Experiments from YAML: run them, read their results, and add problems and metrics."""

from tvrecon.experiments import measurements  # noqa: F401 (it registers its problem)
from tvrecon.experiments.cases import Case, register_problem
from tvrecon.experiments.metrics import register_metric
from tvrecon.experiments.results import Results, load
from tvrecon.experiments.runner import run

__all__ = ["Case", "Results", "load", "register_metric", "register_problem", "run"]
