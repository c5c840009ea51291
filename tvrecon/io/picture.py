"""An image file in memory."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvrecon._util.arrays import full_scale
from tvrecon.errors import InputError

Admit = Callable[[tuple[int, ...], np.dtype], None]
"""Gets the shape and type that a header promises, and raises to prevent decoding."""

ORIENTATION = 274  # the tag, in EXIF and in TIFF
_MICRONS = {"Å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6}
_MICRONS |= {
    "angstrom": 1e-4,
    "nanometer": 1e-3,
    "millimeter": 1e3,
    "centimeter": 1e4,
    "meter": 1e6,
}
_BLOCK = 2**20


@dataclass(frozen=True)
class Picture:
    """Pixels as they are stored, and what is needed to write them again.

    Attributes
    ----------
    pixels : array
        Without alpha, and never palette indices.
    axes : str
        A letter for each axis: Z, Y and X are space, S is the colour and always last, C is
        channels, and any other (such as T) numbers images that have nothing to do with each other.
    format : str
    alpha : array or None
        Shaped like the pixels, with the extra samples on a last axis in place of S.
    colour : {"grey", "rgb", "other"}
    spacing : dict
        The pixel size along those axes for which the file gives one, all in one unit.
    nodata : float or None
        The stored value that the file declares to mean "no data".
    icc, exif, xmp, dpi
        Metadata that can move from one format to another.
    native : dict
        Metadata that only the writer of the same format understands.
    notes : tuple of str
        What the user should know was changed or left out.
    """

    pixels: Any
    axes: str
    format: str
    alpha: np.ndarray | None = None
    colour: str = "grey"
    spacing: dict[str, float] = field(default_factory=dict)
    nodata: float | None = None
    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    native: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def from_samples(cls, samples: np.ndarray, format: str, **metadata: Any) -> Picture:
        """From one plane of grey or RGB, whose second or fourth sample is alpha."""
        samples = samples if samples.ndim == 3 else samples[..., None]
        alpha = samples[..., -1:] if samples.shape[2] in (2, 4) else None
        if samples.shape[2] < 3:
            return cls(samples[..., 0], "YX", format, alpha, **metadata)
        return cls(samples[..., :3], "YXS", format, alpha, "rgb", **metadata)

    def samples(self) -> np.ndarray:
        """The pixels with their alpha."""
        if self.alpha is None:
            return self.pixels
        colours = self.pixels if self.axes.endswith("S") else self.pixels[..., None]
        return np.concatenate([colours, self.alpha], -1)


def quantise(values: np.ndarray, dtype: Any) -> np.ndarray:
    """Scaled values in a file's type: rounded and clipped, never truncated or wrapped."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return values.astype(dtype, copy=False)
    if dtype.kind == "b":
        return values > 0.5
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    top = high if float(high) <= high else np.nextafter(float(high), 0)
    result = np.empty(values.shape, dtype)
    rows = max(1, _BLOCK * len(values) // values.size)
    for first in range(0, len(values), rows):
        block = values[first : first + rows] * full_scale(dtype)
        result[first : first + rows] = np.clip(np.rint(block, out=block), low, top, out=block)
    return result


def length_in_microns(size: Any, unit: Any) -> float | None:
    """None for a size that makes no sense. Other units, and none, count as microns."""
    try:
        length = float(size) * _MICRONS.get(str(unit), 1.0)
    except (TypeError, ValueError):
        return None
    return length if 0 < length < math.inf else None


def damaged(cause: object) -> InputError:
    return InputError(f"The file is damaged or cut short ({cause}). Copy or export it again.")
