"""Chooses the weight that minimises Stein's unbiased estimate of the error (SURE).

For noise n with covariance C, the expected squared error of a denoiser f is, up to a constant,
``|f(b) - b|^2 + 2 tr(C J)``, where J is its Jacobian. One probe p with that covariance gives
the trace as ``<p, f(b + e p) - f(b)> / e``. Both solves run on a mosaic of tiles, in units of
the noise, and each weight starts from the last one's result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from tvrecon._util.arrays import Array, to_numpy
from tvrecon._util.gradients import gradient_norm
from tvrecon._util.windows import Window, sample_windows
from tvrecon.backends.settings import Settings
from tvrecon.backends.table import start_iteration
from tvrecon.noise import estimation as noise_estimate
from tvrecon.noise.estimation import Noise
from tvrecon.solvers.schedule import denoising_steps
from tvrecon.tv.task import Task, TVModel

_REGION_PIXELS, _REGIONS = 2**16, 16  # what is read of a large image
_MOSAIC_PIXELS = 100_000
_TILE_PIXELS = {2: 56**2}  # by the number of axes
_VOLUME_TILE_PIXELS = 22**3
_SEAM = 2  # pixels beside a tile's edge that are solved but not scored
_PROBE_SIZE = 0.05
_RATIO = 1.35  # between the weights that are tried
_STEPS = range(-9, 6)
_ITERATIONS = 17
_BOTH = np.arange(2)


@dataclass(frozen=True)
class AutoWeight:
    """``weight="auto"``, with the arguments that go with it."""

    sigma: float | None = None
    strength: float = 1.0


def regions_of(space: tuple[int, ...]) -> list[Window]:
    """The parts of an image on which its weight is chosen."""
    return sample_windows(space, _REGION_PIXELS, _REGIONS)


def choose_weights(
    data: Array,
    model: TVModel,
    huber_deltas: Array | None,
    sigma: float | None,
    threads: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The weight and the noise level of each sample of (samples, channels, *space)."""
    windows, choices = regions_of(tuple(data.shape[2:])), []
    for index, sample in enumerate(data):
        regions = np.stack([to_numpy(sample[(slice(None), *window)]) for window in windows])
        delta = None if huber_deltas is None else float(to_numpy(huber_deltas[index]))
        choices.append(choose_weight(regions, model, delta, sigma, threads))
    weights, sigmas = np.array(choices).T
    return weights, sigmas


def choose_weight(
    regions: np.ndarray,
    model: TVModel,
    huber_delta: float | None,
    sigma: float | None,
    threads: int | None,
) -> tuple[float, float]:
    """The weight and the noise level of one image, from (regions, channels, *space) of it."""
    tiles, origin, unit = _normalised(regions)
    if unit == 0:
        return 0.0, sigma or 0.0
    given = None if sigma is None else Noise(np.eye(tiles.shape[1]) * min(sigma / unit, 1e6) ** 2)
    noise = given or noise_estimate.estimate_noise(tiles)
    if noise.sigma < 1e-6:  # of the range: float32's own rounding
        return 0.0, sigma or 0.0
    # Correlated noise is white at a coarser scale, and TV's weight is in proportion to the scale.
    axes = noise_estimate.plane_axes(tiles)
    spacing = [
        step * (noise.scale if axis in axes else 1) for axis, step in enumerate(model.spacing, 2)
    ]
    clipped = noise_estimate.clipped_pixels(tiles)
    if noise.scale > 1:
        tiles, clipped = noise_estimate.coarsened(tiles, noise.scale), None
    unit *= noise.sigma
    low, high = (
        np.clip((side - origin) / unit, -1e30, 1e30) if model.bounded else side
        for side in (model.low, model.high)
    )
    scaled = replace(model, spacing=tuple(spacing), low=low, high=high)
    risk = _Risk(tiles, clipped, noise, scaled, huber_delta and huber_delta / unit, threads)
    return risk.minimiser() * unit, unit if sigma is None else sigma


def noise_level(image: np.ndarray) -> float:
    """The standard deviation of the noise in (channels, *space)."""
    tiles, _, unit = _normalised(
        np.stack([image[(slice(None), *w)] for w in regions_of(image.shape[1:])])
    )
    return unit and unit * noise_estimate.estimate_noise(tiles).sigma


def _normalised(regions: np.ndarray) -> tuple[np.ndarray, float, float]:
    """In [0, 1] and float32, with the offset and the factor that undo it."""
    origin = float(regions.min())
    unit = float(regions.max()) - origin
    return ((regions - origin) / (unit or 1)).astype(np.float32, copy=False), origin, unit


