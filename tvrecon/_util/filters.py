"""Multiplying each frequency of a tensor by a gain, in the Fourier or the cosine basis."""

from __future__ import annotations

import math

import torch
from scipy import fft
from torch import Tensor


def filtered(x: Tensor, gains: Tensor, ndim: int, *, cosines: bool) -> Tensor:
    """``x`` with real gains on the frequencies of its last ``ndim`` axes.

    The gains are in the order of ``dctn`` or of ``fftn``. On a larger grid than that of x, they
    act on x padded with zeros, and the result is cropped.
    """
    axes, grid = tuple(range(-ndim, 0)), tuple(gains.shape[-ndim:])
    if cosines:
        result = _from_cosines(to_cosines(x, grid) * gains, ndim)
    elif x.is_complex():
        result = torch.fft.ifftn(torch.fft.fftn(x, grid, axes) * gains, grid, axes)
    else:
        half = gains[..., : grid[-1] // 2 + 1]
        result = torch.fft.irfftn(torch.fft.rfftn(x, grid, axes) * half, grid, axes)
    for axis in axes:
        result = result.narrow(axis, 0, x.shape[axis])
    return result


def opposite(gains: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The gains at minus each frequency along these axes, in the order of ``fftn``."""
    return gains.flip(axes).roll([1] * len(axes), axes)


def _scipy_can_take(x: Tensor) -> bool:
    """torch has no cosine transform, and making one of FFTs takes three times as long."""
    return x.is_cpu and not (x.requires_grad and torch.is_grad_enabled())


def _half_pixel_shift(size: int, x: Tensor) -> Tensor:
    angles = torch.arange(size, dtype=x.dtype, device=x.device) * (math.pi / (2 * size))
    return torch.complex(angles.cos(), angles.sin())


def to_cosines(x: Tensor, grid: tuple[int, ...]) -> Tensor:
    """SciPy's ``dctn`` of a real tensor over its last axes, padded with zeros to ``grid``."""
    axes = range(-len(grid), 0)
    if _scipy_can_take(x):
        workers = torch.get_num_threads()
        return torch.from_numpy(fft.dctn(x.detach().numpy(), s=grid, axes=axes, workers=workers))
    for axis, size in zip(axes, grid, strict=True):
        waves = torch.fft.rfft(x.movedim(axis, -1), 2 * size)[..., :size]
        x = 2 * (waves * _half_pixel_shift(size, x).conj()).real.movedim(-1, axis)
    return x


def _from_cosines(x: Tensor, ndim: int) -> Tensor:
    axes = range(-ndim, 0)
    if _scipy_can_take(x):
        workers = torch.get_num_threads()
        return torch.from_numpy(fft.idctn(x.numpy(), axes=axes, workers=workers, overwrite_x=True))
    for axis in axes:
        size = x.shape[axis]
        waves = x.movedim(axis, -1) * _half_pixel_shift(size, x)
        x = torch.fft.irfft(waves, 2 * size)[..., :size].movedim(-1, axis)
    return x
