"""The paper's theorems, on random problems whose saddle point is planted."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support.data import randn
from tvrecon.evaluation import lyapunov
from tvrecon.functions import L1Norm, LeastSquares, Quadratic, Simplex
from tvrecon.geometry import Diagonal, Entropy, Euclidean
from tvrecon.operators import Matrix
from tvrecon.problems import QuadraticGame, SaddleProblem
from tvrecon.solvers import ABPDPGS, ABPDPS

SEEDS, MODULI = st.integers(0, 999), st.sampled_from([0.0, 0.05, 2.0])
STARTS = st.sampled_from([0.1, 1.0, 8.0])


def planted(seed, mu_f, mu_g, geometry="euclidean"):
    """The linear terms are chosen to make a random point optimal."""
    matrix, x_hat, y_hat = randn(4, 5, seed=seed), randn(5, seed=seed + 1), randn(4, seed=seed + 2)
    x0, x_geometry, f2, slope = randn(5, seed=seed + 3), Euclidean(), L1Norm(0.3), 0.3
    if geometry == "entropy":
        x_hat, x0, x_geometry, f2, slope = x_hat.softmax(0), x0.softmax(0), Entropy(), Simplex(), 0
        mu_f = 0.0
    elif geometry == "diagonal":
        x_geometry = Diagonal(randn(5, seed=seed + 4).exp())
    f1 = Quadratic(mu_f, x_hat, -matrix.T @ y_hat - slope * x_hat.sign())
    g1 = Quadratic(mu_g, y_hat, matrix @ x_hat)
    problem = SaddleProblem(Matrix(matrix), x0, f1=f1, f2=f2, g1=g1, x_geometry=x_geometry)
    return problem, x_hat, y_hat


def gap(problem, state, x_hat, y_hat):
    return float(problem.lagrangian(state.x, y_hat) - problem.lagrangian(x_hat, state.y))


def check_descent(solver, problem, x_hat, y_hat):
    state, theta = solver.init(problem), 1.0
    first = energy = float(lyapunov(problem, state, x_hat, y_hat))
    for _ in range(25):
        alpha = state.schedule.alpha(state.gamma, state.beta)
        state, theta, before = solver.step(problem, state), theta / (1 + alpha), energy
        energy = float(lyapunov(problem, state, x_hat, y_hat))
        assert energy * (1 + alpha) <= before + 1e-10
        distances = state.schedule.mu_g * (state.y - y_hat).square().sum()
        distances += state.schedule.mu_f * (state.x - x_hat).square().sum()
        assert gap(problem, state, x_hat, y_hat) + distances / 2 <= 2 * theta * first + 1e-10


@pytest.mark.parametrize("geometry", ["euclidean", "entropy", "diagonal"])
@pytest.mark.parametrize("method", [ABPDPS, ABPDPGS])
@given(SEEDS, MODULI, MODULI, STARTS, STARTS)
def test_each_step_divides_the_lyapunov_function(method, geometry, seed, mu_f, mu_g, gamma0, beta0):
    mu_f = 0.0 if geometry == "diagonal" else mu_f  # The bound's norm is the Euclidean one.
    check_descent(method(gamma0=gamma0, beta0=beta0), *planted(seed, mu_f, mu_g, geometry))


@given(SEEDS, STARTS)
def test_abpd_pgs_descends_with_smooth_terms_that_have_no_prox(seed, gamma0):
    f1, g1 = (LeastSquares(Matrix(randn(6, 4, seed=seed + k)), 0 * randn(6)) for k in (1, 2))
    problem = SaddleProblem(Matrix(randn(4, 4, seed=seed)), randn(4), randn(4), f1=f1, g1=g1)
    check_descent(ABPDPGS(gamma0=gamma0), problem, 0 * randn(4), 0 * randn(4))


@pytest.mark.parametrize("method", [ABPDPS, ABPDPGS])
def test_the_state_on_which_the_misprinted_dual_step_fails(method):
    problem, zero = QuadraticGame([[1.0]], mu=1.0), torch.zeros(1, dtype=torch.float64)
    problem.norm, lead = 1.0, Euclidean().point(zero - 1)
    state = method().init(problem)._replace(x=zero, v=lead, y=zero, w=lead)
    alpha, after = state.schedule.alpha(1.0, 1.0), method().step(problem, state)
    before, later = (float(lyapunov(problem, s, zero, zero)) for s in (state, after))
    assert later * (1 + alpha) <= before + 1e-14
    if method is ABPDPS:
        assert (before, later, float(after.y)) == pytest.approx((0, 0, 0), abs=1e-14)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", [ABPDPS, ABPDPGS])
def test_the_a_priori_restart_converges_linearly(method, seed):
    problem, x_hat, y_hat = planted(seed, 4.0, 6.0)
    solver = method(gamma0=4.0, beta0=6.0, period="a-priori", zero_moduli=True)
    state, ratio, conditioning = solver.init(problem), problem.norm / math.sqrt(24), 5
    if method is ABPDPS:
        period = factor = 1 + math.ceil(2 * math.e * ratio * conditioning)
    else:
        period = 1 + math.ceil(16 * math.e * ratio * conditioning + 16 * math.sqrt(math.e * 25))
        factor = period**2 / 2
    assert state.period == period
    first = gap(problem, state, x_hat, y_hat)
    for n in range(1, 4 * period + 1):
        state = solver.step(problem, state)
        now = gap(problem, state, x_hat, y_hat)
        assert now <= factor * math.exp(-n / period) * first
        if n % period == 0:  # The proof's step: each period gains a factor e.
            assert now <= math.exp(-n / period) * first + 1e-13


def test_a_restart_discards_its_step_and_starts_afresh():
    problem, solver = planted(0, 0.5, 0.5)[0], ABPDPGS(period=4)
    states = [solver.init(problem)]
    for _ in range(4):
        states.append(solver.step(problem, states[-1]))
    assert torch.equal(states[4].x, states[3].x) and torch.equal(states[4].v.value, states[3].x)
    assert (states[4].gamma, states[4].beta, states[4].iteration) == (1, 1, 4)
