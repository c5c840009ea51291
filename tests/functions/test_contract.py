"""Every proximal map, value and conjugate, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.support import convex
from tests.support.data import randn
from tvrecon.functions import Box, L1Norm, L21Ball, LeastSquares, Quadratic, Simplex
from tvrecon.functions.data_terms import AbsoluteError, Conjugate, KullbackLeibler, WithinBox
from tvrecon.functions.penalties import PlusQuadratic
from tvrecon.functions.total_variation import HuberDual
from tvrecon.operators import Matrix

B, RADII = randn(3, 4, seed=1), randn(1, 4, seed=2).abs()
b, COUNTS = B.numpy(), B.relu()
# Each with its value and its constraints, as CVXPY takes them.
FUNCTIONS = {
    "box": (Box(-0.3, 0.5), lambda u: (0, [u >= -0.3, u <= 0.5])),
    "tensor box": (Box(B, B + 1), lambda u: (0, [u >= b, u <= b + 1])),
    "ball": (L21Ball(0.7, 0), lambda u: (0, [cp.norm(u, axis=0) <= 0.7])),
    "balls": (L21Ball(RADII, 0), lambda u: (0, [cp.norm(u, axis=0) <= RADII.numpy()[0]])),
    "cube": (L21Ball(0.7, ()), lambda u: (0, [cp.abs(u) <= 0.7])),
    "simplex": (Simplex(), lambda u: (0, [u >= 0, cp.sum(u, axis=1) == 1])),
    "l1": (L1Norm(0.4), lambda u: (0.4 * cp.sum(cp.abs(u)), [])),
    "l1 in a ball": (
        L1Norm(0.4, 0.8),
        lambda u: (0.4 * cp.sum(cp.abs(u)), [cp.norm(u, axis=1) <= 0.8]),
    ),
    "sum": (
        PlusQuadratic(Box(0, 1), Quadratic(2.0, B, -B)),
        lambda u: (cp.sum_squares(u - b) - cp.sum(cp.multiply(b, u)), [u >= 0, u <= 1]),
    ),
    "huber": (
        HuberDual(L21Ball(0.7, 0), 0.2),
        lambda u: (0.2 / 1.4 * cp.sum_squares(u), [cp.norm(u, axis=0) <= 0.7]),
    ),
    "impulse": (AbsoluteError(B), lambda u: (cp.sum(cp.abs(u - b)), [])),
    "poisson": (KullbackLeibler(COUNTS), lambda u: (cp.sum(cp.kl_div(COUNTS.numpy(), u)), [])),
    "conjugate": (
        Conjugate(AbsoluteError(B), 2.0),
        lambda u: (2 * cp.sum(cp.multiply(b, u)), [cp.abs(u) <= 0.5]),
    ),
    "within a box": (
        WithinBox(AbsoluteError(B), Box(0, None)),
        lambda u: (cp.sum(cp.abs(u - b)), [u >= 0]),
    ),
}


@pytest.mark.parametrize("step", [0.1, 3.0])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_prox_and_value(name, step):
    (function, model), z, u = FUNCTIONS[name], randn(3, 4), cp.Variable((3, 4))
    value, constraints = model(u)
    least = convex.minimum(value + cp.sum_squares(u - z.numpy()) / (2 * step), constraints)
    result = function.prox(z, step)
    assert_allclose(result, u.value, atol=1e-4)
    reached = function.terms(result).sum() + (result - z).square().sum() / (2 * step)
    assert float(reached) == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name != "within a box"])
def test_conjugate(name):
    (function, model), z, u = FUNCTIONS[name], randn(3, 4).tanh() * 0.35, cp.Variable((3, 4))
    value, constraints = model(u)
    supremum = -convex.minimum(value - cp.sum(cp.multiply(z.numpy(), u)), constraints)
    assert float(function.conjugate_terms(z).sum()) == pytest.approx(supremum, abs=1e-6)


@pytest.mark.parametrize("name", ["box", "ball", "simplex", "l1 in a ball", "poisson"])
def test_the_value_is_infinite_outside_the_domain(name):
    assert FUNCTIONS[name][0].terms(torch.full_like(B, -5)).sum() == np.inf


@pytest.mark.parametrize("name", FUNCTIONS)
def test_prox_has_finite_derivatives_at_zero(name):
    z = torch.zeros_like(B, requires_grad=True)
    (gradient,) = torch.autograd.grad((FUNCTIONS[name][0].prox(z, 0.5) * B).sum(), z)
    assert gradient.isfinite().all()


@pytest.mark.parametrize(
    "function", [Quadratic(2.0, B, B**2), LeastSquares(Matrix(randn(5, 4)), randn(3, 5))]
)
def test_smooth_terms(function):
    x = randn(3, 4)
    torch.testing.assert_close(function.gradient(x), torch.func.grad(total(function))(x))
    hessian = torch.autograd.functional.hessian(total(function), x).reshape(12, 12)
    assert function.lipschitz == pytest.approx(float(torch.linalg.eigvalsh(hessian)[-1]))


def total(function):
    return lambda x: function.terms(x).sum()
