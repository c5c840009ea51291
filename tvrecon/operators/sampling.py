"""Operators that keep part of an image: pixels, block means, or frequencies."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence

import torch
from torch import Tensor

from tvrecon._util.arrays import Array, to_tensor
from tvrecon.errors import InputError
from tvrecon.operators.base import LinearOperator, matching


def _weights(mask: Array, name: str) -> Tensor:
    weights = to_tensor(mask)
    if weights.is_complex() or not weights.isfinite().all():
        raise InputError(f"The {name} must be real and finite: 1 or True where a value is known.")
    return weights if weights.is_floating_point() else weights.float()


def _require_fit(parameter: Tensor, x: Tensor, name: str) -> None:
    pairs = zip(reversed(parameter.shape), reversed(x.shape), strict=False)
    if parameter.ndim > x.ndim or any([size not in (1, other) for size, other in pairs]):  # noqa: C419
        raise InputError(
            f"The {name} has shape {tuple(parameter.shape)}, which does not match the trailing "
            f"axes of shape {tuple(x.shape)}. Put channels first, or give channel_axis."
        )


class Mask(LinearOperator):
    """Multiplication by a mask: 1 or True where a pixel is known, 0 where it is missing.

    Missing pixels may hold anything, NaN included.
    """

    def __init__(self, mask: Array) -> None:
        self.mask = _weights(mask, "mask")

    def apply(self, x: Tensor) -> Tensor:
        _require_fit(self.mask, x, "mask")
        mask = matching(self.mask, x)
        return torch.where(mask == 0, 0, x) * mask

    def apply_adjoint(self, y: Tensor) -> Tensor:
        return self.apply(y)

    def norm(self, x: Tensor) -> float:
        return float(self.mask.detach().abs().max())

    def diagonal(self, x: Tensor) -> Tensor:
        return matching(self.mask, x) ** 2


class Downsample(LinearOperator):
    """The mean of each block of ``factor`` by ``factor`` pixels, as a coarser sensor sees it.

    A sequence gives one factor for each of the trailing axes.
    """

    def __init__(self, factor: int | Sequence[int]) -> None:
        self.factors = tuple(factor) if isinstance(factor, Sequence) else (factor, factor)
        if not all(isinstance(f, numbers.Integral) and f >= 1 for f in self.factors):
            raise InputError(f"A downsampling factor must be a whole number >= 1, not {factor!r}.")

    def apply(self, x: Tensor) -> Tensor:
        for axis, factor in enumerate(self.factors, -len(self.factors)):
            if x.ndim < len(self.factors) or x.shape[axis] % factor:
                raise InputError(
                    f"The last axes must be multiples of {self.factors}. Crop the image."
                )
            first, *others = x.unflatten(axis, (-1, factor)).unbind(axis)
            x = sum(others, first)
        return x / math.prod(self.factors)

    def apply_adjoint(self, y: Tensor) -> Tensor:
        if y.ndim < len(self.factors):
            raise InputError(
                f"Factors {self.factors} need more axes than shape {tuple(y.shape)} has."
            )
        y = y / math.prod(self.factors)
        for axis, factor in enumerate(self.factors, -len(self.factors)):
            y = torch.stack([y] * factor, axis).flatten(axis - 1, axis)
        return y

    def norm(self, x: Tensor) -> float:
        return math.prod(self.factors) ** -0.5

    def resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        return z - self.normal(z) * (step / (1 + step / math.prod(self.factors)))


class FourierSampling(LinearOperator):
    """MRI: the orthonormal Fourier transform of a complex image, times a mask.

    Parameters
    ----------
    mask : array or Tensor
        1 where a frequency is measured. It broadcasts, so a row of columns will do.
    coils : array or Tensor, optional
        Complex sensitivities of shape (coils, *space), which add that axis to the measurement.
    ndim : int
        How many trailing axes are transformed.
    centered : bool
        The zero frequency, and the image's origin, are in the middle, as MRI data has them.
        False is the order of ``fft2``.
    """

    def __init__(
        self, mask: Array, coils: Array | None = None, *, ndim: int = 2, centered: bool = True
    ) -> None:
        self.mask, self.centered = _weights(mask, "mask"), centered
        self.mask = self.mask.reshape((1,) * (ndim - self.mask.ndim) + tuple(self.mask.shape))
        self.coils = None if coils is None else to_tensor(coils)
        self._axes = tuple(range(-ndim, 0))
        if self.coils is not None and (self.coils.ndim <= ndim or not self.coils.isfinite().all()):
            raise InputError(f"coils must be finite, with a coil axis before {ndim} spatial ones.")
        # Shifts commute with a filter, so the normal operator needs only this one.
        self._filter = self._unshifted(self.mask) ** 2

    def _shifted(self, x: Tensor) -> Tensor:
        return torch.fft.fftshift(x, self._axes) if self.centered else x

    def _unshifted(self, x: Tensor) -> Tensor:
        return torch.fft.ifftshift(x, self._axes) if self.centered else x

    def _to_coils(self, x: Tensor) -> Tensor:
        if self.coils is None:
            return x
        _require_fit(self.coils.select(-len(self._axes) - 1, 0), x, "coil map")
        return x.unsqueeze(-len(self._axes) - 1) * matching(self.coils, x)

    def _from_coils(self, images: Tensor) -> Tensor:
        if self.coils is None:
            return images
        _require_fit(self.coils, images, "coil map")
        return (images * matching(self.coils, images).conj()).sum(-len(self._axes) - 1)

    def _filtered(self, x: Tensor, gain: Tensor) -> Tensor:
        return torch.fft.ifftn(torch.fft.fftn(x, dim=self._axes) * gain, dim=self._axes)

    def apply(self, x: Tensor) -> Tensor:
        images = self._to_coils(x)
        _require_fit(self.mask, images, "mask")
        spectrum = torch.fft.fftn(self._unshifted(images), dim=self._axes, norm="ortho")
        return self._shifted(spectrum) * matching(self.mask, x)

    def apply_adjoint(self, y: Tensor) -> Tensor:
        _require_fit(self.mask, y, "mask")
        spectrum = self._unshifted(y * matching(self.mask, y))
        return self._from_coils(
            self._shifted(torch.fft.ifftn(spectrum, dim=self._axes, norm="ortho"))
        )

    def normal(self, x: Tensor) -> Tensor:
        return self._from_coils(self._filtered(self._to_coils(x), matching(self._filter, x)))

    def resolvent(self, z: Tensor, step: Tensor) -> Tensor | None:
        if self.coils is not None or not z.is_complex():
            return None
        return self._filtered(z, 1 / (1 + step * matching(self._filter, z)))

    def norm(self, x: Tensor) -> float:
        largest = float(self.mask.detach().abs().max())
        if self.coils is None:
            return largest
        energy = self.coils.detach().abs().double().square().sum(-len(self._axes) - 1)
        return largest * math.sqrt(energy.max()) * (1 + 1e-6)
