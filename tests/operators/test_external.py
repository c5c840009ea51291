"""Other libraries' operators, and adjoints that are only approximate."""

import re

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from tests.support.data import blocks, randn, rms
from tvrecon import InputError, reconstruct
from tvrecon.operators import Linear, Matrix
from tvrecon.operators.norms import check_adjoint

SIDE = 16
IMAGE = blocks((SIDE, SIDE), 0)


def projector(kind, views=12):
    astra = pytest.importorskip("astra")
    angles = np.linspace(0, np.pi, views, endpoint=False)
    rays, grid = astra.create_proj_geom("parallel", 1.0, 24, angles), astra.create_vol_geom(SIDE)
    return astra.OpTomo(astra.create_projector(kind, rays, grid))


def dense(operator):
    return np.stack([operator.matvec(column) for column in np.eye(operator.shape[1])], 1)


def paired(forward, back):
    return LinearOperator(forward.shape, forward.dot, back.T.dot, dtype=forward.dtype)


@pytest.mark.parametrize("kind", ["line", "strip", "linear"])
def test_astra_gives_the_reconstruction_of_its_matrix(kind):
    tomo = projector(kind)
    sinogram = tomo @ IMAGE.ravel()
    expected = reconstruct(sinogram, Matrix(dense(tomo), IMAGE.shape), 0.3, rtol=0, max_iter=300)
    assert rms(reconstruct(sinogram, tomo, 0.3, rtol=0, max_iter=300), expected) < 3e-3
    assert rms(expected, IMAGE) < 0.05


def test_pylops_keeps_its_shape_and_its_complex_values():
    pylops = pytest.importorskip("pylops")
    fourier, x = Matrix(pylops.signalprocessing.FFT2D((6, 8))), randn(3, 6, 8).numpy()
    assert_allclose(fourier(x), np.fft.fft2(x, norm="ortho").reshape(3, -1), atol=1e-12)
    assert_allclose(fourier.adjoint(fourier(x)), x, atol=1e-12)


def test_a_real_projector_keeps_the_imaginary_part():
    tomo = Matrix(projector("linear"))
    assert_allclose(tomo(IMAGE * (1 + 2j)), tomo(IMAGE) * (1 + 2j), rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_autograd_passes_through(dtype):
    operator = Matrix(aslinearoperator(randn(5, 6, dtype=dtype).numpy()), (2, 3))
    x = randn(2, 2, 3).requires_grad_()
    assert torch.autograd.gradcheck(operator, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(operator.normal, x)


def test_unmatched_projectors_work_with_a_warning_that_gives_the_mismatch():
    forward, back = dense(projector("linear")), dense(projector("strip"))
    sinogram = forward @ IMAGE.ravel()
    with pytest.warns(UserWarning, match="mismatch") as caught:
        unmatched = Matrix(paired(forward, back), IMAGE.shape)
        result = reconstruct(sinogram, unmatched, 0.3, rtol=0, max_iter=300)
    told = float(re.search(r"([\d.]+)%", str(caught[0].message))[1]) / 100
    assert told == pytest.approx(np.linalg.norm(forward - back) / np.linalg.norm(forward), rel=0.5)
    assert rms(result, IMAGE) < 0.05


def test_a_projector_that_is_scaled_a_little_differently_only_warns():
    matrix = randn(20, 30).numpy()
    with pytest.warns(UserWarning, match="about 2%"):
        check_adjoint(Matrix(paired(matrix, 1.02 * matrix)), randn(30))


@pytest.mark.parametrize(
    ("operator", "words"),
    [
        (Matrix(paired(np.eye(30), 2 * np.eye(30))), "is 2 times"),
        (Matrix(paired(np.eye(30), np.eye(30)[::-1])), "adjoint is wrong"),
        (Matrix(LinearOperator((30, 30), np.negative, dtype=float)), "rmatvec"),
        (Matrix(LinearOperator((30, 30), np.fft.fft, np.fft.ifft, dtype=float)), "complex dtype"),
        (Linear(lambda x: x + 1, adjoint=lambda y: y), "not linear"),
    ],
)
def test_mistakes_are_named(operator, words):
    with pytest.raises(InputError, match=words):
        check_adjoint(operator, randn(30))


def test_a_sinogram_that_is_not_flat_is_explained():
    with pytest.raises(InputError, match="ravel"):
        Matrix(projector("line")).adjoint(np.zeros((12, 24)))
