"""Zarr arrays and OME-Zarr images, in formats 2 and 3."""

from __future__ import annotations

import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tvrecon._util.extras import require
from tvrecon._util.windows import Window, extent, tile_shape
from tvrecon.errors import InputError, UnsupportedError
from tvrecon.io.picture import Picture, damaged, length_in_microns
from tvrecon.io.raw import guess_axes

_METADATA_FILES = "zarr.json", ".zarray", ".zattrs"
_AXIS_LETTERS = {
    "x": "X",
    "y": "Y",
    "z": "Z",
    "c": "C",
    "channel": "C",
    "t": "T",
    "time": "T",
    "s": "S",
}
_CHUNK_PIXELS = 2**20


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


def open_zarr(path: Path) -> Picture:
    """With a `ZarrArray` for pixels. ``native["levels"]`` names the arrays, largest first."""
    zarr = require("zarr", "dask")
    try:
        root = zarr.open(path, mode="r")
        levels, names, spacing = (
            ([""], None, {}) if isinstance(root, zarr.Array) else _image_of(root)
        )
        if not all((path / level).resolve().is_relative_to(path.resolve()) for level in levels):
            raise UnsupportedError(
                "Its metadata names an array outside the store. Give that array's own path."
            )
        array = zarr.open_array(path / levels[0], mode="r")
    except InputError:
        raise
    except (OSError, ValueError, KeyError, IndexError, TypeError) as error:
        raise InputError(
            f"It cannot be read as Zarr ({error}). Check that it was written to the end."
        ) from None
    if array.dtype.kind not in "buif" or not array.ndim or not array.size:
        raise UnsupportedError(
            f"It holds {array.dtype} of shape {array.shape}. Give an array of real numbers."
        )
    _check_blosc_chunks(array, path / levels[0])
    names = (
        names
        or getattr(array.metadata, "dimension_names", None)
        or array.attrs.get("_ARRAY_DIMENSIONS")
    )
    axes = "".join(_AXIS_LETTERS.get(str(name).lower(), "T") for name in names or ())
    if len(axes) != array.ndim or not set(axes) & set("ZYX"):
        axes = guess_axes(array.shape)
    colour = "rgb" if "S" in axes else "grey"
    return Picture(
        ZarrArray.at(path / levels[0]),
        axes,
        "zarr",
        colour=colour,
        spacing=spacing,
        native={"levels": levels},
    )


def _check_blosc_chunks(array: Any, folder: Path) -> None:
    """Blosc trusts the length in a chunk's header, and would read past the end of a cut one."""
    if array.shards or [type(c).__name__[:5] for c in array.compressors] != ["Blosc"]:
        return
    for path in folder.rglob("[0-9c]*"):
        if path.is_file() and re.fullmatch(r"c?[\d.]*", path.name):
            with path.open("rb") as file:
                length = int.from_bytes(file.read(16)[12:], "little")
            if path.stat().st_size < max(length, 16):
                raise damaged(f"the chunk {path.relative_to(folder)} is incomplete")


def _image_of(group: Any) -> tuple[list[str], list[str] | None, dict[str, float]]:
    """A group's arrays, axis names and voxel size."""
    multiscales = group.attrs.get("ome", group.attrs).get("multiscales")
    if not multiscales:
        arrays = sorted(group.array_keys())
        if len(arrays) != 1:
            raise UnsupportedError(
                f"It is a group of {len(arrays)} arrays, and no OME-Zarr image. Give the path of "
                "one."
            )
        return arrays, None, {}
    image = multiscales[0]
    axes = [
        axis if isinstance(axis, dict) else {"name": axis} for axis in image.get("axes", "tczyx")
    ]
    names = [
        axis["type"] if axis.get("type") in ("channel", "time") else axis["name"] for axis in axes
    ]
    steps = [
        *image["datasets"][0].get("coordinateTransformations", ()),
        *image.get("coordinateTransformations", ()),
    ]
    scale = np.prod([np.ones(len(axes)), *(step["scale"] for step in steps if "scale" in step)], 0)
    sizes = {
        str(a["name"]).upper(): length_in_microns(size, a.get("unit"))
        for a, size in zip(axes, scale, strict=True)
    }
    spacing = {name: size for name, size in sizes.items() if size and name in ("Z", "Y", "X")}
    return [str(dataset["path"]) for dataset in image["datasets"]], names, spacing


def create_like(target: Path, source: Path, picture: Picture) -> list[ZarrArray]:
    """Empty arrays for the result, largest first. From a Zarr, all else is copied as it is."""
    if picture.format != "zarr":
        pixels = picture.pixels
        space = [
            size if axis in "ZYX" else 1
            for axis, size in zip(picture.axes, pixels.shape, strict=True)
        ]
        chunks = [
            n if a == "S" else side
            for a, n, side in zip(
                picture.axes, pixels.shape, tile_shape(space, _CHUNK_PIXELS), strict=True
            )
        ]
        require("zarr", "dask").create_array(
            target,
            shape=pixels.shape,
            dtype=pixels.dtype,
            chunks=tuple(chunks),
            dimension_names=list(picture.axes.lower()),
            attributes={"voxel_size": picture.spacing} if picture.spacing else {},
        )
        return [ZarrArray.at(target)]
    levels = [source / level for level in picture.native["levels"]]

    def chunks_of_levels(folder: str, names: list[str]) -> list[str]:
        return (
            [name for name in names if name not in _METADATA_FILES]
            if Path(folder) in levels
            else []
        )

    shutil.copytree(source, target, ignore=chunks_of_levels, copy_function=shutil.copyfile)
    for folder in (target, *(path for path in target.rglob("*") if path.is_dir())):
        folder.chmod(folder.stat().st_mode | 0o700)  # The input may be read-only.
    return [ZarrArray.at(target / level) for level in picture.native["levels"]]


@dataclass(frozen=True)
class Reduced:
    """The block means of an array: the next level of a pyramid."""

    finer: ZarrArray
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def factors(self) -> list[int]:
        sizes = zip(self.finer.shape, self.shape, strict=True)
        return [max(1, round(fine / coarse)) for fine, coarse in sizes]

    def read(self, window: Window) -> np.ndarray:
        spans = list(zip(window, self.factors, self.finer.shape, strict=True))
        values = self.finer.read(
            tuple(slice(min(p.start * f, n - 1), min(p.stop * f, n)) for p, f, n in spans)
        )
        missing = [
            (0, (p.stop - p.start) * f - n)
            for (p, f, _), n in zip(spans, values.shape, strict=True)
        ]
        blocks = np.pad(values, missing, "edge").reshape(
            [n for pair in zip(extent(window), self.factors, strict=True) for n in pair]
        )
        means = blocks.mean(tuple(range(1, blocks.ndim, 2)), dtype=float)
        return (means if self.dtype.kind == "f" else means.round()).astype(self.dtype)
