"""Probing an operator with random vectors: a bound on its norm, and a test of its adjoint."""

from __future__ import annotations

import math

import torch
from scipy.linalg import eigvalsh_tridiagonal
from torch import Tensor

from tvrecon.errors import InputError
from tvrecon.operators.base import LinearOperator

_SHORTFALL = 0.1  # of the largest eigenvalue, which the margin makes up for
_FAILURE_PROBABILITY = 1e-9
_ADJOINT_TOLERANCE = 1e-3


def random_like(x: Tensor, seed: int) -> Tensor:
    """Gaussian entries that do not depend on the device, and leave torch's own generator alone."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(x.shape, dtype=x.dtype, generator=generator).to(x.device)


def _inner(a: Tensor, b: Tensor) -> float:
    return float((a.conj() * b).real.sum())


@torch.no_grad()
def estimate_norm(operator: LinearOperator, x: Tensor) -> float:
    """A bound on the norm that fails with probability below 1e-9, and is at most 6% too large.

    Lanczos approaches the top eigenvalue of A*A from below. From a random start in n dimensions,
    k steps fall short by more than a fraction e with probability at most
    ``1.648 sqrt(n) exp(-sqrt(e) (2k - 1))`` (Kuczynski and Wozniakowski, 1992).
    """
    odds = 1.648 * math.sqrt(2 * x.numel()) / _FAILURE_PROBABILITY
    steps = math.ceil((math.log(odds) / math.sqrt(_SHORTFALL) + 1) / 2)
    current = random_like(x, seed=0)
    current, previous = current / current.norm(), torch.zeros_like(current)
    diagonal, beside = [], [0.0]
    for _ in range(steps):
        image = operator.apply_adjoint(operator.apply(current))
        image = image if x.is_complex() else image.real
        diagonal.append(_inner(current, image))
        if diagonal[0] == 0:
            return 0.0
        # In units of the first estimate, so that no square overflows.
        residual = (image - diagonal[-1] * current - beside[-1] * previous) / diagonal[0]
        size = float(residual.norm())
        beside.append(size * diagonal[0])
        if size < 1e-12:
            break
        current, previous = residual / size, current
    return math.sqrt(eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1] / (1 - _SHORTFALL))


@torch.no_grad()
def check_adjoint(operator: LinearOperator, x: Tensor) -> None:
    """Raise unless ``<Au, v> = <u, A*v>`` on random vectors shaped like ``x``."""
    u = random_like(x, seed=1)
    image = operator.apply(u)
    # Half of v is Au itself: a wrong factor would hardly show on independent vectors.
    noise = random_like(image, seed=2)
    v = image + noise * (image.abs().square().mean().sqrt())
    back = operator.apply_adjoint(v)
    if back.shape != x.shape:
        raise InputError(
            f"The operator takes shape {tuple(x.shape)}, but its adjoint returns "
            f"{tuple(back.shape)}. Correct the adjoint, or leave it to autograd."
        )
    left, right = _inner(image, v), _inner(u, back)
    if not abs(left - right) <= _ADJOINT_TOLERANCE * abs(left):
        raise InputError(
            f"The operator is not linear, or its adjoint is wrong: <Au, v> = {left:.6g} but "
            f"<u, A*v> = {right:.6g}. tvrecon.operators.Linear(function, shape) derives the "
            "exact adjoint by autograd."
        )
