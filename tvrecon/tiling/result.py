"""The solved samples, put together again as one array in the input's order of axes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvrecon._util.arrays import full_scale
from tvrecon._util.windows import Window, extent, overlap, relative
from tvrecon.io.picture import quantise
from tvrecon.tiling.store import BlockStore
from tvrecon.tiling.volume import Volume


@dataclass(frozen=True)
class Stitched:
    """Reads a window of the result, rounded to ``dtype``. What no sample covers is the input's."""

    source: BlockStore
    parts: list[tuple[Volume, BlockStore]]
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def restricted(self, window: Window) -> Stitched:
        """With only what this window needs, so that it is small to send."""
        parts = [(v, store) for v, store in self.parts if min(extent(overlap(v.part, window))) > 0]
        return Stitched(self.source, parts, self.dtype)

    def read(self, window: Window) -> np.ndarray:
        parts = self.restricted(window).parts
        covered = sum(np.prod(extent(overlap(volume.part, window))) for volume, _ in parts)
        if covered == np.prod(extent(window)) and not any(volume.mask for volume, _ in parts):
            out = np.empty(extent(window), self.dtype)
        elif self.dtype == self.source.dtype:
            out = self.source.read(window)
        else:
            out = self.source.read(window).astype(self.dtype) / self.dtype.type(
                full_scale(self.source.dtype)
            )
        for volume, store in parts:
            part, spatial = overlap(volume.part, window), volume.spatial_window(window)
            values = volume.in_stored_order(store.read((slice(0, volume.channels), *spatial)))
            inside, valid = relative(part, volume.stored_window(spatial)), volume.valid(spatial)
            where: Any = True
            if valid is not None:
                where = volume.in_stored_order(valid.repeat(volume.channels, 0))[inside]
            np.copyto(
                out[relative(part, window)], quantise(values[inside], self.dtype), where=where
            )
        return out
