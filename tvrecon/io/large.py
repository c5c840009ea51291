"""TIFF and .npy files that are too large for memory, read and written window by window."""

from __future__ import annotations

import importlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np
import tifffile

from tvrecon._util.extras import require
from tvrecon._util.windows import Window, extent, grid_windows, largest_block
from tvrecon.errors import UnsupportedError
from tvrecon.io import tiff
from tvrecon.io.mapped import MappedArray
from tvrecon.io.picture import Picture
from tvrecon.io.raw import guess_axes

_TILE = 512, 512


class Readable(Protocol):
    """An array of which windows can be read, also from another process."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def read(self, window: Window) -> np.ndarray: ...


@dataclass(frozen=True)
class TiffSeries:
    """A tiled, paged or compressed TIFF. ``stacked`` puts one series after another."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    stacked: bool

    def read(self, window: Window) -> np.ndarray:
        with tifffile.TiffFile(self.path, _multifile=False) as file:
            series = tiff.main_series(file, checked=True)
            if not self.stacked:
                return _as_zarr(series[0])[window]
            return np.stack([_as_zarr(part)[window[1:]] for part in series[window[0]]])


def _as_zarr(series: Any) -> Any:
    zarr = require("zarr", "dask")
    try:
        importlib.import_module("tifffile.zarr")
    except (ImportError, ValueError):  # Each tifffile works with only some releases of zarr.
        raise UnsupportedError("This tifffile does not fit this zarr. Upgrade both.") from None
    return zarr.open_array(series.aszarr(level=0), mode="r")


def open_tiff(path: Path) -> Picture:
    """With a `Readable` for pixels, in the stored order of axes and with any alpha."""
    with tifffile.TiffFile(path, _multifile=False) as file:
        series = tiff.main_series(file)
        picture, first, stacked = tiff.describe(file, series), series[0], len(series) > 1
        if first.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej:
            raise UnsupportedError(
                "A palette TIFF cannot be done in tiles. Convert it to RGB, or allow more memory."
            )
        if first.dataoffset is not None and not stacked and first.dtype.kind != "b":
            stored = first.dtype.newbyteorder(file.byteorder)
            return replace(picture, pixels=MappedArray(path, first.shape, stored, first.dataoffset))
        shape, chunks = (
            (len(series),) * stacked + first.shape,
            (1,) * stacked + _as_zarr(first).chunks,
        )
        return replace(picture, pixels=TiffSeries(path, shape, first.dtype, chunks, stacked))


def open_npy(path: Path) -> Picture:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if not array.flags.c_contiguous:
        raise UnsupportedError(
            "A Fortran-ordered array cannot be done in tiles. Save it in C order."
        )
    axes = guess_axes(array.shape)
    pixels = MappedArray(path, array.shape, array.dtype, array.offset)
    return Picture(pixels, axes, "npy", colour="rgb" if "S" in axes else "grey")


def colour_count(picture: Picture) -> int | None:
    """How many entries of an opened picture's S axis are not alpha."""
    if "S" not in picture.axes:
        return None
    count = picture.pixels.shape[picture.axes.index("S")]
    return count - tiff.alpha_count(picture) if picture.format == "tiff" else min(count, 3)


def _in_order(array: Readable, unit: tuple[int, ...], entries: int) -> Iterator[np.ndarray]:
    for window in grid_windows(array.shape, largest_block(array.shape, unit, entries)):
        yield array.read(window)


def write_npy(file: BinaryIO, _picture: Picture, array: Readable, entries: int) -> None:
    header = {
        "descr": np.lib.format.dtype_to_descr(array.dtype),
        "fortran_order": False,
        "shape": array.shape,
    }
    np.lib.format.write_array_header_1_0(file, header)
    for block in _in_order(array, (1,) * len(array.shape), entries):
        file.write(block.view(np.uint8).data)


def write_tiff(file: BinaryIO, picture: Picture, array: Readable, entries: int) -> None:
    """Page by page, or tile by tile if it was tiled or a page is too large."""
    shape, is_interleaved = array.shape, picture.axes.endswith("S")
    page = shape[-2 - is_interleaved :]
    leading = (1,) * (len(shape) - len(page))
    tile = picture.native.get("tile")
    if tile is None and (math.prod(page) > entries or "S" in picture.axes[:-1]):
        tile = _TILE
    unit = (*tile, *page[2:]) if tile else page

    def pieces() -> Iterator[np.ndarray]:
        for block in _in_order(array, leading + unit, entries):
            for window in grid_windows(block.shape, leading + unit):
                yield block[window].reshape(extent(window)[len(leading) :])

    buffer = entries * array.dtype.itemsize
    tiff.write_stored(file, picture, pieces(), shape, array.dtype, tile=tile, buffersize=buffer)
