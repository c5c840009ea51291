"""A DICOM file as a picture."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from tvrecon._util.extras import require
from tvrecon.errors import UnsupportedError
from tvrecon.io.contents import Item
from tvrecon.io.formats.dicom import geometry
from tvrecon.io.lengths import voxel_size
from tvrecon.io.picture import Admit, Picture, as_stored_value, damaged

PIXEL_DATA = "PixelData", "FloatPixelData", "DoubleFloatPixelData"
ATTRIBUTES = Item("metadata", "DICOM attributes (patient; study; position)")
_SEGMENTATIONS = "1.2.840.10008.5.1.4.1.1.66"  # starts the UIDs of their classes
_CINE = "FrameTime", "FrameTimeVector", "CineRate"
_DATES = "AcquisitionDateTime", "AcquisitionDate", "ContentDate", "SeriesDate", "StudyDate"
_DEFERRED = 2**16  # bytes from which a value is read only when needed, and so after `admit`


def read(path: Path, admit: Admit) -> Picture:
    with warnings.catch_warnings(action="ignore"):  # pydicom warns of each value that is off.
        dataset = geometry.read_dataset(path, defer_size=_DEFERRED)
        _check_supported(dataset)
        frames = _frames(dataset, path, admit)
        for _ in dataset.iterall():  # reads what was deferred
            pass
        return _picture(dataset, frames)


def _check_supported(dataset: Any) -> None:
    pydicom = require("pydicom", "formats")
    if not any(name in dataset for name in PIXEL_DATA):
        kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
        if "Rows" in dataset or not (dataset and kind) or "Image Storage" in kind.name:
            raise damaged("it has no pixel data")
        if kind.name == kind:  # A vendor's own kind, or a UID that is cut short.
            raise UnsupportedError("It has no image. If it should have one, export it again.")
        raise UnsupportedError(f"It is a {kind.name} file, with no image. Leave it out.")
    if missing := [name for name in ("Rows", "Columns", "BitsAllocated") if not dataset.get(name)]:
        raise damaged(f"it lacks the attribute {missing[0]}")
    if dataset.get("BitsAllocated") == 1 or dataset.get("SOPClassUID", "").startswith(
        _SEGMENTATIONS
    ):
        raise UnsupportedError("It is a segmentation or a 1-bit mask, and no image. Leave it out.")
    if dataset.get("PhotometricInterpretation") == "PALETTE COLOR":
        raise UnsupportedError("Its values are indices into a palette. Convert it to RGB.")
    if "TransferSyntaxUID" not in dataset.file_meta:
        is_implicit, is_little = dataset.original_encoding
        explicit = "ExplicitVRLittleEndian" if is_little else "ExplicitVRBigEndian"
        name = "ImplicitVRLittleEndian" if is_implicit else explicit
        dataset.file_meta.TransferSyntaxUID = getattr(pydicom.uid, name)


def _frames(dataset: Any, path: Path, admit: Admit) -> np.ndarray:
    """With an axis of frames even if there is one, and colours as RGB."""
    pydicom, syntax = require("pydicom", "formats"), dataset.file_meta.TransferSyntaxUID
    colours = int(dataset.get("SamplesPerPixel") or 1)
    shape = (int(dataset.get("NumberOfFrames") or 1), dataset.Rows, dataset.Columns)
    shape += (colours,) * (colours > 1)  # type: ignore[assignment]
    dtype = pydicom.pixels.utils.pixel_dtype(dataset, as_float="PixelData" not in dataset)
    is_raw = syntax.is_transfer_syntax and not (syntax.is_compressed or syntax.is_deflated)
    # Subsampled colours take two thirds of this.
    if is_raw and math.prod(shape) * dtype.itemsize * 2 / 3 > path.stat().st_size:
        raise damaged(f"its header promises {shape} values, which it has no room for")
    admit(shape, dtype)
    try:
        values = pydicom.pixels.pixel_array(dataset)
    except (RuntimeError, NotImplementedError):  # Most JPEG needs a plugin that it may not have.
        values = _by_imagecodecs(dataset, shape[0]).astype(dtype)
        if dtype.kind == "i":  # JPEG knows no signs.
            spare = 8 * dtype.itemsize - dataset.BitsStored
            values = (values << spare) >> spare
    return values.astype(dtype.newbyteorder("="), copy=False).reshape(-1, *shape[1:])


def _by_imagecodecs(dataset: Any, count: int) -> np.ndarray:
    pydicom, syntax = require("pydicom", "formats"), dataset.file_meta.TransferSyntaxUID
    decoders = {
        **dict.fromkeys(pydicom.uid.JPEGTransferSyntaxes, imagecodecs.jpeg_decode),
        **dict.fromkeys(pydicom.uid.JPEGLSTransferSyntaxes, imagecodecs.jpegls_decode),
        **dict.fromkeys(pydicom.uid.JPEG2000TransferSyntaxes, imagecodecs.jpeg2k_decode),
    }
    if syntax in pydicom.uid.RLETransferSyntaxes:
        raise damaged("its run lengths do not add up")
    if syntax not in decoders:
        raise UnsupportedError(f"Its encoding, {syntax.name}, is not supported. Decompress it.")
    frames = pydicom.encaps.generate_frames(dataset.PixelData, number_of_frames=count)
    values = np.stack([decoders[syntax](frame) for frame in frames])
    is_converted = (
        syntax in pydicom.uid.JPEG2000TransferSyntaxes + pydicom.uid.JPEGTransferSyntaxes[:2]
    )
    if dataset.PhotometricInterpretation.startswith("YBR_FULL") and not is_converted:
        return pydicom.pixels.convert_color_space(values, "YBR_FULL", "RGB")
    return values


def _order(dataset: Any, count: int) -> tuple[np.ndarray, str, float | None, tuple[str, ...]]:
    """The frame at each place, the names of those axes, the slices' distance, and notes."""
    if count == 1:
        return np.array(0), "", None, ()
    places = [geometry.place_of(dataset, frame) for frame in range(count)]
    known = [place for place in places if place]
    depths = [float(offset) for offset in dataset.get("GridFrameOffsetVector") or []]
    if (
        len(depths) != count
        and "PerFrameFunctionalGroupsSequence" in dataset
        and len(known) == count
    ):
        depths = [place.depth for place in known]
    if len(depths) != count:
        step = geometry.of_frame(dataset, 0, "PixelMeasuresSequence", "SpacingBetweenSlices")
        step = step or geometry.of_frame(dataset, 0, "PixelMeasuresSequence", "SliceThickness")
        axis = "T" if any(name in dataset for name in _CINE) else "Z"
        return np.arange(count), axis, step and abs(float(step)) * geometry.MICRONS_PER_MM, ()
    volumes = geometry.volumes(depths)
    is_regular = len(set(map(len, volumes))) == 1 and len({p.facing for p in known}) <= 1
    if not is_regular or len(volumes[0]) == 1:
        return np.arange(count), "T", None, ()
    distance, notes = geometry.slice_distance([depths[k] for k in volumes[0]])
    return np.squeeze(volumes), "TZ" if len(volumes) > 1 else "Z", distance, notes


