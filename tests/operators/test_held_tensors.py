"""One contract for every operator that holds tensors: it moves, it is learned, it is not stale."""

import pickle

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import aslinearoperator
from torch import nn
from torch.testing import assert_close

from tests.support.data import randn
from tvrecon import InputError, reconstruct
from tvrecon.operators import (
    Blur,
    Downsample,
    FourierSampling,
    Gradient,
    Linear,
    LinearOperator,
    Mask,
    Matrix,
)

COMPLEX = torch.complex128
SHAPE = (3, 1, 6, 8)
COILS = randn(3, 6, 8, dtype=COMPLEX)  # as many as there are samples
SYMMETRIC = Blur.gaussian(0.7).kernel


class Gain(LinearOperator):
    """As a user would write one."""

    def __init__(self, gain):
        self.gain = gain

    def apply(self, x):
        return x * self.gain

    apply_adjoint = apply

    def norm(self, x):
        return float(self.gain.abs().max())


def convolution(kernel):
    return Linear(lambda x: nn.functional.conv2d(x, kernel.to(x.dtype)), SHAPE[1:])


# How each is built from one tensor, and that tensor.
BUILT = {
    "small blur": (Blur, randn(3, 2)),
    "symmetric blur": (Blur, SYMMETRIC),
    "circular blur": (lambda kernel: Blur(kernel, "circular"), randn(5, 6)),
    "valid blur": (lambda kernel: Blur(kernel, "valid"), randn(5, 6)),
    "mask": (Mask, randn(6, 8).relu()),
    "fourier mask": (FourierSampling, randn(8).relu()),
    "coil maps": (lambda coils: FourierSampling(torch.ones(8), coils), COILS),
    "matrix": (lambda matrix: Matrix(matrix, SHAPE[2:]), randn(9, 48)),
    "composition": (lambda kernel: Downsample(2) @ Blur(kernel), randn(5, 6)),
    "function": (convolution, randn(1, 1, 3, 3)),
    "subclass": (Gain, randn(6, 8)),
}
OTHERS = {
    "gradient": Gradient(),
    "downsample": Downsample(2),
    "sparse": Matrix(randn(9, 48).relu().to_sparse(), SHAPE[2:]),
    "scipy": Matrix(aslinearoperator(randn(9, 48).numpy()), SHAPE[2:]),
}
EVERY = {name: build(tensor) for name, (build, tensor) in BUILT.items()} | OTHERS
STACKS = {
    "small kernels": (Blur, randn(3, 1, 3, 2)),
    "large kernels": (Blur, randn(3, 1, 5, 6)),
    "symmetric kernels": (Blur, SYMMETRIC ** torch.arange(1, 4).reshape(3, 1, 1, 1)),
    "circular kernels": (lambda kernel: Blur(kernel, "circular"), randn(3, 1, 5, 6)),
    "masks": (Mask, randn(*SHAPE).relu()),
    "lines": (FourierSampling, randn(3, 1, 1, 8).relu()),
    "lines with coils": (lambda mask: FourierSampling(mask, COILS), randn(3, 1, 1, 8).relu()),
    "lines, no coil axis": (lambda mask: FourierSampling(mask, COILS), randn(3, 1, 8).relu()),
    "coil maps": (lambda c: FourierSampling(torch.ones(8), c), randn(3, 3, 6, 8, dtype=COMPLEX)),
}


def results(operator, x):
    measured = operator(x)
    found = [measured, operator.adjoint(measured), operator.normal(x), operator.resolvent(x, 0.7)]
    return [*(each for each in found if each is not None), operator.norm(x[0])]


@pytest.mark.parametrize("name", EVERY)
def test_samples_stay_apart(name):
    operator, x = EVERY[name], randn(*SHAPE)
    for function in operator, operator.normal:
        assert_close(function(x), torch.cat([function(sample[None]) for sample in x]))


@pytest.mark.parametrize("name", EVERY)
def test_complex_stays_complex(name):
    operator, x = EVERY[name], randn(*SHAPE)
    assert_close(operator(x * (1 + 2j)), operator(x) * (1 + 2j))
    assert_close(operator.adjoint(operator(x) * (1 + 2j)), operator.normal(x) * (1 + 2j))


@pytest.mark.parametrize("name", BUILT)
@pytest.mark.parametrize("through", [lambda t: t, lambda t: t.data, torch.Tensor.numpy])
def test_nothing_cached_outlives_its_source(name, through):
    build, tensor = BUILT[name]
    tensor, x = tensor.clone(), randn(*SHAPE)
    operator = build(tensor)
    results(operator, x)
    through(tensor)[..., 0] += 1.5
    assert_close(results(operator, x), results(build(tensor.clone()), x))


def test_nor_does_the_transpose_of_a_sparse_matrix():
    matrix, y = randn(5, 7).relu().to_sparse(), randn(5)
    operator = Matrix(matrix)
    before = operator.adjoint(y)
    matrix.values().mul_(2)
    assert_close(operator.adjoint(y), 2 * before)


