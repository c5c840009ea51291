"""EXIF data: its tags, its date, and the way it turns a picture."""

from __future__ import annotations

import io
import struct
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from tvrecon.io.directories import EXIF_DIRECTORY, Dialect, Tag
from tvrecon.io.picture import Picture

PREFIX = b"Exif\0\0"
ORIENTATION = 274
_ENTRY = 12  # bytes for each tag of a directory
_DATES = {306, 36867, 36868}  # changed, taken, digitised


def exif_tags(exif: bytes | None) -> tuple[list[Tag], bool]:
    """The main tags, and whether a thumbnail follows. A malformed block has none."""
    data = (exif or b"").removeprefix(PREFIX)
    if data[:4] not in (b"II*\0", b"MM\0*"):
        return [], False
    dialect, file = Dialect("<" if data[:2] == b"II" else ">"), io.BytesIO(data)
    try:
        tags, following = dialect.read(file, dialect.first(file))
    except struct.error:
        return [], False
    return tags, following != 0


def exif_of(tags: Iterable[Tag]) -> bytes | None:
    tags = list(tags)
    return PREFIX + b"II*\0\x08\0\0\0" + Dialect().pack(tags, 8) if tags else None


def without_orientation(exif: bytes | None) -> bytes | None:
    """Nothing else in it moves, since a maker's note may point to any place."""
    codes = [tag.code for tag in exif_tags(exif)[0]]
    if exif is None or ORIENTATION not in codes:
        return exif
    data = bytearray(exif.removeprefix(PREFIX))
    order = "<" if data[:2] == b"II" else ">"
    (start,) = struct.unpack_from(f"{order}I", data, 4)
    struct.pack_into(f"{order}H", data, start, len(codes) - 1)
    entry, end = start + 2 + _ENTRY * codes.index(ORIENTATION), start + 2 + _ENTRY * len(codes) + 4
    data[entry:end] = data[entry + _ENTRY : end] + bytes(_ENTRY)
    return PREFIX + bytes(data)


def has_date(exif: bytes | None) -> bool:
    tags, _ = exif_tags(exif)
    inner = [child for tag in tags if tag.code == EXIF_DIRECTORY for child in tag.children or ()]
    # A camera whose clock was never set writes zeros or blanks.
    return any(tag.code in _DATES and tag.data.strip(b"0: \0") for tag in tags + inner)


def _turn(exif: bytes | None) -> tuple[bool, int, int]:
    given = (tag.data[0] for tag in exif_tags(exif)[0] if tag.code == ORIENTATION and tag.data)
    code = next(given, 1)
    return (
        code in (5, 6, 7, 8),
        -1 if code in (3, 4, 7, 8) else 1,
        -1 if code in (2, 3, 6, 7) else 1,
    )


def as_displayed(array: np.ndarray, exif: bytes | None) -> np.ndarray:
    """An array whose first axes are a picture's Y and X, turned as its EXIF data says."""
    swap, rows, columns = _turn(exif)
    return (array.swapaxes(0, 1) if swap else array)[::rows, ::columns]


def as_stored(array: np.ndarray, exif: bytes | None) -> np.ndarray:
    """The inverse of `as_displayed`."""
    swap, rows, columns = _turn(exif)
    return array[::rows, ::columns].swapaxes(0, int(swap))


def upright(picture: Picture) -> Picture:
    """With the orientation applied to the pixels, for a file that will lack the EXIF data."""
    if not (picture.axes.startswith("YX") and isinstance(picture.pixels, np.ndarray)):
        return picture
    if _turn(picture.exif)[0]:
        spacing = {{"X": "Y", "Y": "X"}.get(a, a): size for a, size in picture.spacing.items()}
        dpi = picture.dpi and (picture.dpi[1], picture.dpi[0])
        picture = replace(picture, spacing=spacing, dpi=dpi)
    alpha = None if picture.alpha is None else as_displayed(picture.alpha, picture.exif)
    return replace(picture, pixels=as_displayed(picture.pixels, picture.exif), alpha=alpha)
