"""Copying a large array from its file into scratch blocks, and the result out into a Zarr store."""

from __future__ import annotations

import itertools
import math
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tvrecon._util.arrays import working_dtype
from tvrecon._util.resources import format_size
from tvrecon._util.windows import Window, grid_windows, largest_block
from tvrecon.errors import InputError
from tvrecon.io.formats import decoding, notes_on, zarr_store
from tvrecon.io.formats.zarr_store import ZarrArray
from tvrecon.io.formats.zarr_store.pyramid import Level, Reduced, samplings
from tvrecon.io.picture import Picture
from tvrecon.io.readable import Readable
from tvrecon.io.recoding import Recoding
from tvrecon.tiling.result import Stitched
from tvrecon.tiling.store import BlockStore
from tvrecon.tiling.workers import Workers

_COPIES = 4  # of a block that are alive while it is decoded or encoded
_LARGEST_BLOCK = 2**26  # bytes; a larger one is no faster, and more is lost if its task is killed


def block_entries(workers: Workers, dtype: np.dtype) -> int:
    """How many values a task may decode or encode at a time."""
    return max(1, min(workers.task_bytes // _COPIES, _LARGEST_BLOCK) // max(dtype.itemsize, 4))


def block_of(array: Any, workers: Workers, shrinkage: int = 1) -> tuple[int, ...]:
    """As many of the array's own chunks as a task has room for."""
    entries = block_entries(workers, array.dtype) // shrinkage
    block = largest_block(array.shape, array.chunks, entries)
    size = 2 * math.prod(block) * array.dtype.itemsize
    if size > workers.task_bytes:
        raise InputError(
            f"Decoding one of its chunks takes {format_size(size)}, and each task may take "
            f"{format_size(workers.task_bytes)}. Raise --memory, or store it in smaller chunks."
        )
    return block


def copy_in(source: Readable, store: BlockStore, workers: Workers) -> bool:
    """Fill the blocks that are missing, and say whether there were any."""
    missing = [cell for cell in store.cells() if not store.path(cell).exists()]
    workers.run("reading", [partial(_copy_cell_in, source, store, cell) for cell in missing])
    return bool(missing)


def _copy_cell_in(source: Readable, store: BlockStore, cell: Window) -> None:
    with decoding():
        values = source.read(cell)
    store.write(cell, values)


@dataclass(frozen=True)
class Output:
    """A result as its file is to store it. Without a ``result`` the input stays as it is.

    Along the axis ``extras[0]``, the samples from ``extras[1]`` on are alpha and the like.
    """

    source: BlockStore
    result: Stitched | None
    recode: Recoding
    entries: int
    extras: tuple[int, int] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def dtype(self) -> np.dtype:
        return self.recode.dtype

    def restricted(self, window: Window) -> Output:
        return replace(self, result=self.result and self.result.restricted(window))

    def read(self, window: Window) -> np.ndarray:
        if self.result and self.recode == Recoding(self.source.dtype):
            return self.result.read(window)
        original = self.source.read(window)
        values = scaled_values(self.result, window) if self.result else None
        stored = self.recode(values, original)
        if self.extras and stored is not original:
            axis, first = self.extras
            part = (*[slice(None)] * axis, slice(max(first - window[axis].start, 0), None))
            stored[part] = original[part]
        return stored


def scaled_values(result: Stitched, window: Window) -> np.ndarray:
    """Not yet rounded."""
    return replace(result, dtype=np.dtype(working_dtype(result.source.dtype.name))).read(window)


def write_zarr(
    draft: Path, target: Path, source: Path, picture: Picture, workers: Workers
) -> tuple[str, ...]:
    """As `write_picture`, of images with an `Output` for pixels. It is ``draft`` until whole."""
    replaced = draft.with_suffix(".old")
    try:
        shutil.rmtree(draft, ignore_errors=True)
        pyramids = zarr_store.create_like(draft, source, picture)
        for image, levels in zip(picture.images, pyramids, strict=True):
            _fill(draft, image, levels, workers)
        notes = notes_on(picture, zarr_store.ZARR, list(zarr_store.finish(draft, picture)))
        if target.exists():
            shutil.rmtree(replaced, ignore_errors=True)
            target.rename(replaced)
        draft.rename(target)
        return notes
    finally:
        if replaced.exists() and not target.exists():
            replaced.rename(target)
        for leftover in (draft, replaced):
            shutil.rmtree(leftover, ignore_errors=True)


def _fill(store: Path, image: Picture, levels: Sequence[Level], workers: Workers) -> None:
    finer = ZarrArray.at(store / levels[0].path)
    cells = grid_windows(finer.shape, block_of(finer, workers))
    workers.run(
        "writing", [partial(_copy_out, image.pixels.restricted(c).read, finer, c) for c in cells]
    )
    for above, level in itertools.pairwise(levels):
        array = ZarrArray.at(store / level.path)
        reduced = Reduced(finer, samplings(above, level), image.nodata)
        cells = grid_windows(array.shape, block_of(array, workers, reduced.shrinkage))
        workers.run(
            "writing the pyramid", [partial(_copy_out, reduced.read, array, c) for c in cells]
        )
        finer = array


def _copy_out(read: Callable[[Window], np.ndarray], target: ZarrArray, cell: Window) -> None:
    target.write(cell, read(cell))
