import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.linalg import expm

from tests.support.data import randn
from tvrecon import UnsupportedError, solve
from tvrecon.dynamics import flow_matrix, gauss_seidel_matrix, integrate_flow, spectral_radius
from tvrecon.problems import ElasticNet, QuadraticGame, SimplexLeastSquares


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["strongly convex", "bilinear", "entropy"])
def test_the_energy_decays_as_exp_minus_t(kind, seed):
    if kind == "entropy":
        problem = SimplexLeastSquares(randn(4, 3, seed=seed), randn(4, seed=9), "entropy")
    else:
        problem = QuadraticGame(randn(3, 3, seed=seed), 0.5 if kind == "strongly convex" else 0.0)
    saddle = solve(problem, tol=1e-11, max_iter=50_000)
    flow = integrate_flow(problem, 3.0, gamma0=2.0, points=40)
    scaled = flow.energy(saddle.x, saddle.y) * flow.t.exp()
    assert scaled[-1] > 0 and (scaled.diff() <= 1e-6 * scaled[0]).all()


def test_the_flow_of_the_quadratic_game_is_the_exponential_of_its_matrix():
    game = QuadraticGame(randn(2, 3), 0.7)
    flow = integrate_flow(game, 2.0, gamma0=0.7, beta0=0.7)
    end = torch.cat([flow.x[-1], flow.y[-1], flow.v[-1], flow.w[-1]])
    assert_allclose(end, expm(2 * flow_matrix(game.matrix, 0.7)) @ np.ones(10), atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_gauss_seidel_rate(seed):
    matrix = QuadraticGame.random(5, norm=4.0, seed=seed).matrix
    for alpha in (0.05, 0.3, 0.74):
        radius = spectral_radius(gauss_seidel_matrix(matrix, 1.5, alpha))
        assert radius == pytest.approx(1 / (1 + alpha), rel=1e-5)
    assert spectral_radius(gauss_seidel_matrix(matrix, 1.5, 1.0)) > 1 / 2


@pytest.mark.parametrize(("norm", "unstable"), [(2.9, False), (3.1, True), (30, True)])
def test_only_the_naive_flow_is_unstable_beyond_two_mu(norm, unstable):
    matrix = QuadraticGame.random(5, norm=norm).matrix
    assert (np.linalg.eigvals(flow_matrix(matrix, 1.5, corrected=False)).real.max() > 0) == unstable
    assert_allclose(np.linalg.eigvals(flow_matrix(matrix, 1.5)).real, -1, atol=1e-6)


def test_a_problem_that_is_not_smooth_has_no_flow():
    with pytest.raises(UnsupportedError, match="smooth"):
        integrate_flow(ElasticNet.random(3))
