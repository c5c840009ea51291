"""For an operator K, a gain for each frequency such that the filter they make is at least K*K.

The closer it is to K*K, the longer the steps that the solver can take. tvrecon's own operators
have one by formula. Any other is probed.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from tvrecon._util.filters import filtered, to_cosines
from tvrecon.inverse.measurement import NormalisedOperator
from tvrecon.operators import Blur, Downsample, FourierSampling, LinearOperator, Mask
from tvrecon.operators.base import Composition, matching
from tvrecon.operators.blocks import Identity
from tvrecon.operators.norms import random_like

_PROBES = 6  # noise images from which the shape of an unknown spectrum is read
_SMOOTHING = 2  # passes of a 3-point mean over it. More steadies it, and blurs its peaks.
_POWER_STEPS = 16  # that find the factor by which that shape has to be raised
_MARGIN = 1.15  # for what those steps fall short by
_LEAST_SHARE = 1e-4  # of the largest gain: below it a probe shows mostly leakage


@dataclass(frozen=True)
class Basis:
    """The waves in which a problem is nearly diagonal, for tensors that end in an image's axes."""

    grid: tuple[int, ...]  # the image's shape, or a larger one that transforms faster
    cosines: bool = True
    is_complex: bool = False  # whether the channels are real parts and then imaginary ones

    @classmethod
    def padded(cls, space: tuple[int, ...], *, cosines: bool = True) -> Basis:
        return cls(tuple(next_fast_len(size, real=True) for size in space), cosines)

    def filtered(self, x: Tensor, gains: Tensor) -> Tensor:
        if not self.is_complex:
            return filtered(x, gains, len(self.grid), cosines=self.cosines)
        result = filtered(torch.complex(*x.chunk(2, 1)), gains, len(self.grid), cosines=False)
        return torch.cat([result.real, result.imag], 1)

    def laplacian(self, spacing: tuple[float, ...], like: Tensor) -> Tensor:
        """The gains for the gradient."""
        gains = like.new_zeros(())
        for size, step in zip(self.grid, spacing, strict=True):
            index = torch.arange(size, dtype=like.dtype, device=like.device)
            index = index / 2 if self.cosines else index.minimum(size - index)
            gains = gains[..., None] + (2 * (math.pi / size * index).sin() / step) ** 2
        return gains


@dataclass(frozen=True)
class Spectrum:
    basis: Basis
    gains: Tensor  # broadcasts to (samples, channels, *grid)
    is_exact: bool = False  # whether the filter is K*K itself


def spectrum_of(operator: NormalisedOperator, image: Tensor) -> Spectrum:
    """For images shaped like this one, (samples, channels, *space)."""
    found = _by_formula(operator.operator, operator.from_real(image), tuple(image.shape[2:]))
    if found is None:
        return _probed(operator, image)
    return Spectrum(found.basis, found.gains / operator.gain**2, found.is_exact)


def _flat(norm: float, x: Tensor, space: tuple[int, ...], *, is_exact: bool = False) -> Spectrum:
    return Spectrum(Basis.padded(space), x.real.new_full((), norm**2), is_exact)


def _on_space(gains: Tensor, space: tuple[int, ...]) -> Tensor | None:
    """Without the axes of length one, as a layout drops them. None if they reach beyond space."""
    sizes = [size for size in gains.shape if size > 1]
    return gains.reshape(sizes) if len(sizes) <= sum(size > 1 for size in space) else None


@functools.singledispatch
def _by_formula(operator: LinearOperator, x: Tensor, space: tuple[int, ...]) -> Spectrum | None:
    """``x`` is an input of the operator, and ``space`` its spatial axes in the solver's layout."""
    return None


@_by_formula.register(Identity)
@_by_formula.register(Mask)
@_by_formula.register(Downsample)
def _(operator: LinearOperator, x: Tensor, space: tuple[int, ...]) -> Spectrum:
    return _flat(operator.norm(x), x, space, is_exact=isinstance(operator, Identity))


@_by_formula.register
def _(operator: Composition, x: Tensor, space: tuple[int, ...]) -> Spectrum | None:
    inner = _by_formula(operator.inner, x, space)
    if inner is None or not isinstance(operator.outer, Mask | Downsample):
        return None
    return Spectrum(inner.basis, inner.gains * operator.outer.norm(operator.inner.apply(x)) ** 2)


