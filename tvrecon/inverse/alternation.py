"""Reconstruction on the CPU, with many fused TV steps for each use of the operator.

A TV step on the fused kernels costs a small part of an FFT. So where the data term has a
proximal map, Douglas-Rachford splitting alternates that map with a denoising problem, which
ABPD-PGS solves from its last result. The problem and its stopping test stay what they are.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tvrecon._util.arrays import per_sample
from tvrecon.backends.cpu.fused import FusedIteration
from tvrecon.backends.table import FUSED
from tvrecon.inverse.problem import TVReconstruction
from tvrecon.problems.saddle import SaddleProblem
from tvrecon.solvers.base import Solver
from tvrecon.solvers.schedule import denoising_steps

CHECK_EVERY, ITERATION_LIMIT = 4, 5000
_INNER_WEIGHT = 0.3  # of the image's spread: the step is what gives the denoising this weight
_RELAXATION = 1.6
_SHORTEST, _LONGEST = 12, 2000  # inner iterations


class AlternationState(NamedTuple):
    x: Tensor
    y: Tensor
    noisy: Tensor  # what x is the denoised form of
    iteration: int


def applies(problem: TVReconstruction) -> bool:
    """Autograd cannot follow the kernels, and active bounds make the alternation slow."""
    prior, x0 = problem.prior, problem.x0
    needs_gradient = torch.is_grad_enabled() and (x0.requires_grad or prior.weight.requires_grad)
    return (
        problem.data_prox is not None
        and prior.model.regulariser in (FUSED.regularisers or ())
        and x0.device.type == "cpu"
        and x0.shape[1] <= FUSED.auto_channels
        and not (needs_gradient or prior.model.bounded)
    )


@dataclass(frozen=True)
class Alternation(Solver):
    """For a problem to which it `applies`."""

    threads: int

    def init(self, problem: SaddleProblem) -> AlternationState:
        return AlternationState(problem.x0, problem.y0, problem.x0, 0)

    def step(self, problem: SaddleProblem, state: AlternationState) -> AlternationState:
        assert isinstance(problem, TVReconstruction) and problem.data_prox
        x, y, noisy, k = state
        step = _INNER_WEIGHT / problem.unit
        fitted = problem.data_prox.prox(noisy.lerp(x, 2), per_sample(step, x))
        noisy = noisy.add(fitted - x, alpha=_RELAXATION)

        task = problem.denoising(noisy, step)
        dual = y * per_sample(step, y)
        start = x.numpy().reshape(task.data.shape), dual.numpy().reshape(task.dual_shape)
        inner = FusedIteration(task, self.threads, start)
        length = min(_SHORTEST + k + k**2 // 100, _LONGEST)  # Later ones have to be more exact.
        # The schedule's first steps are so long that they would undo the warm start.
        steps = denoising_steps(task.norm, length // 4, length // 4 + length)
        inner.advance(np.arange(len(task.data)), steps)
        x, dual = (
            torch.from_numpy(inner.v).view(x.shape),
            torch.from_numpy(inner.w).reshape(y.shape),
        )
        return AlternationState(x, dual / per_sample(step, y), noisy, k + 1)