@pytest.mark.parametrize("name", BUILT)
def test_gradients_reach_the_tensor_also_at_its_zeros(name):
    (build, tensor), x = BUILT[name], randn(*SHAPE)

    def both_ways(tensor):
        operator = build(tensor)
        return operator(x), operator.normal(x), operator.adjoint(EVERY[name](x))

    assert torch.autograd.gradcheck(both_ways, tensor.clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", STACKS)
def test_each_sample_may_have_its_own(name):
    (build, stack), x = STACKS[name], randn(*SHAPE, dtype=COMPLEX)
    together, alone = build(stack), [build(one[0] if len(one) == 1 else one) for one in stack]
    measured = together(x)
    for found, method, inputs in (
        (measured, "apply", x),
        (together.normal(x), "normal", x),
        (together.adjoint(measured), "normal", x),
    ):
        expected = [getattr(one, method)(sample) for one, sample in zip(alone, inputs)]
        assert_close(found.flatten(1), torch.stack(expected).flatten(1))
    norms = torch.tensor([one.norm(x[0]) for one in alone], dtype=torch.float64)
    assert_close(together.sample_norms(x), norms, rtol=1e-5, atol=0)
    assert together.norm(x) >= norms.max() * (1 - 1e-9)


def test_reconstruct_takes_a_kernel_for_each_sample_and_refuses_to_mix_them():
    kernels, measured = randn(2, 3, 3).abs(), randn(2, 8, 8)
    options = {"batch_axis": 0, "rtol": 1e-6, "max_iter": 20_000}
    with pytest.raises(InputError, match="ndim=2"):
        reconstruct(measured, Blur(kernels), 1.0, **options)
    together = reconstruct(measured, Blur(kernels, ndim=2), 1.0, **options)
    alone = reconstruct(measured[1:], Blur(kernels[1]), 1.0, **options)
    assert_close(together[1:], alone, atol=2e-3, rtol=0)


def test_a_mask_for_each_coil_of_one_image_is_still_that():
    masks, x = randn(3, 6, 8) > 0, randn(6, 8)
    assert_close(FourierSampling(masks, COILS)(x), masks * FourierSampling(masks | True, COILS)(x))


def test_the_layout_of_fastmri():
    coils, x = randn(2, 3, 6, 8, dtype=COMPLEX), randn(2, 1, 6, 8, dtype=COMPLEX)
    mask = randn(2, 1, 1, 8, 1) > 0
    centred = np.fft.ifftshift((x * coils).numpy(), (2, 3))
    spectra = torch.from_numpy(np.fft.fftshift(np.fft.fft2(centred, norm="ortho"), (2, 3)))
    scanner = FourierSampling(mask, torch.view_as_real(coils))
    assert_close(scanner(x), torch.view_as_real(spectra) * mask)
    assert_close(scanner.adjoint(scanner(x)), FourierSampling(mask[..., 0], coils).normal(x))

    single = FourierSampling(mask[:, 0], real_pairs=True)
    assert_close(single(x[:, 0] * coils[:, 0]), scanner(x)[:, 0])
    with pytest.raises(InputError, match="real_pairs=True"):
        FourierSampling(mask[:, 0]).adjoint(scanner(x)[:, 0])


@pytest.mark.parametrize("name", [name for name in BUILT if name != "function"])
def test_to_gives_a_copy_in_which_complex_is_complex_and_gradients_flow(name):
    build, tensor = BUILT[name]
    tensor, x = nn.Parameter(tensor.clone()), randn(*SHAPE)
    operator = build(tensor)
    single = operator.to(torch.float32)
    assert any(held is tensor for held in operator.tensors().values())
    for before, after in zip(operator.tensors().values(), single.tensors().values()):
        assert after.dtype == (torch.complex64 if before.is_complex() else torch.float32)
    assert all(t.real.dtype == torch.float64 for t in single.double().tensors().values())
    assert all(t.is_meta for t in operator.to("meta").tensors().values())
    found, expected = (torch.autograd.grad(op(x).abs().sum(), tensor) for op in (single, operator))
    assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_tensors_are_found_and_replaced_by_name():
    layer = nn.Conv2d(1, 1, 3, bias=False).double()
    operator, x = Mask(torch.ones(4, 6)) @ Linear(layer, SHAPE[1:]), randn(*SHAPE)
    assert list(operator.tensors()) == ["outer.mask", "inner.function.weight"]
    doubled = operator.with_tensors({"inner.function.weight": 2 * layer.weight})
    assert_close((doubled(x), operator(x)), (2 * layer(x), layer(x)))
    with pytest.raises(InputError, match="kernel"):
        operator.with_tensors({"kernel": x})
    with pytest.raises(InputError, match="floating point"):
        operator.to(torch.int32)


def test_a_subclass_that_is_a_module_too_moves_in_place():
    class Both(Gain, nn.Module):
        def __init__(self):
            nn.Module.__init__(self)
            self.gain = nn.Parameter(torch.ones(3))

    operator = Both()
    assert operator.double() is operator and operator.gain.dtype == torch.float64


def test_what_was_derived_is_not_pickled():
    blur = Blur(randn(6, 6))
    size = len(pickle.dumps(blur))
    blur(randn(64, 64))
    assert len(pickle.dumps(blur)) == size


def test_operators_print_their_settings():
    camera = Downsample(2) @ Blur(nn.Parameter(torch.ones(3, 5)), "valid")
    assert repr(camera) == (
        "Downsample((2, 2)) @ Blur(Parameter((3, 5), float32), boundary='valid', ndim=2)"
    )
    assert not any(" object at " in repr(EVERY[name]) for name in EVERY.keys() - {"subclass"})
