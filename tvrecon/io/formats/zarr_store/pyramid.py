"""A pyramid's smaller levels, made so that their pixels lie where their metadata says."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tvrecon._util.windows import Window
from tvrecon.io.formats.zarr_store.arrays import ZarrArray


@dataclass(frozen=True)
class Level:
    """The centre of pixel k lies at ``translation + k * scale``. They are None if not stated."""

    path: str
    shape: tuple[int, ...]
    scale: tuple[float, ...] | None = None
    translation: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Sampling:
    """Along one axis, pixel k is the mean of ``width`` finer ones from ``first + k * step`` on."""

    step: float
    first: float
    width: int

    def starts(self, part: slice) -> np.ndarray:
        return np.floor(self.first + np.arange(part.start, part.stop) * self.step + 0.5).astype(int)


def samplings(finer: Level, level: Level) -> list[Sampling]:
    found = []
    for axis, (fine, coarse) in enumerate(zip(finer.shape, level.shape, strict=True)):
        factor = max(1, round(fine / coarse))
        step, centre = float(factor), (factor - 1) / 2
        if finer.scale and finer.translation and level.scale and level.translation:
            stated = level.scale[axis] / finer.scale[axis]
            if abs(stated * coarse - fine) <= max(stated, 1):  # or the scales are mere stand-ins
                shift = level.translation[axis] - finer.translation[axis]
                step, centre = stated, shift / finer.scale[axis]
        # As wide as can be centred there: a whole block, or just one pixel if there is no shift.
        span = max(1, round(2 * centre + 1))
        width = min(span, max(1, round(step)))
        width -= width > 1 and (span - width) % 2
        found.append(Sampling(step, centre - (width - 1) / 2, width))
    return found


@dataclass(frozen=True)
class Reduced:
    """The next level of a pyramid. A block with a gap in it is a gap."""

    finer: ZarrArray
    samplings: list[Sampling]
    nodata: float | None

    @property
    def shrinkage(self) -> int:
        return math.prod(math.ceil(sampling.step) for sampling in self.samplings)

    def read(self, window: Window) -> np.ndarray:
        taps = [
            (sampling.starts(part)[:, None] + np.arange(sampling.width)).clip(0, size - 1)
            for sampling, part, size in zip(self.samplings, window, self.finer.shape, strict=True)
        ]
        values = self.finer.read(tuple(slice(int(t.min()), int(t.max()) + 1) for t in taps))
        means, gaps = values, values == self.nodata
        for axis, own in enumerate(taps):
            means, gaps = (array.take(own - own.min(), axis) for array in (means, gaps))
            is_single = own.shape[1] == 1
            means = means.squeeze(axis + 1) if is_single else means.mean(axis + 1, dtype=float)
            gaps = gaps.any(axis + 1)
        if means.dtype.kind == "f" and values.dtype.kind != "f":
            means = means.round()
        means = means.astype(values.dtype)
        if self.nodata is not None:
            means[gaps] = self.nodata
        return means
