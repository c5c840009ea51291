"""Reading a window of a raw array on disk, without the rest of it counting as memory."""

from __future__ import annotations

import math
import mmap
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvrecon._util.windows import Window, extent, grid_windows, largest_block, overlap, relative

_SPAN_BYTES = 2**23  # of the file that are mapped in at a time


@dataclass(frozen=True)
class MappedArray:
    """An array in C order at some offset of a file."""

    path: Path
    shape: tuple[int, ...]
    stored_dtype: np.dtype
    offset: int = 0

    @property
    def dtype(self) -> np.dtype:
        return self.stored_dtype.newbyteorder("=")

    @property
    def chunks(self) -> tuple[int, ...]:
        return (1,) * len(self.shape)

    def read(self, window: Window, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(extent(window), self.dtype) if out is None else out
        with self.path.open("rb") as file:
            mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)  # closed with its array
        array = np.frombuffer(
            mapping, self.stored_dtype, math.prod(self.shape), self.offset
        ).reshape(self.shape)
        span = largest_block(self.shape, self.chunks, _SPAN_BYTES // array.itemsize)
        for cell in grid_windows(self.shape, span, window):
            part = overlap(cell, window)
            out[relative(part, window)] = array[part]
            if hasattr(mmap, "MADV_DONTNEED"):
                mapping.madvise(mmap.MADV_DONTNEED)
        return out