@_by_formula.register
def _(operator: FourierSampling, x: Tensor, space: tuple[int, ...]) -> Spectrum:
    axes = operator._axes
    is_filter = operator.coils is None and operator.mask.shape[: -len(axes)].numel() == 1
    if not (is_filter and x.shape[-len(axes) :] == space):
        return _flat(operator.norm(x), x, space)
    gains = matching(operator.mask, x).reshape(operator.mask.shape[-len(axes) :]) ** 2
    gains = (torch.fft.ifftshift(gains, axes) if operator.centered else gains).expand(space)
    if not x.is_complex():  # A real image has the same power at opposite frequencies.
        gains = (gains + gains.flip(axes).roll([1] * len(axes), axes)) / 2
    return Spectrum(Basis(space, cosines=False, is_complex=x.is_complex()), gains, is_exact=True)


@_by_formula.register
def _(operator: Blur, x: Tensor, space: tuple[int, ...]) -> Spectrum | None:
    kernel = matching(operator.kernel, x)
    # The solver's layout has no axes of length one, except in front.
    lengths = x.shape[-kernel.ndim :]
    for axis in range(-kernel.ndim, 0):
        kernel = kernel.sum(axis, keepdim=True) if lengths[axis] == 1 else kernel
    taps = [count for count, size in zip(kernel.shape, lengths, strict=True) if size > 1]
    if len(taps) > sum(size > 1 for size in space):
        return None
    kernel = kernel.reshape([1] * (len(space) - len(taps)) + taps)
    if operator.boundary == "circular":
        return Spectrum(Basis(space, cosines=False), _power(kernel, space), is_exact=True)
    if operator.boundary == "valid":  # a part of a circular blur on any grid that holds the image
        basis = Basis.padded(space, cosines=False)
        return Spectrum(basis, _power(kernel, basis.grid))
    # The mirrored image repeats at twice its size. Blurring all of it blurs the image once with
    # each mirror image of the kernel, so the sum of their powers is enough for any one of them.
    gains = _power(kernel, tuple(2 * size for size in space))
    is_exact = True
    for axis, size in enumerate(space):
        if not (kernel.shape[axis] % 2 and torch.equal(kernel, kernel.flip(axis))):
            gains, is_exact = gains + gains.flip(axis).roll(1, axis), False
        gains = gains.narrow(axis, 0, size)
    return Spectrum(Basis(space), gains, is_exact)


def _power(kernel: Tensor, grid: tuple[int, ...]) -> Tensor:
    """The squared transfer function of a kernel that is wrapped around a grid."""
    for axis, size in enumerate(grid):
        if kernel.shape[axis] > size:
            places = torch.arange(kernel.shape[axis], device=kernel.device) % size
            shape = [*kernel.shape[:axis], size, *kernel.shape[axis + 1 :]]
            kernel = kernel.new_zeros(shape).index_add(axis, places, kernel)
    transfer = torch.fft.fftn(kernel, grid)
    return transfer.real**2 + transfer.imag**2


def _probed(operator: NormalisedOperator, image: Tensor) -> Spectrum:
    """The shape of K*K's response to noise, raised until it is above K*K; or flat, if lower."""
    basis = Basis(tuple(image.shape[2:]))
    # Each sample gets the same noise, so that its result does not depend on its place in a batch.
    noises = [random_like(image[:1], seed).expand_as(image) for seed in range(_PROBES)]
    into, out = (
        _smoothed(sum(to_cosines(x, basis.grid).square().mean(1, keepdim=True) for x in images))
        for images in (noises, map(operator.normal, noises))
    )
    shape = out / into
    peak = shape.amax(list(range(1, shape.ndim)), keepdim=True).clamp_min(1e-20)
    shape = (shape / peak + _LEAST_SHARE**2).sqrt()
    gains = shape * _largest_ratio(operator, basis, shape, noises[0]) * _MARGIN
    is_lower = gains.log().mean(list(range(1, gains.ndim)), keepdim=True) < 0
    return Spectrum(basis, torch.where(is_lower, gains, 1.0))


def _smoothed(power: Tensor) -> Tensor:
    for axis in [*range(2, power.ndim)] * _SMOOTHING:
        size = power.shape[axis]
        wide = torch.cat([power.narrow(axis, 0, 1), power, power.narrow(axis, -1, 1)], axis)
        power = (wide.narrow(axis, 0, size) + power + wide.narrow(axis, 2, size)) / 3
    return power


def _largest_ratio(operator: NormalisedOperator, basis: Basis, gains: Tensor, x: Tensor) -> Tensor:
    """The largest eigenvalue of K*K over the filter, for each sample, by the power method."""
    axes, inverse = list(range(1, x.ndim)), 1 / gains
    for _ in range(_POWER_STEPS):
        product = operator.normal(x)
        following = basis.filtered(product, inverse)
        above, below = ((product * u).sum(axes, keepdim=True) + 1e-20 for u in (following, x))
        x = following * (above / below).reciprocal() * below.rsqrt()
    return above / below
