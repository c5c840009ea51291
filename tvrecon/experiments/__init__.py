"""Experiments from YAML: run them, and add problems of your own."""

from tvrecon.experiments import measurements  # noqa: F401 (it registers its problem)
from tvrecon.experiments.cases import Case, register_problem
from tvrecon.experiments.runner import run

__all__ = ["Case", "register_problem", "run"]