def _mosaic_windows(tiles: np.ndarray) -> list[tuple]:
    tile_pixels = _TILE_PIXELS.get(tiles.ndim - 2, _VOLUME_TILE_PIXELS)
    # A larger image can afford a larger sample.
    pixels = max(_MOSAIC_PIXELS, tiles[:, 0].size // 4)
    windows = sample_windows(
        tiles.shape[2:], tile_pixels, math.ceil(pixels / tile_pixels / len(tiles))
    )
    return [(index, slice(None), *window) for index in range(len(tiles)) for window in windows]


def _noise_amplitude(mosaic: np.ndarray, clipped: np.ndarray | None) -> np.ndarray | float:
    """How much of the noise each pixel has: none where it is clipped, or in constant regions."""
    silent = np.zeros(mosaic.shape, bool) if clipped is None else clipped
    if mosaic.shape[-1] >= noise_estimate.PATCH:
        level = mosaic[..., 1:] == mosaic[..., :-1]
        silent[..., 2:-2] |= level[..., :-3] & level[..., 1:-2] & level[..., 2:-1] & level[..., 3:]
    if np.count_nonzero(silent) < silent.size / 100:
        return 1.0
    share: Array = (~silent).astype(np.float32)
    for axis in (-2, -1):
        share = sum(np.roll(share, shift, axis) for shift in range(-2, 3)) / np.float32(5)
    # By Stein's identity all of a region's variance counts at the pixels that are not clipped.
    return ~silent * share ** np.float32((noise_estimate.CLIPPED_VARIANCE_POWER - 1) / 2)


class _Risk:
    """SURE as a function of the weight."""

    def __init__(
        self,
        tiles: np.ndarray,
        clipped: np.ndarray | None,
        noise: Noise,
        model: TVModel,
        huber_delta: float | None,
        threads: int | None,
    ) -> None:
        windows = _mosaic_windows(tiles)
        mosaic = np.concatenate([tiles[window] for window in windows], -1) / np.float32(noise.sigma)
        if clipped is not None:
            clipped = np.concatenate([clipped[window] for window in windows], -1)
        tile = tiles[windows[0]].shape[1:]
        scored = np.zeros(tile, np.float32)
        is_cut = (
            side < size or len(windows) > 1
            for side, size in zip(tile, tiles.shape[2:], strict=True)
        )
        scored[
            tuple(
                slice(_SEAM, -_SEAM) if cut and side > 8 * _SEAM else slice(None)
                for cut, side in zip(is_cut, tile, strict=True)
            )
        ] = 1
        self.scored = np.tile(scored, len(windows))

        signs = np.random.default_rng(0).integers(0, 2, mosaic.shape, np.int8) * np.float32(2) - 1
        variances, directions = np.linalg.eigh(noise.covariance / noise.sigma**2)
        root = (directions * np.sqrt(variances.clip(0))) @ directions.T
        probe = np.einsum("cd,d...->c...", root.astype(np.float32), signs)
        probe *= _noise_amplitude(mosaic, clipped)
        self.probe = probe * self.scored
        data = np.stack([mosaic, mosaic + _PROBE_SIZE * probe])
        delta = None if huber_delta is None else np.full(2, huber_delta)
        self.task, self.settings = (
            Task(data, np.ones(2), model, delta),
            Settings(threads=threads),
        )
        self.results: dict[int, tuple[float, Array, Array]] = {}

        # A typical best weight, so that three or four tries bracket the real one.
        norm = gradient_norm(mosaic.shape[1:], model.spacing)
        shared = (
            len(mosaic) ** 0.4 * (1.25 if model.opponent else 1) * (1 if model.isotropic else 0.8)
        )
        self.guess = 2.1 * shared / norm

    def __call__(self, step: int) -> float:
        """The estimate at the weight ``guess * RATIO ** step``."""
        if step not in self.results:
            task = replace(self.task, weight=np.full(2, self.guess * _RATIO**step))
            nearest = min(self.results, key=lambda known: abs(known - step), default=None)
            start, first = None, 0
            if nearest is not None:
                _, v, w = self.results[nearest]
                start, first = (v, w * _RATIO ** (step - nearest)), 2
            iteration = start_iteration(task, self.settings, start)
            count = round(_ITERATIONS * _RATIO ** max(step, -1))
            iteration.advance(_BOTH, denoising_steps(task.norm, first, first + count))
            plain, probed = to_numpy(iteration.v)
            residual = np.square(plain - task.data[0]) * self.scored
            trace = (probed - plain) * self.probe
            risk = residual.sum(dtype=float) + 2 / _PROBE_SIZE * trace.sum(dtype=float)
            self.results[step] = risk, iteration.v, iteration.w
        return self.results[step][0]

    def minimiser(self) -> float:
        """Walk downhill until the least is bracketed, then take the vertex of a parabola."""
        best, direction = 0, 1 if self(0) > self(1) else -1
        while self(best + direction) < self(best):
            best += direction
            if best + direction not in _STEPS:
                return self.guess * _RATIO**best
        below, here, above = self(best - 1), self(best), self(best + 1)
        curvature = below - 2 * here + above
        return self.guess * _RATIO ** (
            best + ((below - above) / (2 * curvature) if curvature > 0 else 0)
        )