def _scaling(dataset: Any, order: np.ndarray, trailing: int) -> tuple[Any, Any] | None:
    def of_frames(keyword: str, default: float) -> Any:
        group = "PixelValueTransformationSequence"
        given = [geometry.of_frame(dataset, frame, group, keyword) for frame in range(order.size)]
        values = np.array([float(value or default) for value in given])
        if len(set(values)) == 1:
            return float(values[0])
        return values[order].reshape(order.shape + (1,) * trailing)

    slope = of_frames("RescaleSlope", float(dataset.get("DoseGridScaling") or 1))
    intercept = of_frames("RescaleIntercept", 0)
    return None if np.all(slope == 1) and np.all(intercept == 0) else (slope, intercept)


def _padding(dataset: Any, keyword: str, dtype: np.dtype) -> float | None:
    value = dataset.get(keyword)
    if isinstance(value, bytes):
        value = int.from_bytes(value, "little")
    if isinstance(value, int) and dtype == np.int16 and value >= 2**15:  # read without its sign
        value -= 2**16
    return as_stored_value(value, dtype)


def _picture(dataset: Any, frames: np.ndarray) -> Picture:
    order, axes, distance, notes = _order(dataset, len(frames))
    pixels, bits = frames[order], int(dataset.get("BitsStored") or 8 * frames.itemsize)
    nodata, limit = (
        _padding(dataset, keyword, frames.dtype)
        for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit")
    )
    native = {"dataset": dataset, "order": order}
    if nodata is not None and limit is not None:  # A range: the writer puts its values back.
        is_padding = (min(nodata, limit) <= pixels) & (pixels <= max(nodata, limit))
        native["padding"] = is_padding, pixels[is_padding]
        pixels[is_padding] = nodata
    steps = geometry.of_frame(dataset, 0, "PixelMeasuresSequence", "PixelSpacing")
    steps = np.ravel(steps or dataset.get("ImagerPixelSpacing") or [])
    sizes = {axis: (step, "mm") for axis, step in zip("YX", steps, strict=False)}
    is_packed = frames.dtype.kind == "u" and bits < 8 * frames.itemsize
    return Picture(
        pixels,
        axes + "YXS"[: frames.ndim - 1],
        "dicom",
        colour="rgb" if frames.ndim == 4 else "grey",
        nodata=nodata,
        white=2**bits - 1 if is_packed else None,
        scaling=_scaling(dataset, order, frames.ndim - 1),
        is_inverted=dataset.get("PhotometricInterpretation") == "MONOCHROME1",
        is_lossy=dataset.get("LossyImageCompression") == "01",
        is_dated=any(dataset.get(name) for name in _DATES),
        icc=dataset.get("ICCProfile"),
        native=native,
        seen=frozenset([ATTRIBUTES]),
        notes=notes,
        **voxel_size(sizes | {"Z": (distance, "µm")}),
    )
