"""A store's arrays, as other processes can read and write them."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvrecon._util.extras import require
from tvrecon._util.windows import Window


def is_zarr(path: Path, *, by_name: bool = True) -> bool:
    markers = "zarr.json", ".zarray", ".zgroup"
    has_marker = any(os.path.isfile(path / name) for name in markers)  # noqa: PTH113
    return has_marker or (by_name and path.suffix.lower() == ".zarr")


@dataclass(frozen=True)
class ZarrArray:
    """It opens the store anew for each access, and so can be sent to another process."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]  # what can be written without touching a neighbour

    @classmethod
    def at(cls, path: Path) -> ZarrArray:
        array = require("zarr", "dask").open_array(path, mode="r")
        return cls(path, array.shape, array.dtype.newbyteorder("="), array.shards or array.chunks)

    def read(self, window: Window) -> np.ndarray:
        return require("zarr", "dask").open_array(self.path, mode="r")[window]

    def write(self, window: Window, values: np.ndarray) -> None:
        array = require("zarr", "dask").open_array(self.path, mode="r+")
        # Without a fill value, a chunk that is left out is undefined and not zero.
        array.with_config({"write_empty_chunks": array.fill_value is None})[window] = values
