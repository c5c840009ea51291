"""A fixed, evenly spread sample of tiles, which stands in for a large image."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

Window = tuple[slice, ...]
_GOLDEN = (math.sqrt(5) - 1) / 2


def tile_shape(space: Sequence[int], pixels: int) -> tuple[int, ...]:
    """About this many pixels, as near to a cube as the image allows."""
    sides = list(space)
    for rank, axis in enumerate(np.argsort(space, kind="stable")):
        sides[axis] = min(space[axis], max(1, round(pixels ** (1 / (len(space) - rank)))))
        pixels //= sides[axis]
    return tuple(sides)


def spread_indices(available: int, wanted: int) -> np.ndarray:
    """One from each of ``wanted`` equal stretches, at offsets that fall into no pattern."""
    if wanted >= available:
        return np.arange(available)
    edges = np.arange(wanted + 1) * available // wanted
    return edges[:-1] + (np.arange(wanted) * _GOLDEN % 1 * np.diff(edges)).astype(np.int64)


def sample_windows(space: Sequence[int], tile_pixels: int, count: int) -> list[Window]:
    """Up to ``count`` equal windows that do not overlap; the whole, if it is no larger than they."""
    if math.prod(space) <= tile_pixels * count:
        return [tuple(slice(0, size) for size in space)]
    tile = tile_shape(space, tile_pixels)
    grid = [size // side for size, side in zip(space, tile, strict=True)]
    # Corners on multiples of 8 keep JPEG's blocks, and a sensor's mosaic, in one phase.
    pitch = [max(side, size // n // 8 * 8) for size, side, n in zip(space, tile, grid, strict=True)]
    cells = zip(*np.unravel_index(spread_indices(math.prod(grid), count), grid), strict=True)
    return [
        tuple(
            slice(int(k) * step, int(k) * step + side)
            for k, step, side in zip(cell, pitch, tile, strict=True)
        )
        for cell in cells
    ]
