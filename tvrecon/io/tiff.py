"""TIFF, BigTIFF, ImageJ and OME-TIFF, through tifffile."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from tvrecon.errors import UnsupportedError
from tvrecon.io import tiff_metadata
from tvrecon.io.photo import without_palette_colour
from tvrecon.io.picture import Admit, Picture, damaged

_LOSSLESS = {COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE}
_LOSSLESS |= {COMPRESSION.PACKBITS, COMPRESSION.ZSTD, COMPRESSION.LZMA}
_JPEG = {COMPRESSION.JPEG, COMPRESSION.OJPEG}
_PLAIN = {PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE}
_CLASSIC_LIMIT = 2**32 - 2**26
_DNG_VERSION = 50706


def _check_whole(tiff: tifffile.TiffFile) -> None:
    """tifffile reads what there is of a cut file, and fills the rest with zeros."""
    for page in tiff.pages:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > tiff.filehandle.size:
            raise damaged(f"page {page.index + 1} ends beyond the end of the file")
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    if not len(tiff.pages) or tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(
        tiff.tiff.offsetsize
    ):
        raise damaged(f"the list of pages breaks off after page {len(tiff.pages)}")
    if tiff.is_imagej and tiff.imagej_metadata.get("images", 1) > math.prod(
        tiff.series[0].shape[:-2]
    ):
        raise damaged("it has fewer images than its ImageJ header says")


def main_series(tiff: tifffile.TiffFile, *, checked: bool = False) -> list[Any]:
    """The one series of a file, or the equal ones of a stack that was written page by page."""
    if not checked:
        _check_whole(tiff)
    series = [part for part in tiff.series if not part.keyframe.is_reduced] or tiff.series
    first, page = series[0], series[0].keyframe
    is_stack = not tiff.is_ome and all(
        (s.shape, s.dtype) == (page.shape, page.dtype) for s in series
    )
    if len(series) > 1 and not is_stack:
        raise UnsupportedError(
            f"It holds {len(series)} different images. Save each as its own file."
        )
    if _DNG_VERSION in tiff.pages.first.tags or page.photometric == PHOTOMETRIC.CFA:
        raise UnsupportedError("It is a camera raw file. Develop it to a 16-bit TIFF first.")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise UnsupportedError("Its compression is not supported. Save it with LZW or Deflate.")
    is_decoded_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG
    is_known = page.photometric in (*_PLAIN, PHOTOMETRIC.SEPARATED) or is_decoded_to_rgb
    if not is_known or first.dtype is None or first.dtype.kind == "c":
        raise UnsupportedError(
            "Its samples are not real grey, RGB or CMYK values. Convert it to one of those."
        )
    return series


def describe(tiff: tifffile.TiffFile, series: list[Any]) -> Picture:
    """Everything but the pixels. The axes are in the stored order, with every sample."""
    page, stored_axes = series[0].keyframe, "I" * (len(series) > 1) + series[0].axes
    unnamed = [k for k, axis in enumerate(stored_axes) if axis in "IQ"]
    depth = unnamed[-1] if unnamed and "Z" not in stored_axes else None
    axes = "".join("Z" if k == depth else axis for k, axis in enumerate(stored_axes))
    is_rgb = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    notes = []
    if len(series) < len(tiff.series) or series[0].is_pyramidal:
        notes.append("Only the full resolution was kept, without thumbnails or pyramid levels.")
    if page.bitspersample not in (1, page.dtype.itemsize * 8) and page.colormap is None:
        notes.append(
            f"The {page.bitspersample}-bit values are stored in {page.dtype.itemsize * 8} bits."
        )
    xmp = page.tags.valueof(tiff_metadata.XMP)
    return Picture(
        None,
        axes,
        "tiff",
        colour="rgb" if is_rgb else "other" if "S" in axes else "grey",
        spacing=tiff_metadata.voxel_size(tiff),
        icc=page.iccprofile,
        exif=tiff_metadata.read_exif(tiff),
        xmp=xmp.encode() if isinstance(xmp, str) else bytes(xmp or b"") or None,
        dpi=tiff_metadata.dots_per_inch(page),
        native=_writer_options(tiff, series, stored_axes),
        notes=tuple(notes),
    )


def _writer_options(tiff: tifffile.TiffFile, series: list[Any], stored_axes: str) -> dict[str, Any]:
    page = series[0].keyframe
    compression = page.compression if page.compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    options: dict[str, Any] = {
        "bigtiff": tiff.is_bigtiff,
        "byteorder": tiff.byteorder,
        "photometric": PHOTOMETRIC.RGB
        if page.photometric == PHOTOMETRIC.YCBCR
        else page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": [int(kind) if kind in (0, 1) else 2 for kind in page.extrasamples] or None,
        "compression": compression,
        "predictor": page.predictor > 1 and compression != COMPRESSION.NONE,
        "tile": page.tile[-2:] if page.tile else None,
        "colormap": page.colormap,
        "software": page.software.encode() or False,
        "extratags": tiff_metadata.kept_tags(page),
        "metadata": None,
        "sample_axis": stored_axes.find("S"),
    }
    if 282 in page.tags and 283 in page.tags and min(page.resolution) > 0:
        options["resolution"] = page.tags[282].value, page.tags[283].value
        options["resolutionunit"] = page.resolutionunit
    if tiff.is_ome:
        planes = series[0].size // page.size
        options["description"] = tiff_metadata.self_contained_ome(
            tiff.ome_metadata, planes
        ).encode()
    elif series[0].kind == "imagej":
        options |= {"imagej": True, "metadata": tiff.imagej_metadata | {"axes": stored_axes}}
    elif series[0].kind == "shaped" and len(series) == 1:
        options["metadata"] = {
            k: v for k, v in tiff.shaped_metadata[0].items() if k not in ("shape", "truncated")
        }
    elif not page.is_shaped:
        options["description"] = page.description.encode() or None
    return options


def read(path: Path, admit: Admit) -> Picture:
    # Without _multifile=False, the names in an OME header would make it open other files.
    with tifffile.TiffFile(path, _multifile=False) as tiff:
        series = main_series(tiff)
        picture = describe(tiff, series)
        admit((len(series), *series[0].shape), series[0].dtype)
        parts = [part.asarray() for part in series]
    stored = np.stack(parts) if len(parts) > 1 else parts[0]
    if picture.native["photometric"] == PHOTOMETRIC.PALETTE and not picture.native.get("imagej"):
        return _expand_palette(picture, stored)  # ImageJ's palettes only tint intensities.
    if "S" not in picture.axes:
        return replace(picture, pixels=stored)
    return _split_samples(picture, np.moveaxis(stored, picture.axes.index("S"), -1))


def alpha_count(picture: Picture) -> int:
    """How many samples are left alone. Further ones of a grey image, if not alpha, are channels."""
    extras = picture.native["extrasamples"] or []
    return len(extras) if picture.colour == "rgb" or any(extras) else 0


def _split_samples(picture: Picture, samples: np.ndarray) -> Picture:
    untouched = alpha_count(picture)
    pixels, alpha = np.split(samples, [samples.shape[-1] - untouched], -1)
    picture = replace(picture, alpha=alpha if untouched else None)
    axes = picture.axes.replace("S", "")
    if pixels.shape[-1] == 1:
        return replace(picture, pixels=pixels[..., 0], axes=axes, colour="grey")
    return replace(picture, pixels=pixels, axes=axes + "S")


def _expand_palette(picture: Picture, indices: np.ndarray) -> Picture:
    if "S" in picture.axes:
        raise UnsupportedError("It has a palette and extra samples. Convert it to RGB with alpha.")
    palette = picture.native["colormap"].T
    if palette.max() < 256 or not (palette % 257).any() or not (palette % 256).any():
        palette = (palette if palette.max() < 256 else palette >> 8).astype(np.uint8)
    colours = palette[indices.astype(np.intp)]
    picture = without_palette_colour(
        replace(picture, pixels=colours, axes=picture.axes + "S", colour="rgb")
    )
    photometric = PHOTOMETRIC.RGB if picture.colour == "rgb" else PHOTOMETRIC.MINISBLACK
    changes = {"photometric": photometric, "colormap": None, "metadata": None}
    return replace(picture, native=picture.native | changes)


def _options_for_conversion(picture: Picture) -> dict[str, Any]:
    is_cmyk = picture.colour == "other" and picture.format == "jpeg"
    has_samples = picture.axes.endswith("S") or picture.alpha is not None
    not_rgb = "separated" if is_cmyk else "minisblack"
    options: dict[str, Any] = {
        "photometric": "rgb" if picture.colour == "rgb" else not_rgb,
        "planarconfig": "contig" if has_samples else None,
        "extrasamples": None if picture.alpha is None else ["unassalpha"],
        "compression": "zlib",
        "metadata": {"axes": picture.axes} if len(picture.axes.removesuffix("S")) > 2 else None,
    }
    return options | ({"resolution": picture.dpi, "resolutionunit": "inch"} if picture.dpi else {})


def write(file: BinaryIO, picture: Picture) -> None:
    samples, sample_axis = picture.samples(), picture.native.get("sample_axis", -1)
    if sample_axis >= 0:
        samples = np.moveaxis(samples, -1, sample_axis)
    write_stored(file, picture, samples, samples.shape, samples.dtype)


def write_stored(
    file: BinaryIO,
    picture: Picture,
    data: Any,
    shape: tuple[int, ...],
    dtype: np.dtype,
    **overrides: Any,
) -> None:
    """Write an array in the stored order of axes, or an iterator of its pages or tiles."""
    options: dict[str, Any] = (picture.native or _options_for_conversion(picture)) | overrides
    options.pop("sample_axis", None)
    is_imagej = options.pop("imagej", False)
    is_large = math.prod(shape) * dtype.itemsize > _CLASSIC_LIMIT
    bigtiff = options.pop("bigtiff", False) or (is_large and not is_imagej)
    has_exif = picture.exif is not None and not (bigtiff or is_large)
    tags = [
        *tiff_metadata.exif_tags(picture.exif, pointers=has_exif),
        *options.pop("extratags", []),
    ]
    if picture.xmp:
        tags.append((tiff_metadata.XMP, "B", len(picture.xmp), picture.xmp, True))
    tags = list({tag[0]: tag for tag in tags}.values())
    kind = {"bigtiff": bigtiff, "byteorder": options.pop("byteorder", None), "imagej": is_imagej}
    if not isinstance(data, np.ndarray):
        options |= {"shape": shape, "dtype": dtype}
    with tifffile.TiffWriter(file, ome=False, **kind) as writer:
        writer.write(data, iccprofile=picture.icc, extratags=tags, **options)
    if picture.exif and has_exif:
        tiff_metadata.append_exif(file, picture.exif)
