"""Any solver as a back end of `denoise`, which then proves its result in the usual way."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tvrecon._util.arrays import Array
from tvrecon.backends.tensor import first_iterates, tensor_gap_sums
from tvrecon.functions import Box, Quadratic
from tvrecon.problems.saddle import SaddleProblem
from tvrecon.solvers.base import Solver
from tvrecon.solvers.names import as_solver
from tvrecon.tv.task import Task
from tvrecon.tv.tensors import model_gradient, task_dual


class _Sample:
    """One sample in the paper's form, with ``mu = 1 / weight`` and the dual in the unit ball."""

    def __init__(self, task: Task, solver: Solver, v: Tensor, w: Tensor) -> None:
        # Solvers start with steps that suit images in [0, 1], whatever the data's units are.
        span = float(task.data.max() - task.data.min())
        self.unit = span if span and not 0.25 <= span <= 4 else 1.0
        self.weight = float(task.weight.mean()) or self.unit
        scaled = task.scaled(1 / self.unit).converted(lambda array: array.to(v.dtype))
        self.problem = SaddleProblem(
            model_gradient(task.model, scaled.valid),
            v / self.unit,
            w / self.weight,
            f1=Quadratic(self.unit / self.weight, center=scaled.data),
            f2=Box(scaled.model.low, scaled.model.high),
            g2=task_dual(replace(scaled, weight=task.weight.to(v.dtype) / self.weight)),
            dual_ratio=2.0,
        )
        self.solver, self.state = solver, solver.init(self.problem)

    def advance(self, iterations: int) -> tuple[Tensor, Tensor]:
        for _ in range(iterations):
            self.state = self.solver.step(self.problem, self.state)
        x, y = self.solver.output(self.problem, self.state)
        return x[0] * self.unit, y[0] * self.weight


class SolverIteration:
    """Runs the solver on one sample after another. Its steps are its own, not the table's."""

    def __init__(
        self, task: Task, solver: Solver | str, start: tuple[Tensor, Tensor] | None = None
    ) -> None:
        self.task, self.solver = task.converted(Tensor.detach), as_solver(solver)
        self.v, self.w = start or first_iterates(self.task)
        self._samples: dict[int, _Sample] = {}

    def continued(self, task: Task, start: tuple[Array, Array]) -> SolverIteration:
        return SolverIteration(task, self.solver, start)

    def gap_sums(self, samples: np.ndarray) -> np.ndarray:
        return tensor_gap_sums(self.task.select(samples), self.v[samples], self.w[samples])

    @torch.no_grad()
    def advance(self, samples: np.ndarray, steps: np.ndarray) -> None:
        for index in samples.tolist():
            if index not in self._samples:
                one = np.array([index])
                self._samples[index] = _Sample(
                    self.task.select(one), self.solver, self.v[one], self.w[one]
                )
            x, self.w[index] = self._samples[index].advance(len(steps))
            self.v[index] = x.clamp(self.task.model.low, self.task.model.high)
