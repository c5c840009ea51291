"""What the reader hands to the writer, and pages that are read window by window."""

from __future__ import annotations

import importlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tvrecon._util.extras import require
from tvrecon._util.windows import Window, extent, whole
from tvrecon.errors import UnsupportedError
from tvrecon.io.directories import Tag


@dataclass(frozen=True)
class Storage:
    """How the pages of one image are encoded."""

    shape: tuple[int, ...]  # of a page
    is_planar: bool = False  # Its samples come first, and not last.
    compression: int = tifffile.COMPRESSION.ADOBE_DEFLATE
    has_predictor: bool = False
    tile: tuple[int, int] | None = None
    packed_bits: int | None = None


@dataclass(frozen=True)
class Pages:
    """A picture's ``native["pages"]``: for each plane its tags, and its turn in the file."""

    storage: Storage
    tags: list[list[Tag]]
    turns: list[tuple[int, int]]
    sample_axis: int | None = None  # where S was stored, if the reader moved it
    has_signed_chroma: bool = False


def open_tiff(path: Path) -> tifffile.TiffFile:
    # Or the names in an OME or Micro-Manager header would make tifffile open other files.
    return tifffile.TiffFile(path, _multifile=False, is_mmstack=False, is_ndtiff=False)


def page_axes(shape: tuple[int, ...], page: tuple[int, ...]) -> int:
    """How many of an image's last axes one page covers."""
    if shape[-len(page) :] == page:
        return len(page)
    return next(k for k in range(1, len(shape) + 1) if math.prod(shape[-k:]) >= math.prod(page))


def as_zarr(page: Any) -> Any:
    zarr = require("zarr", "dask")
    try:
        importlib.import_module("tifffile.zarr")
    except (ImportError, ValueError):  # Each tifffile works with only some releases of zarr.
        raise UnsupportedError("This tifffile does not fit this zarr. Upgrade both.") from None
    return zarr.open_array(page.aszarr(), mode="r")


@dataclass(frozen=True)
class PagedArray:
    """A tiled, compressed or scattered image. ``numbers`` has the page of each plane."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    numbers: np.ndarray

    def read(self, window: Window) -> np.ndarray:
        values, leading = np.empty(extent(window), self.dtype), self.numbers.ndim
        plane, part = self.shape[leading:], window[leading:]
        with open_tiff(self.path) as tiff:
            for place, number in np.ndenumerate(self.numbers[window[:leading]]):
                page = tiff.pages[int(number)]
                if part == whole(plane) or page.shape != plane:
                    values[place] = page.asarray(maxworkers=1).reshape(plane)[part]
                else:
                    values[place] = as_zarr(page)[part]
        return values
