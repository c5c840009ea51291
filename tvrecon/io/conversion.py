"""Putting new values into a picture, in its own format or in another, and saying what is lost."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tvrecon._util.arrays import full_scale
from tvrecon.errors import InputError
from tvrecon.io.formats import FORMATS
from tvrecon.io.photo import JPEG_ROOM, parsed_exif
from tvrecon.io.picture import ORIENTATION, Picture, quantise

_METADATA_NAMES = {
    "icc": "ICC profile",
    "exif": "EXIF data",
    "xmp": "XMP data",
    "dpi": "resolution",
}
_WHITE_IS_ZERO = 0  # a TIFF photometric interpretation


def check_convertible(picture: Picture, format: str) -> None:
    """Raise if the format cannot hold the picture at all."""
    target = FORMATS[format]
    if format == picture.format or target.stacks:
        return
    if picture.axes not in ("YX", "YXS") or picture.colour == "other":
        raise InputError(
            f"{format.upper()} holds one grey or RGB picture, and this has the axes {picture.axes} "
            f"with shape {picture.pixels.shape}. Write it as TIFF."
        )
    if max(picture.pixels.shape) > target.longest_side:
        raise InputError(
            f"{format.upper()} holds at most {target.longest_side} pixels a side. Write PNG or "
            "TIFF."
        )


def with_values(picture: Picture, values: np.ndarray | None, format: str) -> Picture:
    """The picture with scaled ``values`` as its pixels, ready for the format's writer.

    None stands for the picture's own pixels, which then stay exact wherever the format allows.
    """
    stored = picture.pixels.dtype
    if format == picture.format:
        return picture if values is None else replace(picture, pixels=quantise(values, stored))
    target, notes = FORMATS[format], list(picture.notes)
    keeps_type = not target.dtypes or stored.name in target.dtypes
    if stored.kind == "b" and target.dtypes and (picture.axes != "YX" or picture.alpha is not None):
        keeps_type = False
    dtype = stored if keeps_type else np.dtype("uint8" if stored.kind == "b" else target.dtypes[-1])
    pixels = picture.pixels
    if values is not None or dtype != stored:
        values = pixels / full_scale(stored) if values is None else values
        pixels = quantise(values, dtype)
    if dtype != stored and stored.kind != "b":
        is_clipped = values is not None and (values.min() < -1e-3 or values.max() > 1 + 1e-3)
        clipping = ", and values outside 0 to 1 were clipped" if is_clipped else ""
        notes.append(f"The depth went from {stored} to {dtype} for {format.upper()}{clipping}.")
    if picture.native.get("photometric") == _WHITE_IS_ZERO and dtype.kind in "bu":
        pixels = ~pixels

    alpha = picture.alpha
    if alpha is not None and not target.alpha:
        alpha = None
        notes.append(f"The alpha channel was dropped: {format.upper()} has none.")
    elif alpha is not None and not target.stacks:
        alpha = quantise(alpha[..., :1] / full_scale(stored), dtype)
    if len(set(picture.spacing.values())) > 1:
        notes.append("The voxel size was dropped.")
    return _keep_metadata(replace(picture, pixels=pixels, alpha=alpha, native={}), format, notes)


def _keep_metadata(picture: Picture, format: str, notes: list[str]) -> Picture:
    held = FORMATS[format].metadata
    lost = [name for name in _METADATA_NAMES if getattr(picture, name) and name not in held]
    if format == "jpeg":
        lost += [k for k, room in JPEG_ROOM.items() if len(getattr(picture, k) or b"") > room]
    if "exif" in lost and picture.axes.startswith("YX"):
        picture = _upright(picture)
    if lost:
        notes.append(
            f"{format.upper()} cannot hold the {' or '.join(_METADATA_NAMES[n] for n in lost)}."
        )
    return replace(picture, notes=tuple(notes), **dict.fromkeys(lost))  # type: ignore[arg-type]


def _upright(picture: Picture) -> Picture:
    """With the EXIF orientation applied to the pixels, so that it is displayed as before."""
    alpha = None if picture.alpha is None else as_displayed(picture.alpha, picture.exif)
    return replace(picture, pixels=as_displayed(picture.pixels, picture.exif), alpha=alpha)


def as_displayed(array: np.ndarray, exif: bytes | None) -> np.ndarray:
    """An array whose first axes are a picture's Y and X, turned as its EXIF data says."""
    swap, rows, columns = _turn(exif)
    return (array.swapaxes(0, 1) if swap else array)[::rows, ::columns]


def as_stored(array: np.ndarray, exif: bytes | None) -> np.ndarray:
    """The inverse of `as_displayed`."""
    swap, rows, columns = _turn(exif)
    return array[::rows, ::columns].swapaxes(0, int(swap))


def _turn(exif: bytes | None) -> tuple[bool, int, int]:
    code = parsed_exif(exif).get(ORIENTATION, 1)
    return (
        code in (5, 6, 7, 8),
        -1 if code in (3, 4, 7, 8) else 1,
        -1 if code in (2, 3, 6, 7) else 1,
    )
