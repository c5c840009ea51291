"""Estimates the noise of an image from its flattest patches.

In an orthonormal cosine basis, white Gaussian noise has independent coefficients. So patches
can be picked for little energy at low frequencies, which is where pictures have theirs, without
biasing the energy at high frequencies, which is then the noise's (Ponomarenko's method).
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from tvrecon._util.windows import spread_indices

PATCH = 8
_MOST_PATCHES = 4096
_FLATTEST_SHARE = 0.06
_FEWEST_CHOSEN = 32
# Noise that is clipped for all but a share p of the pixels keeps about p ** 1.6 of its variance.
CLIPPED_VARIANCE_POWER = 1.6
_COARSEST = 4
# From one scale to the next, the density of white noise stays and a picture's at least doubles.
_LEVEL = 1.1
_STEEPEST = 2.4
_SLOWING = 0.75
_MOST_MISSING = 1.6
_DRAWN_SHARE = 0.6
_GOOD_SHARE, _LEAST_SHARE = 0.75, 0.35  # of a patch that is not clipped


@dataclass(frozen=True)
class Noise:
    """Noise that is about white once blocks of ``scale`` by ``scale`` pixels are averaged.

    ``covariance`` is between channels, at that scale and before any clipping.
    """

    covariance: np.ndarray
    scale: int = 1

    @property
    def sigma(self) -> float:
        return math.sqrt(np.trace(self.covariance) / len(self.covariance))

    @property
    def density(self) -> float:
        """The deviation per pixel that white noise would need to be as strong at this scale."""
        return self.sigma * self.scale


def plane_axes(tiles: np.ndarray) -> list[int]:
    """The two axes of (tiles, channels, *space) in which patches lie: the last, if long enough."""
    return sorted(sorted(range(2, tiles.ndim), key=lambda axis: min(tiles.shape[axis], PATCH))[-2:])


def clipped_pixels(tiles: np.ndarray) -> np.ndarray | None:
    """The pixels that are piled up at the least or the greatest value, if any are."""
    piles = [
        pile
        for end in (tiles.min(), tiles.max())
        if np.count_nonzero(pile := tiles == end) > 2 + tiles.size / 2000
    ]
    return functools.reduce(np.logical_or, piles) if piles else None


def coarsened(tiles: np.ndarray, scale: int) -> np.ndarray:
    """The means of blocks in the plane of the patches; ``scale`` is a power of two."""
    for axis in plane_axes(tiles) * (scale.bit_length() - 1):
        pairs = np.moveaxis(tiles, axis, 0)[: tiles.shape[axis] // 2 * 2]
        tiles = np.moveaxis((pairs[::2] + pairs[1::2]) / 2, 0, axis)
    return tiles


def _patches(tiles: np.ndarray) -> np.ndarray:
    """(rows, columns, channels, patches), for an even sample of them."""
    planes = np.moveaxis(tiles, [1, *plane_axes(tiles)], [-3, -2, -1])
    channels, height, width = planes.shape[-3:]
    rows = min(height, PATCH)
    columns = min(width, PATCH**2 // rows if rows < 3 else PATCH)
    whole = planes[..., : height // rows * rows, : width // columns * columns]
    grid = whole.reshape(-1, channels, height // rows, rows, width // columns, columns)
    counts = grid.shape[0], grid.shape[2], grid.shape[4]
    plane, y, x = np.unravel_index(spread_indices(math.prod(counts), _MOST_PATCHES), counts)
    return np.ascontiguousarray(grid[plane, :, y, :, x].transpose(2, 3, 1, 0))


def _cosine_basis(size: int) -> np.ndarray:
    basis = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return (basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32)


def _usable_share(patches: np.ndarray, clipped: np.ndarray | None) -> np.ndarray:
    """Of each patch, the share that is not clipped; 0 if it touches a constant region."""
    share = np.ones(patches.shape[-1]) if clipped is None else 1 - _patches(clipped).mean((0, 1, 2))
    is_lively = (share >= _LEAST_SHARE) & (patches != patches[:1, :1]).any((0, 1, 2))
    for axis in (0, 1):
        if patches.shape[axis] >= PATCH:
            is_constant = (patches == patches.take([0], axis)).all(axis).all(1)
            share[is_constant.any(0)] = 0
    # A mask touches few of the other patches. If most are touched, this is text or a drawing.
    is_drawn = np.count_nonzero(share[is_lively] == 0) > _DRAWN_SHARE * is_lively.sum()
    return share * (not is_drawn)


def _white_noise(tiles: np.ndarray, clipped: np.ndarray | None, scale: int) -> Noise | None:
    patches = _patches(tiles)
    share = _usable_share(patches, clipped)
    rows, columns = patches.shape[:2]
    frequency = np.add.outer(np.arange(rows) / rows, np.arange(columns) / columns)
    usable = np.flatnonzero(share >= _GOOD_SHARE)
    if len(usable) < len(share) / 30:
        usable = np.flatnonzero(share >= _LEAST_SHARE)
    if len(usable) < max(1, len(share) // 100) or rows * columns == 1:
        return None

    # einsum and not a matrix product: BLAS would leave threads spinning beside the kernels'.
    spectrum = np.einsum("ia,abcn->ibcn", _cosine_basis(rows), patches)
    spectrum = np.einsum("jb,ibcn->ijcn", _cosine_basis(columns), spectrum)
    is_high = frequency > 0.55 * frequency.max()
    low = spectrum[~is_high][1:]
    kept_variance = np.maximum(share, _LEAST_SHARE) ** CLIPPED_VARIANCE_POWER
    texture = (np.einsum("kcn,kcn->n", low, low) / kept_variance)[usable]
    chosen = usable[
        np.argsort(texture, kind="stable")[
            : max(_FEWEST_CHOSEN, int(_FLATTEST_SHARE * len(usable)))
        ]
    ]
    high = spectrum[..., chosen][is_high] / np.sqrt(kept_variance[chosen])
    return Noise(np.einsum("kcn,kdn->cd", high, high) / high[:, 0].size, scale)


def estimate_noise(tiles: np.ndarray) -> Noise:
    """The noise of (tiles, channels, *space), whose values are of moderate size.

    Demosaicing, JPEG and upscaling take the finest frequencies out of noise. Its level then
    rises from scale to scale, as a picture's does, but only up to a plateau.
    """
    clipped = clipped_pixels(tiles)
    fine = _level(tiles, clipped, 1)
    if fine is None or fine.sigma == 0:
        return Noise(np.zeros((tiles.shape[1],) * 2))
    noise, steepest = fine, _STEEPEST
    coarse = _level(tiles, clipped, 2)
    while coarse and coarse.density > _LEVEL * noise.density and coarse.scale <= _COARSEST:
        coarser, rise = _level(tiles, clipped, coarse.scale * 2), coarse.density / noise.density
        # Texture under white noise rises ever faster. Correlated noise rises ever slower.
        if coarser is None or coarser.density > min(steepest, rise**_SLOWING) * coarse.density:
            break
        # What is still missing at this scale shows at the next, where some picture shows too.
        missing = np.clip(coarser.density / coarse.density, 1, _MOST_MISSING)
        noise, coarse = Noise(coarse.covariance * missing, coarse.scale), coarser
        steepest = _MOST_MISSING
    return noise


def _level(tiles: np.ndarray, clipped: np.ndarray | None, scale: int) -> Noise | None:
    """The noise if it were white at this scale; None if there are too few patches to tell."""
    if scale == 1:
        return _white_noise(tiles, clipped, 1)
    axes = plane_axes(tiles)
    if min(tiles.shape[axis] for axis in axes) < 4 * PATCH * scale:
        return None

    def overlapping(array: np.ndarray) -> np.ndarray:
        coarse = coarsened(array.astype(np.float32, copy=False), scale)
        shifts = [(0, 0), (4, 4), (0, 4), (4, 0)][: 1 if scale == 2 else 4]
        return np.concatenate([np.roll(coarse, shift, axes) for shift in shifts])

    return _white_noise(
        overlapping(tiles), None if clipped is None else overlapping(clipped), scale
    )
