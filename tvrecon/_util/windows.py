"""Rectangular parts of an array: grids of them, and evenly spread samples."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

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
    """Up to ``count`` equal windows that do not overlap; the whole, if that is no larger."""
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


def whole(shape: Sequence[int]) -> Window:
    return tuple(slice(0, size) for size in shape)


def extent(window: Window) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in window)


def grown(window: Window, margin: int, shape: Sequence[int]) -> Window:
    """With a margin on every side, as far as the array goes."""
    parts = zip(window, shape, strict=True)
    return tuple(slice(max(p.start - margin, 0), min(p.stop + margin, size)) for p, size in parts)


def relative(window: Window, outer: Window) -> Window:
    """The window as an index into the contents of ``outer``."""
    return tuple(
        slice(p.start - o.start, p.stop - o.start) for p, o in zip(window, outer, strict=True)
    )


def overlap(first: Window, second: Window) -> Window:
    return tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )


def grid_windows(
    shape: Sequence[int], block: Sequence[int], within: Window | None = None
) -> Iterator[Window]:
    """The cells of a regular grid in C order; only those that meet ``within``, if given."""
    spans = (
        [
            slice(start, min(start + side, size))
            for start in range(part.start // side * side, part.stop, side)
        ]
        for size, side, part in zip(shape, block, within or whole(shape), strict=True)
    )
    return itertools.product(*spans)


def largest_block(shape: Sequence[int], chunk: Sequence[int], entries: int) -> tuple[int, ...]:
    """Whole chunks, of at most this many entries if one chunk allows it. Rows are filled first."""
    block = [min(side, size) for side, size in zip(chunk, shape, strict=True)]
    for axis in reversed(range(len(shape))):
        block[axis] = min(shape[axis], block[axis] * max(1, entries // math.prod(block)))
        if block[axis] < shape[axis]:
            break
    return tuple(block)
