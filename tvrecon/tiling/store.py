"""Scratch arrays: one raw file for each block, of which any window can be read.

Zarr would read whole chunks to get at a thin halo. A block's file appears whole or not at all,
so a task can be run again, and a killed job can see what is done.
"""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvrecon._util.windows import Window, extent, grid_windows, largest_block, overlap, relative
from tvrecon.io.mapped import MappedArray

_WRITE_ENTRIES = 2**18


@dataclass(frozen=True)
class BlockStore:
    folder: Path
    shape: tuple[int, ...]
    block: tuple[int, ...]
    dtype: np.dtype

    def cells(self, within: Window | None = None) -> Iterator[Window]:
        return grid_windows(self.shape, self.block, within)

    def path(self, cell: Window) -> Path:
        return self.folder / ".".join(str(part.start) for part in cell)

    def write(self, cell: Window, values: np.ndarray) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        partial = self.folder / f"{secrets.token_hex(8)}.part"
        piece = largest_block(values.shape, (1,) * values.ndim, _WRITE_ENTRIES)
        with partial.open("wb") as file:
            for window in grid_windows(values.shape, piece):
                file.write(np.ascontiguousarray(values[window], self.dtype).view(np.uint8).data)
        partial.replace(self.path(cell))

    def read(self, window: Window, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(extent(window), self.dtype) if out is None else out
        for cell in self.cells(window):
            part = overlap(cell, window)
            block = MappedArray(self.path(cell), extent(cell), self.dtype)
            block.read(relative(part, cell), out[relative(part, window)])
        return out
