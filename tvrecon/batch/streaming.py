"""One file that is too large for memory, or a Zarr store, denoised in tiles."""

from __future__ import annotations

import gzip
import hashlib
import math
import shutil
import struct
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tvrecon._util.arrays import working_dtype
from tvrecon._util.extras import require
from tvrecon._util.resources import format_size, return_freed_memory
from tvrecon._util.windows import Window, grid_windows, largest_block
from tvrecon.batch.arrangement import Arrangement
from tvrecon.batch.entries import Entry, done
from tvrecon.batch.files import can_stream
from tvrecon.batch.means import Means
from tvrecon.batch.operations import Denoise, Operation
from tvrecon.batch.plan import Job, is_zarr
from tvrecon.errors import InputError, UnsupportedError
from tvrecon.io import large, zarr_store
from tvrecon.io.atomic import atomic_file
from tvrecon.io.formats import detect_format
from tvrecon.io.picture import Picture, damaged
from tvrecon.tiling.cluster import connect
from tvrecon.tiling.result import Stitched
from tvrecon.tiling.scratch import job_folder, require_space, scratch_size
from tvrecon.tiling.store import BlockStore
from tvrecon.tiling.workers import Workers

_COPIES = 4  # of a block that are alive while it is decoded or encoded
_LARGEST_BLOCK = 2**26


def stream(job: Job, operation: Operation, means: Means) -> Entry:
    if not (isinstance(operation, Denoise) and can_stream(job, operation)):
        raise UnsupportedError(
            "Zarr goes with tvrecon denoise on the CPU, for Gaussian noise, tv or huber and the "
            "default solver, and to or from Zarr, TIFF or .npy. Convert the file, or leave out "
            "those options."
        )
    require("dask", "dask")
    return_freed_memory()
    assert job.output is not None
    source, target = job.input.absolute(), job.output.absolute()
    if target.is_dir() and any(target.iterdir()) and not is_zarr(target, by_name=False):
        raise InputError(
            f"{job.output} is a folder and no Zarr store, so it is not replaced. Choose another "
            "name."
        )
    picture = _open(source)
    operation.check(picture)
    arrangement = Arrangement(
        picture, operation.axes, operation.channels, large.colour_count(picture)
    )
    digest = hashlib.sha256(bytes(target if means.scratch else Path(target.name))).hexdigest()
    draft = target.with_name(f".tvrecon-{digest[:16]}.part")
    folder = (means.scratch or target.parent).absolute() / f"{draft.stem}.scratch"

    pixels = picture.pixels
    size = scratch_size(
        pixels.shape,
        pixels.dtype,
        np.dtype(working_dtype(pixels.dtype.name)),
        len(arrangement.spacing),
    )
    needs = {folder: size, draft: math.prod(pixels.shape) * pixels.dtype.itemsize}
    require_space(needs, "Free some, or give --scratch on a larger disk.")
    with ExitStack() as stack:
        if means.scheduler is None:
            workers = Workers.local(means.memory_size(), means.threads, means.on_tiles)
        else:
            client = stack.enter_context(connect(means.scheduler))
            workers = Workers.remote(client, means.memory, means.threads, means.on_tiles)
        identity = asdict(operation) | {"input": _signature(source)}
        plan = stack.enter_context(
            job_folder(folder, identity, {"block": _block(pixels, workers)}, means.overwrite)
        )
        for path in (source, folder, target.parent):
            workers.require_visible(
                path, "The input, the output and --scratch must be on a shared disk."
            )
        store = BlockStore(folder / "input", pixels.shape, tuple(plan["block"]), pixels.dtype)
        missing = [cell for cell in store.cells() if not store.path(cell).exists()]
        workers.run("reading", [partial(_copy_in, pixels, store, cell) for cell in missing])
        if missing and _signature(source) != identity["input"]:
            raise InputError(
                "The input changed while it was read. Run this again once it is complete."
            )

        result, report = operation.apply_in_tiles(store, arrangement, folder, workers)
        format = job.format or picture.format
        if format == "zarr":
            _write_zarr(draft, target, source, picture, result, workers)
        else:
            writer = large.write_tiff if format == "tiff" else large.write_npy
            draft.unlink(missing_ok=True)
            with atomic_file(target, draft) as file:
                kept = picture if format == picture.format else replace(picture, native={})
                writer(file, kept, result, _entries(workers, pixels.dtype))
    notes = picture.notes
    if format != picture.format and picture.format != "npy":
        notes += (
            f"Of its {picture.format.upper()} metadata only the axes were kept. It is not OME.",
        )
    return done(job, report, notes, arrangement.channels)


def _open(source: Path) -> Picture:
    if is_zarr(source):
        return zarr_store.open_zarr(source)
    try:
        return (
            large.open_tiff(source) if detect_format(source) == "tiff" else large.open_npy(source)
        )
    except InputError:
        raise
    except (ValueError, IndexError, struct.error) as error:
        raise damaged(error) from error


def _signature(source: Path) -> str:
    """Changes when any of the input's files does."""
    files = (
        sorted(path for path in source.rglob("*") if path.is_file())
        if source.is_dir()
        else [source]
    )
    facts = [
        (str(path.relative_to(source)), (s := path.stat()).st_size, s.st_mtime_ns) for path in files
    ]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()


def _entries(workers: Workers, dtype: np.dtype) -> int:
    return max(1, min(workers.task_bytes // _COPIES, _LARGEST_BLOCK) // max(dtype.itemsize, 4))


def _block(array: Any, workers: Workers, shrink: int = 1) -> tuple[int, ...]:
    """As many of the array's own chunks as a task has room for."""
    block = largest_block(array.shape, array.chunks, _entries(workers, array.dtype) // shrink)
    size = 2 * math.prod(block) * array.dtype.itemsize
    if size > workers.task_bytes:
        raise InputError(
            f"Decoding one of its chunks takes {format_size(size)}, and each task may take "
            f"{format_size(workers.task_bytes)}. Raise --memory, or store it in smaller chunks."
        )
    return block


def _copy_in(source: large.Readable, store: BlockStore, cell: Window) -> None:
    try:
        values = source.read(cell)
    except (ValueError, RuntimeError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise damaged(error) from error
    store.write(cell, values)


def _copy_out(
    read: Callable[[Window], np.ndarray], target: zarr_store.ZarrArray, cell: Window
) -> None:
    target.write(cell, read(cell))


def _write_zarr(
    draft: Path, target: Path, source: Path, picture: Picture, result: Stitched, workers: Workers
) -> None:
    """Under a hidden name until it is whole. A pyramid's smaller levels are made anew."""
    replaced = draft.with_suffix(".old")
    try:
        shutil.rmtree(draft, ignore_errors=True)
        finer, *smaller = zarr_store.create_like(draft, source, picture)
        cells = grid_windows(finer.shape, _block(finer, workers))
        workers.run(
            "writing",
            [partial(_copy_out, result.restricted(cell).read, finer, cell) for cell in cells],
        )
        for level in smaller:
            means = zarr_store.Reduced(finer, level.shape, level.dtype)
            cells = grid_windows(level.shape, _block(level, workers, math.prod(means.factors)))
            workers.run(
                "writing the pyramid",
                [partial(_copy_out, means.read, level, cell) for cell in cells],
            )
            finer = level
        if target.exists():
            shutil.rmtree(replaced, ignore_errors=True)
            target.rename(replaced)
        draft.rename(target)
    finally:
        if replaced.exists() and not target.exists():
            replaced.rename(target)
        for leftover in (draft, replaced):
            shutil.rmtree(leftover, ignore_errors=True)
