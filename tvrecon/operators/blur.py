"""Convolution with a kernel."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any, Literal

import torch
from torch import Tensor

from tvrecon._util.arrays import Array, to_numpy, to_tensor
from tvrecon.errors import InputError
from tvrecon.operators.base import LinearOperator, matching

Boundary = Literal["reflect", "circular", "valid"]
_MOST_DIRECT_TAPS = 25


class Blur(LinearOperator):
    """Convolution over as many trailing axes as the kernel has; by FFT if the kernel is large.

    It agrees with ``scipy.ndimage.convolve``: the kernel's centre is at index ``size // 2``.
    The kernel is used as it is, and not normalised.

    Parameters
    ----------
    kernel : array or Tensor
        Real, of any size, odd or even.
    boundary : {"reflect", "circular", "valid"}
        The image is mirrored at its edges, or repeats. ``"valid"`` assumes nothing outside: the
        blurred image is smaller by the kernel's size less one.

    Examples
    --------
    >>> Blur([0.25, 0.5, 0.25])(torch.tensor([4.0, 0.0, 0.0]))
    tensor([3., 1., 0.])
    """

    def __init__(self, kernel: Array, boundary: Boundary = "reflect") -> None:
        kernel = to_tensor(kernel)
        if boundary not in ("reflect", "circular", "valid"):
            raise InputError(
                f"boundary must be 'reflect', 'circular' or 'valid', not {boundary!r}."
            )
        if not kernel.ndim or kernel.is_complex() or not (kernel.isfinite().all() and kernel.any()):
            raise InputError(
                "A blur's kernel must be an array of real, finite numbers, not all zero."
            )
        self.kernel = kernel if kernel.is_floating_point() else kernel.double()
        self.boundary, self._axes = boundary, tuple(range(-kernel.ndim, 0))
        self.is_symmetric = all(
            kernel.shape[a] % 2 and torch.equal(kernel, kernel.flip(a)) for a in self._axes
        )
        self._spectra: dict[tuple, Tensor] = {}

    @classmethod
    def gaussian(cls, sigma: float, ndim: int = 2, boundary: Boundary = "reflect") -> Blur:
        """A Gaussian of standard deviation ``sigma`` pixels, cut at 4 sigma, that sums to one."""
        if not 0 < sigma <= 250:
            raise InputError(
                f"A Gaussian's width must be above 0 and at most 250 pixels, not {sigma}."
            )
        radius = max(1, int(4 * sigma + 0.5))
        line = (-0.5 * (torch.arange(-radius, radius + 1, dtype=torch.float64) / sigma) ** 2).exp()
        kernel = line
        for _ in range(ndim - 1):
            kernel = kernel[..., None] * line
        return cls(kernel / kernel.sum(), boundary)

    def _check(self, x: Tensor) -> None:
        if x.ndim < self.kernel.ndim:
            raise InputError(
                f"A kernel with {self.kernel.ndim} axes cannot blur shape {tuple(x.shape)}."
            )

    def _spectrum(self, shape: list[int], x: Tensor, *, centred: bool = False) -> Tensor:
        is_constant = not (self.kernel.requires_grad or torch.compiler.is_compiling())
        key = (
            *shape,
            x.dtype,
            x.device,
            centred,
            is_constant and torch.is_inference_mode_enabled(),
        )
        if is_constant and key in self._spectra:
            return self._spectra[key]
        kernel = matching(self.kernel, x)
        for axis, size in zip(self._axes, shape, strict=True):
            taps = kernel.shape[axis]
            places = (torch.arange(taps, device=x.device) - centred * (taps // 2)) % size
            grown = [*kernel.shape[:axis], size, *kernel.shape[kernel.ndim + axis + 1 :]]
            kernel = kernel.new_zeros(grown).index_add(axis, places, kernel)
        spectrum = torch.fft.rfftn(kernel)
        if is_constant and type(spectrum) is Tensor:
            self._spectra = dict([*self._spectra.items()][-3:]) | {key: spectrum}
        return spectrum

    def _filter(self, x: Tensor, spectrum: Tensor, shape: list[int]) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(x, shape, self._axes) * spectrum, shape, self._axes)

    def _margins(
        self, axis: int, size: int, device: torch.device, times: int = 1
    ) -> tuple[Tensor, Tensor]:
        """The indices of the pixels that are repeated before and after the image."""
        taps = self.kernel.shape[axis]
        before = torch.arange(-times * ((taps - 1) // 2), 0, device=device)
        after = torch.arange(size, size + times * (taps // 2), device=device)
        if self.boundary == "circular":
            return before % size, after % size
        before, after = before % (2 * size), after % (2 * size)
        return torch.minimum(before, 2 * size - 1 - before), torch.minimum(
            after, 2 * size - 1 - after
        )

    def _extended(self, x: Tensor, times: int = 1) -> Tensor:
        for axis in self._axes if self.boundary != "valid" else ():
            before, after = self._margins(axis, x.shape[axis], x.device, times)
            x = torch.cat([x.index_select(axis, before), x, x.index_select(axis, after)], axis)
        return x

    def _folded(self, x: Tensor) -> Tensor:
        """The adjoint of `_extended`."""
        for axis in self._axes if self.boundary != "valid" else ():
            size = x.shape[axis] - self.kernel.shape[axis] + 1
            before, after = self._margins(axis, size, x.device)
            first, middle, last = x.split([len(before), size, len(after)], axis)
            x = middle.index_add(axis, torch.cat([before, after]), torch.cat([first, last], axis))
        return x

    def _taps(self, x: Tensor, sizes: list[int]) -> Iterator[tuple[Tensor, tuple]]:
        """Each of the kernel's entries, and the window of the extended image that it weighs."""
        weights = matching(self.kernel, x).flip(self._axes).flatten()
        corners = itertools.product(*(range(taps) for taps in self.kernel.shape))
        for weight, corner in zip(weights.unbind(), corners, strict=True):
            yield (
                weight,
                (..., *(slice(k, k + size) for k, size in zip(corner, sizes, strict=True))),
            )

    @property
    def _is_direct(self) -> bool:
        return self.kernel.numel() <= _MOST_DIRECT_TAPS

    @property
    def _is_mirrored(self) -> bool:
        """Whether blurring commutes with the mirroring at the edges."""
        return self.boundary == "reflect" and self.is_symmetric and not self.kernel.requires_grad

    def apply(self, x: Tensor) -> Tensor:
        self._check(x)
        if x.is_complex():
            return torch.complex(self.apply(x.real), self.apply(x.imag))
        if self.boundary == "circular" and not self._is_direct:
            shape = [x.shape[axis] for axis in self._axes]
            return self._filter(x, self._spectrum(shape, x, centred=True), shape)
        wide = self._extended(x)
        sizes = [wide.shape[axis] - self.kernel.shape[axis] + 1 for axis in self._axes]
        if min(sizes) < 1:
            raise InputError(
                f"Shape {tuple(x.shape)} is smaller than the kernel. Use boundary='reflect'."
            )
        if self._is_direct:
            result = x.new_zeros(())
            for weight, window in self._taps(x, sizes):
                result = torch.addcmul(result, wide[window], weight)
            return result
        shape = [_fast_length(wide.shape[axis]) for axis in self._axes]
        full = self._filter(wide, self._spectrum(shape, x), shape)
        return _window(full, [taps - 1 for taps in self.kernel.shape], sizes)

    def apply_adjoint(self, y: Tensor) -> Tensor:
        self._check(y)
        if y.is_complex():
            return torch.complex(self.apply_adjoint(y.real), self.apply_adjoint(y.imag))
        sizes = [y.shape[axis] for axis in self._axes]
        if self.boundary == "circular" and not self._is_direct:
            return self._filter(y, self._spectrum(sizes, y, centred=True).conj(), sizes)
        wide_sizes = [size + taps - 1 for size, taps in zip(sizes, self.kernel.shape, strict=True)]
        if self._is_direct:
            wide = y.new_zeros([*y.shape[: -len(sizes)], *wide_sizes])
            for weight, window in self._taps(y, sizes):
                wide[window] += weight * y
            return self._folded(wide)
        shape = [_fast_length(size) for size in wide_sizes]
        shifted = torch.nn.functional.pad(
            y, [n for taps in reversed(self.kernel.shape) for n in (taps - 1, 0)]
        )
        full = self._filter(shifted, self._spectrum(shape, y).conj(), shape)
        return self._folded(_window(full, [0] * len(shape), wide_sizes))

    def normal(self, x: Tensor) -> Tensor:
        """With one pair of FFTs where the boundary commutes with the blur."""
        is_mirrored = self._is_mirrored
        if x.is_complex() or self._is_direct or not (is_mirrored or self.boundary == "circular"):
            return super().normal(x)
        wide = self._extended(x, times=2) if is_mirrored else x
        shape = [
            _fast_length(wide.shape[axis]) if is_mirrored else x.shape[axis] for axis in self._axes
        ]
        spectrum = self._spectrum(shape, x, centred=True)
        full = self._filter(wide, spectrum * spectrum.conj(), shape)
        starts = [is_mirrored * (taps - 1) for taps in self.kernel.shape]
        return _window(full, starts, [x.shape[axis] for axis in self._axes])

    def resolvent(self, z: Tensor, step: Any) -> Tensor | None:
        shape = [z.shape[axis] for axis in self._axes]
        if self._is_mirrored and z.device.type == "cpu" and not z.is_complex():
            # A mirrored image repeats at twice its size, so cosines are the eigenvectors.
            doubled = self._spectrum([2 * size for size in shape], z, centred=True)
            gain = 1 / (1 + step * _window(doubled.real, [0] * len(shape), shape) ** 2)
            return _CosineFilter.apply(z, gain, self._axes)
        if self.boundary != "circular" or z.is_complex():
            return None
        spectrum = self._spectrum(shape, z, centred=True)
        return self._filter(z, 1 / (1 + step * (spectrum * spectrum.conj()).real), shape)

    def norm(self, x: Tensor) -> float:
        self._check(x)
        kernel = self.kernel.detach().double().cpu()
        ones = kernel.new_ones(x.shape[-kernel.ndim :])
        if self.boundary == "circular":
            spectrum = Blur(kernel)._spectrum(list(ones.shape), ones)
            return float(spectrum.abs().max()) * (1 + 1e-12)
        # Schur's test: the largest row sum times the largest column sum.
        absolute = Blur(kernel.abs(), self.boundary)
        rows = absolute.apply(ones)
        return math.sqrt(rows.max() * absolute.apply_adjoint(torch.ones_like(rows)).max()) * (
            1 + 1e-12
        )


class _CosineFilter(torch.autograd.Function):
    """Multiplication in the orthonormal cosine basis, for which torch has no transform."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, gain: Tensor, axes: tuple[int, ...]) -> Tensor:
        from scipy import fft

        ctx.gain, ctx.axes = gain, axes
        options = {"axes": axes, "norm": "ortho", "workers": torch.get_num_threads()}
        spectrum = fft.dctn(to_numpy(x), **options) * to_numpy(gain)
        return torch.from_numpy(fft.idctn(spectrum, overwrite_x=True, **options)).to(x.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _CosineFilter.apply(grad, ctx.gain, ctx.axes), None, None


def _window(x: Tensor, starts: list[int], sizes: list[int]) -> Tensor:
    for axis in range(-len(sizes), 0):
        x = x.narrow(axis, starts[axis], sizes[axis])
    return x


def _fast_length(size: int) -> int:
    """A power of two times a small odd factor. Plain arithmetic, which torch.compile can follow."""
    return min([odd << ((size - 1) // odd).bit_length() for odd in (1, 3, 5, 9, 15)])
