"""Solves the models for which no distance can be proved, to a relative KKT residual."""

from __future__ import annotations

import warnings

import numpy as np
import torch
from torch import Tensor

from tvrecon._util.arrays import Array, is_tensor, like, to_tensor
from tvrecon._util.checks import require_weights
from tvrecon.backends.settings import Settings
from tvrecon.errors import ConvergenceWarning, InputError
from tvrecon.inverse import alternation
from tvrecon.inverse.measurement import NormalisedOperator
from tvrecon.inverse.problem import Prior, TVReconstruction
from tvrecon.operators.blocks import Identity
from tvrecon.solvers.driver import solve
from tvrecon.tv.task import Task

DEFAULT_RTOL = 1e-3
ITERATION_LIMIT = 100_000
_CHECK_EVERY = 20
_ROUNDINGS = 8  # Residuals were seen to level off at up to 5.5 of them.
Figures = dict[str, np.ndarray]


def prior_weight(weight: Tensor, samples: int, axes: int) -> Tensor:
    """From a task's weight to a `Prior`'s."""
    require_weights(weight)
    return weight.reshape(samples, -1, 1, *(weight.shape[2:] or [1] * axes))


def needs_float64(problem: TVReconstruction, rtol: float | None) -> bool:
    """Rounding x by eps changes the residual by eps, over the weight where that is small."""
    x0 = problem.x0.detach()
    if x0.dtype != torch.float32 or rtol == 0:
        return False
    reach = _ROUNDINGS * torch.finfo(x0.dtype).eps * x0.flatten(1).abs().amax(1).clamp_min(1)
    return bool((reach / torch.as_tensor(problem.unit).clamp(max=1) > (rtol or DEFAULT_RTOL)).any())


def solve_reconstruction(
    problem: TVReconstruction, settings: Settings
) -> tuple[Tensor, Figures, str]:
    """The image, each sample's figures, and the back end. ``settings.tol`` is the residual."""
    rtol = DEFAULT_RTOL if settings.tol is None else settings.tol
    solver, backend, interval, limit = settings.solver, "torch", _CHECK_EVERY, ITERATION_LIMIT
    # A fixed number of iterations means the same ones with and without a gradient.
    if solver is None and settings.backend == "auto" and rtol and alternation.applies(problem):
        solver = alternation.Alternation(settings.threads_for(problem.x0))
        backend, interval, limit = "fused", alternation.CHECK_EVERY, alternation.ITERATION_LIMIT
    limit = limit if settings.max_iter is None else int(settings.max_iter)
    result = solve(problem, solver, tol=rtol, max_iter=limit, check_every=interval, warn=False)
    status, iterations, residual = np.atleast_1d(result.status, result.iterations, result.residual)
    converged = status == "converged"
    if (status == "diverged").any():
        raise InputError(
            "The iteration diverged. Check that the operator is linear, and that its norm is an "
            "upper bound."
        )
    if rtol > 0 and not converged.all():
        warnings.warn(
            f"Stopped after {limit} iterations with a relative KKT residual of "
            f"{residual.max():.2e}, above the tolerance {rtol:.2e}. Raise max_iter.",
            ConvergenceWarning,
            stacklevel=3,
        )
    figures = {"iterations": iterations, "converged": converged, "residual": residual}
    return problem.image(result.x), figures, backend


def denoise_without_proof(task: Task, settings: Settings) -> tuple[Array, Figures, str]:
    def build(task: Task) -> TVReconstruction:
        data = task.data
        prior = Prior(
            task.model,
            prior_weight(task.weight, len(data), data.ndim - 2),
        )
        return TVReconstruction(
            NormalisedOperator(Identity(), data, tuple(data.shape), data), data, prior
        )

    tensors = task.converted(to_tensor)
    with torch.set_grad_enabled(torch.is_grad_enabled() and is_tensor(task.data)):
        problem = build(tensors)
        problem = build(tensors.in_float64()) if needs_float64(problem, settings.tol) else problem
        x, figures, backend = solve_reconstruction(problem, settings)
    return like(x, task.data).clip(task.model.low, task.model.high), figures, backend
