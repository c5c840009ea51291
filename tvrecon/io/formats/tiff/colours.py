"""Colours that are not stored as grey or RGB: palettes, Lab and YCbCr."""

from __future__ import annotations

from typing import Any

import numpy as np

_LUMA = (0.299, 0.587, 0.114)  # YCbCr's coefficients, unless a tag gives others
_D50 = (0.96422, 1.0, 0.82521)  # the white of printing, as XYZ
_COEFFICIENTS, _REFERENCE = 529, 532


def palette_of(page: Any) -> np.ndarray:
    """A row for each index, in 8 bits if the 16 hold no more than that."""
    palette = page.colormap.T
    if palette.max() < 256:
        return palette.astype(np.uint8)
    is_widened = not (palette % 257).any() or not (palette % 256).any()
    return (palette >> 8).astype(np.uint8) if is_widened else palette


def with_chroma_sign_flipped(lab: np.ndarray) -> np.ndarray:
    """CIELab's a and b are signed. With the top bit flipped, grey is the middle of their range."""
    middle = 1 << (8 * lab.itemsize - 1)
    return lab ^ np.array([0, middle, middle, *[0] * (lab.shape[-1] - 3)], lab.dtype)


def lab_to_rgb(values: np.ndarray, bits: int) -> np.ndarray:
    unit = 2 ** (bits - 8)
    lab = values / [(2**bits - 1) / 100, unit, unit] - [0, 128, 128]
    roots = (lab[..., :1] + 16) / 116 + lab[..., [1, 0, 2]] * [1 / 500, 0, -1 / 200]
    xyz = np.where(roots > 6 / 29, roots**3, (roots - 4 / 29) * 108 / 841) * _D50
    # From XYZ under D50 to linear sRGB, with Bradford's adaptation.
    matrix = [
        [3.1338561, -1.6168667, -0.4906146],
        [-0.9787684, 1.9161415, 0.0334540],
        [0.0719453, -0.2289914, 1.4052427],
    ]
    linear = (xyz @ np.transpose(matrix)).clip(0, 1)
    return np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)


def ycbcr_coding(page: Any) -> dict[str, Any]:
    """The keywords of `ycbcr_to_rgb`."""

    def fractions(code: int, default: tuple[float, ...]) -> np.ndarray:
        numbers = np.array(page.tags.valueof(code, ()), float)
        is_whole = len(numbers) == 2 * len(default) and numbers[1::2].all()
        return numbers[::2] / numbers[1::2] if is_whole else np.array(default, float)

    top, middle = 2**page.bitspersample - 1, 2 ** (page.bitspersample - 1)
    reference = fractions(_REFERENCE, (0, top, middle, top, middle, top))
    return {"luma": fractions(_COEFFICIENTS, _LUMA), "reference": reference, "top": top}


def ycbcr_to_rgb(
    values: np.ndarray, luma: np.ndarray, reference: np.ndarray, top: int
) -> np.ndarray:
    black, white = reference[::2], reference[1::2]
    scaled = (values - black) / (white - black) * np.array([top, top // 2, top // 2]) / top
    y, cb, cr = np.moveaxis(scaled, -1, 0)
    red, blue = y + cr * (2 - 2 * luma[0]), y + cb * (2 - 2 * luma[2])
    green = (y - luma[0] * red - luma[2] * blue) / luma[1]
    return np.stack([red, green, blue], -1).clip(0, 1)
