"""Plugins as researchers really write them."""

import csv
from pathlib import Path

import pytest

from tests.support.commands import tvrecon

PLUGIN = """
from dataclasses import dataclass
from types import SimpleNamespace
import torch
from tvrecon import experiments, problems, solvers

def unseeded(iterations: int = 0):
    return problems.ElasticNet(torch.randn(6, 6), torch.randn(6), l1=0.1)

@dataclass(frozen=True)
class Careless(solvers.Solver):
    factor: float = 1.0
    def init(self, problem):
        return SimpleNamespace(x=problem.x0, y=problem.y0)
    def step(self, problem, state):
        state.x.add_(1 / self.factor).mul_(self.factor)
        return state

experiments.register_problem("unseeded", unseeded)
solvers.register("careless", Careless)
"""


@pytest.fixture
def run(here):
    Path("mine.py").write_text(PLUGIN)

    def run(solvers, problem="", status=0):
        config = f"problem: {{type: unseeded{problem}}}\nsolvers: {solvers}\nstop: {{max_iter: 20}}"
        Path("c.yaml").write_text(config)
        flags = "--plugin", "mine.py", "--out", ".", "--overwrite"
        result = tvrecon("run", "c.yaml", *flags, status=status)
        return (
            result.stderr if status else [*csv.DictReader(Path("results.csv").read_text().split())]
        )

    return run


def test_a_run_depends_neither_on_the_others_nor_on_the_global_generator(run):
    assert run("[cp]")[0]["kkt"] == run("[careless, cp]")[1]["kkt"]
    assert "scored on its averages" in Path("tables.tex").read_text()


def test_an_explosion_is_called_divergence(run):
    assert run("[{name: careless, factor: 30}, cp]")[0]["status"] == "diverged"


def test_a_bug_is_placed_in_the_plugin(run):
    assert "line 16, in Careless.step" in run("[{name: careless, factor: 0}]", status=1)


def test_a_field_may_not_hide_a_column(run):
    assert "Rename" in run("[cp]", ", iterations: 3", status=2)
