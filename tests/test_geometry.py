import numpy as np
import pytest
import torch
from scipy import fft

from tests.support.data import randn
from tvrecon import InputError, UnsupportedError, solve
from tvrecon._util.filters import filtered
from tvrecon.functions import Box, Quadratic
from tvrecon.geometry import Fourier
from tvrecon.operators import Blur
from tvrecon.problems import SaddleProblem

SHAPE = (6, 7)
BLUR = Blur([[0.1, 0.5, 0.3], [0.0, 0.1, 0.0]], "circular")
POWER = torch.from_numpy(abs(np.fft.fft2(BLUR.kernel.numpy(), SHAPE)) ** 2)


@pytest.mark.parametrize("boundary", ["circular", "reflect"])
def test_the_step_minimises_what_it_should(boundary):
    geometry = Fourier(POWER + 0.1, boundary)
    start, direction = geometry.point(randn(*SHAPE)), randn(*SHAPE, seed=1)
    point = geometry.step(None, start, direction, 0.3)
    u = point.value.clone().requires_grad_()
    ((direction * u).sum() + geometry.distance_terms(u, start).sum() / 0.3).backward()
    assert u.grad.abs().max() < 1e-12
    torch.testing.assert_close(point.mirror, geometry.mirror(point.value))
    torch.testing.assert_close(geometry.from_mirror(point.mirror).value, point.value)


@pytest.mark.parametrize("follows", [False, True])
def test_the_cosine_filter_is_scipys_with_and_without_autograd(follows):
    x, gains = randn(2, 5, 6).requires_grad_(follows), randn(7, 6, seed=1)
    spectrum = fft.dctn(x.detach().numpy(), s=(7, 6), axes=(1, 2)) * gains.numpy()
    expected = fft.idctn(spectrum, axes=(1, 2))[:, :5]
    np.testing.assert_allclose(filtered(x, gains, 2, cosines=True).detach(), expected, atol=1e-12)


def test_it_solves_an_ill_conditioned_blur_far_sooner():
    truth = randn(*SHAPE)

    def error(**geometry):
        misfit = Quadratic(1.0, linear=BLUR(truth))
        problem = SaddleProblem(BLUR, torch.zeros_like(truth), g2=misfit, **geometry)
        return (solve(problem, tol=0, max_iter=60).x - truth).norm()

    assert error(x_geometry=Fourier(POWER), norm=1.0) < 1e-3 * error()


@pytest.mark.parametrize(
    ("spectrum", "words"),
    [(0 * POWER, "positive"), (POWER.roll(1, 1), "opposite"), (POWER.T, "does not fit")],
)
def test_a_wrong_spectrum_is_named(spectrum, words):
    with pytest.raises(InputError, match=words):
        Fourier(spectrum).mirror(randn(*SHAPE))


def test_a_proximal_term_is_refused():
    with pytest.raises(UnsupportedError, match="dual side"):
        SaddleProblem(BLUR, randn(*SHAPE), f2=Box(0, 1), x_geometry=Fourier(POWER))
