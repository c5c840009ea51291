"""The empty store that a result is written into."""

from __future__ import annotations

import math
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from tvrecon._util.extras import require
from tvrecon._util.windows import tile_shape
from tvrecon.io.file_format import Kept
from tvrecon.io.formats.zarr_store.arrays import ZarrArray
from tvrecon.io.formats.zarr_store.pyramid import Level
from tvrecon.io.picture import Picture

_METADATA_FILES = "zarr.json", ".zarray", ".zattrs"
_CHUNK_PIXELS = 2**20  # Larger chunks make fewer files, and a small window slower to read.


def create_like(target: Path, source: Path, picture: Picture) -> list[list[Level]]:
    """Make each image's arrays, and list them. From a Zarr, all else is copied as it is."""
    if not picture.native:
        _create_plain(target, picture)
        return [[Level("", picture.pixels.shape)]]
    pyramids: list[list[Level]] = [image.native["levels"] for image in picture.images]
    folders = {source / level.path for levels in pyramids for level in levels}

    def chunks(folder: str, names: list[str]) -> list[str]:
        return [n for n in names if n not in _METADATA_FILES] if Path(folder) in folders else []

    shutil.copytree(source, target, ignore=chunks, copy_function=shutil.copyfile)
    for folder in (target, *(path for path in target.rglob("*") if path.is_dir())):
        folder.chmod(folder.stat().st_mode | 0o700)  # The input may be read-only.
    for image, levels in zip(picture.images, pyramids, strict=True):
        if ZarrArray.at(target / levels[0].path).dtype != image.pixels.dtype:
            for level in levels:
                _retype(target / level.path, image.pixels.dtype)
    return pyramids


def finish(target: Path, picture: Picture) -> Kept:
    """Say what was kept, once the arrays are filled."""
    if not picture.native:
        return []
    zarr = require("zarr", "dask")
    root = zarr.open(target, mode="r")
    if getattr(root.metadata, "consolidated_metadata", None):  # It repeats each array's type.
        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(target)
    has_pyramid = any(len(image.native["levels"]) > 1 for image in picture.images)
    notes = ["The pyramid's smaller levels were made anew from the largest."] * has_pyramid
    return [*(item for image in picture.images for item in image.seen), *notes]


def _create_plain(target: Path, picture: Picture) -> None:
    axes, shape = picture.axes, picture.pixels.shape
    space = [size if axis in "ZYX" else 1 for axis, size in zip(axes, shape, strict=True)]
    sides = zip(axes, shape, tile_shape(space, _CHUNK_PIXELS), strict=True)
    attributes: dict[str, Any] = {}
    if picture.spacing and (picture.has_unit or len(set(picture.spacing.values())) > 1):
        attributes["voxel_size"] = picture.spacing
        attributes |= {"voxel_unit": "micrometer"} if picture.has_unit else {}
    if picture.nodata is not None:
        is_number = math.isfinite(picture.nodata)  # JSON has no NaN.
        attributes["nodata"] = picture.nodata if is_number else str(picture.nodata)
    require("zarr", "dask").create_array(
        target,
        shape=shape,
        dtype=picture.pixels.dtype,
        chunks=tuple(size if axis == "S" else side for axis, size, side in sides),
        dimension_names=list(axes.lower()),
        attributes=attributes,
    )


def _retype(folder: Path, dtype: np.dtype) -> None:
    zarr = require("zarr", "dask")
    old = zarr.open_array(folder, mode="r")
    metadata = old.metadata
    if metadata.zarr_format == 2:
        naming = {"name": "v2", "separator": metadata.dimension_separator}
    else:
        naming = metadata.chunk_key_encoding
    zarr.create_array(
        folder,
        overwrite=True,
        shape=old.shape,
        dtype=dtype,
        chunks=old.chunks,
        shards=old.shards,
        compressors=old.compressors or None,
        fill_value=None if old.fill_value is None else float(old.fill_value),
        zarr_format=metadata.zarr_format,
        chunk_key_encoding=naming,
        dimension_names=getattr(metadata, "dimension_names", None),
        attributes=dict(old.attrs),
    )
