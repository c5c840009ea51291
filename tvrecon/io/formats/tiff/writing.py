"""Pictures as a TIFF: tifffile writes the pixels, and then each page is given its tags."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION

from tvrecon._util.windows import Window, extent, grid_windows, largest_block, whole
from tvrecon.io import contents
from tvrecon.io.contents import Item
from tvrecon.io.directories import SHORT, Dialect, Tag
from tvrecon.io.file_format import Kept
from tvrecon.io.formats.tiff import colours, ome, tags
from tvrecon.io.formats.tiff.pages import Pages, Storage, page_axes
from tvrecon.io.picture import Picture
from tvrecon.io.readable import read_window

_CLASSIC_LIMIT = 2**32 - 2**26  # bytes, with room for the tags
_TILE = 512, 512  # for a compressed page that does not fit in memory
_ROOM_FOR_STORAGE_TAGS = 1024  # bytes
_PALETTE, _BLACK_IS_ZERO = 3, 1
_OME_TYPES = {"bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64"}


@dataclass
class _Image:
    """``array`` is in the stored order of axes, and may be a `Readable`."""

    array: Any
    pages: Pages
    kept: list[Item | str]

    @property
    def entries(self) -> int:
        return getattr(self.array, "entries", 2**62)

    @property
    def is_imagej(self) -> bool:
        return any(map(tags.is_imagej, self.pages.tags[0]))


def write(file: BinaryIO, picture: Picture) -> Kept:
    images = [_prepared(image, number, picture) for number, image in enumerate(picture.images)]
    planes = sorted(
        (turn, number, plane)
        for number, image in enumerate(images)
        for plane, turn in enumerate(image.pages.turns)
    )
    page_tags = [images[number].pages.tags[plane] for _, number, plane in planes]
    size = sum(math.prod(image.array.shape) * image.array.dtype.itemsize for image in images)
    is_large = size + sum(len(tag.data) for own in page_tags for tag in own) > _CLASSIC_LIMIT
    dialect = picture.native.get("dialect", Dialect())
    # ImageJ opens no BigTIFF. Beyond 4 GB it wants one page, with all the planes after it.
    is_one_page = is_large and not dialect.is_big and len(images) == 1 and images[0].is_imagej
    dialect = replace(dialect, is_big=dialect.is_big or (is_large and not is_one_page))
    if is_one_page:
        return _write_as_one_page(file, images[0], dialect)
    with _writer(file, dialect) as out:
        for number, run in itertools.groupby(planes, lambda entry: entry[1]):
            _write_planes(out, images[number], [plane for *_, plane in run])
    _give_tags(file, dialect, page_tags, file.seek(0, 2))
    return [item for image in images for item in image.kept]


def _writer(file: BinaryIO, dialect: Dialect) -> tifffile.TiffWriter:
    return tifffile.TiffWriter(file, byteorder=dialect.order, bigtiff=dialect.is_big, ome=False)


def _prepared(image: Picture, number: int, picture: Picture) -> _Image:
    array = image.samples()
    if not image.native:
        return _converted(image, array, number, is_alone=not picture.others)
    pages: Pages = image.native["pages"]
    if pages.sample_axis is not None:
        array = array if array.ndim > len(image.axes.removesuffix("S")) else array[..., None]
        array = colours.with_chroma_sign_flipped(array) if pages.has_signed_chroma else array
        array = np.moveaxis(array, -1, pages.sample_axis)
    if array.dtype != image.native["dtype"] and array.dtype.kind == "f":
        pages = _for_floats(pages, array.shape, image.axes.ljust(len(array.shape), "S"))
    kept = tags.items_of(pages.tags) | (image.portable_contents() - {contents.SCALING})
    return _Image(array, pages, [*kept, contents.SPARE_SAMPLES])


def _for_floats(pages: Pages, shape: tuple[int, ...], axes: str) -> Pages:
    """Without what holds only for the integers that were read."""

    def edited(tag: Tag) -> Tag:
        if tag.code == tags.DESCRIPTION and ome.is_ome(tag.data):
            return replace(tag, data=ome.with_float_pixels(tag.data))
        if tags.is_imagej(tag) and len(pages.storage.shape) > 2:  # It has no float RGB.
            return tags.shape_tag(shape, axes)
        is_tint = tag == Tag.of(tags.PHOTOMETRIC, SHORT, _PALETTE)
        return Tag.of(tags.PHOTOMETRIC, SHORT, _BLACK_IS_ZERO) if is_tint else tag

    own_tags = [[edited(tag) for tag in own if tag.code not in tags.RANGE] for own in pages.tags]
    return replace(pages, tags=own_tags, storage=replace(pages.storage, packed_bits=None))


def _converted(image: Picture, array: Any, number: int, *, is_alone: bool) -> _Image:
    shape, axes = array.shape, image.axes.ljust(len(array.shape), "S")
    is_planar = len(axes) > 2 and axes[-3] == "S"
    has_samples = len(axes) > 2 and (is_planar or axes[-1] == "S")
    page = (1, *shape)[-2 - has_samples :]
    samples = page[0 if is_planar else -1] if has_samples else 1
    each, first, kept = tags.new_tags(image, samples)
    count = math.prod(shape) // math.prod(page)
    storage = Storage(page, is_planar)
    is_volume = image.has_unit and "Z" in axes and "Z" in image.spacing
    if is_volume and is_alone and _fits_ome(axes, array.dtype):
        first.insert(0, _ome_tag(image, shape, axes, storage, samples, array.dtype))
        kept += [contents.SLICE_DISTANCE, contents.RESOLUTION]
    elif shape != page or not is_alone:
        first.insert(0, tags.shape_tag(shape, axes))
    own_tags = [first + each, *[each] * (count - 1)]
    return _Image(array, Pages(storage, own_tags, [(number, k) for k in range(count)]), kept)


def _fits_ome(axes: str, dtype: np.dtype) -> bool:
    is_ordered = re.fullmatch("[TZC]*(YXS?|SYX)", axes) and len(set(axes)) == len(axes)
    return bool(is_ordered) and dtype.name in _OME_TYPES


def _ome_tag(
    image: Picture,
    shape: tuple[int, ...],
    axes: str,
    storage: Storage,
    samples: int,
    dtype: np.dtype,
) -> Tag:
    """Plain TIFF has no place for the distance between slices."""
    rows, columns = shape[axes.index("Y")], shape[axes.index("X")]
    separate, interleaved = (samples, 1) if storage.is_planar else (1, samples)
    count = math.prod(shape) // math.prod(storage.shape)
    xml = tifffile.OmeXml()
    sizes = {f"PhysicalSize{axis}": size for axis, size in image.spacing.items()}
    xml.addimage(dtype, shape, (count, separate, 1, rows, columns, interleaved), axes=axes, **sizes)
    return Tag.of_text(tags.DESCRIPTION, xml.tostring(declaration=True))


def _storage(image: _Image) -> Storage:
    """A page is compressed whole or in tiles. ImageJ cannot open tiles, so there it goes raw."""
    storage = image.pages.storage
    is_raw = storage.compression == COMPRESSION.NONE and not storage.packed_bits
    if math.prod(storage.shape) <= image.entries or storage.tile:
        return storage
    if image.array.dtype.kind != "b" and (is_raw or image.is_imagej):
        return Storage(storage.shape, storage.is_planar, COMPRESSION.NONE)
    return replace(storage, tile=_TILE)


def _write_planes(
    out: tifffile.TiffWriter, image: _Image, planes: list[int], **overrides: Any
) -> None:
    storage = _storage(image)
    layout = "separate" if storage.is_planar else "contig"
    options = {
        "dtype": image.array.dtype,
        "photometric": "minisblack",
        "planarconfig": layout if len(storage.shape) > 2 else None,
        "compression": storage.compression,
        "predictor": storage.has_predictor and image.array.dtype.itemsize <= 4,
        "tile": storage.tile,
        "bitspersample": storage.packed_bits,
        "metadata": None,
        "software": False,
        "buffersize": min(image.entries, 2**24) * image.array.dtype.itemsize,
    }
    # Of pages that are one pixel wide, tifffile would take the last axis for the samples.
    for run in [[plane] for plane in planes] if storage.shape[-1] == 1 else [planes]:
        shape = (len(run), *storage.shape) if len(run) > 1 else storage.shape
        out.write(_pieces(image, storage, run), shape=shape, **options | overrides)


def _pieces(image: _Image, storage: Storage, planes: list[int]) -> Iterator[np.ndarray]:
    """What tifffile takes: tiles, or pages, or of raw pages any parts in order."""
    shape, page = image.array.shape, storage.shape
    leading = shape[: len(shape) - page_axes(shape, page)]
    unit = page
    if storage.tile:
        unit = (1, *storage.tile) if storage.is_planar else (*storage.tile, *page[2:])
    if math.prod(page) <= image.entries or shape[len(leading) :] != page:
        blocks = (plane.reshape(page) for plane in _whole_planes(image, leading, planes))
    else:
        grain = unit if storage.tile else (1,) * len(page)
        windows = list(grid_windows(page, largest_block(page, grain, image.entries)))
        blocks = (
            read_window(image.array, _place(plane, leading) + window).reshape(extent(window))
            for plane in planes
            for window in windows
        )
    for block in blocks:
        if not storage.tile:
            yield np.ascontiguousarray(block)
            continue
        for window in grid_windows(block.shape, unit):
            yield block[window][0] if storage.is_planar else block[window]


def _place(plane: int, leading: tuple[int, ...]) -> Window:
    return tuple(slice(int(k), int(k) + 1) for k in np.unravel_index(plane, leading))


def _whole_planes(
    image: _Image, leading: tuple[int, ...], planes: list[int]
) -> Iterator[np.ndarray]:
    shape = image.array.shape
    plane_shape = shape[len(leading) :]
    if isinstance(image.array, np.ndarray) or planes != list(range(math.prod(leading))):
        for plane in planes:
            yield read_window(image.array, _place(plane, leading) + whole(plane_shape))
        return
    # In order, and so many at a time.
    block = largest_block(shape, (1,) * len(leading) + plane_shape, image.entries)
    for window in grid_windows(shape, block):
        yield from image.array.read(window).reshape(-1, *plane_shape)


def _give_tags(file: BinaryIO, dialect: Dialect, page_tags: list[list[Tag]], start: int) -> None:
    """Write a new list of pages at ``start``, with the encoder's tags on the pixels and these.

    tifffile itself would give each page the same tags, and refuses some.
    """
    old = dialect.first(file)
    first = end = start + start % 2
    for number, own in enumerate(page_tags):
        encoded, old = dialect.read(file, old)
        merged = [tag for tag in encoded if tag.code in tags.STORAGE] + own
        file.seek(end)
        end += file.write(dialect.pack(merged, end, is_last=number == len(page_tags) - 1))
    file.seek(dialect.offset.size)
    file.write(dialect.offset.pack(first))


def _write_as_one_page(file: BinaryIO, image: _Image, dialect: Dialect) -> Kept:
    """Its tags have to lie within the first 4 GB: they replace a blank description before it."""
    own, storage = image.pages.tags[0], image.pages.storage
    blank = "-" * (len(dialect.pack(own, 0)) + _ROOM_FOR_STORAGE_TAGS)
    image.pages = replace(
        image.pages, storage=Storage(storage.shape, storage.is_planar, COMPRESSION.NONE)
    )
    with _writer(file, dialect) as out:
        planes = list(range(len(image.pages.tags)))
        _write_planes(out, image, planes, description=blank, truncate=True)
    file.seek(0)
    start = file.read(len(blank) + _ROOM_FOR_STORAGE_TAGS).index(blank.encode())
    _give_tags(file, dialect, [own], start)
    later = tags.items_of(image.pages.tags) - tags.items_of([own])
    return [item for item in image.kept if item not in later]
