"""AVIF. Pillow knows its metadata, and imagecodecs its depths beyond 8 bits."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image

from tvrecon.errors import UnsupportedError
from tvrecon.io import contents
from tvrecon.io.exif import upright, without_orientation
from tvrecon.io.file_format import ENCODED_WITH_LOSS, Format, Kept
from tvrecon.io.formats import heif
from tvrecon.io.formats.pillow import QUALITY, portable_metadata, save_options
from tvrecon.io.picture import Admit, Picture

_IDENTITY = 0  # the matrix of a file that holds RGB itself, as lossless ones do
_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20  # flags in the third byte of the box av1C
_SPEED = 8  # of 10: slower gives a slightly smaller file


def read(path: Path, admit: Admit) -> Picture:
    from PIL import AvifImagePlugin

    data = path.read_bytes()
    described = heif.describe(data)
    flags = dict(reversed(described.properties))[b"av1C"][2]
    bits = 8 if not flags & _HIGH_DEPTH else 12 if flags & _TWELVE_BITS else 10
    admit(described.shape, np.dtype("u1" if bits == 8 else "u2"))
    with AvifImagePlugin.AvifImageFile(path) as image:
        if image.is_animated:
            raise UnsupportedError("It is an animated AVIF. Export its frames as separate images.")
        fields = portable_metadata(image.info)  # type: ignore[arg-type]
    codes = described.colour_codes
    picture = Picture.from_samples(
        imagecodecs.avif_decode(data),
        "avif",
        white=None if bits == 8 else 2**bits - 1,
        is_lossy=not codes or codes[2] != _IDENTITY,
        seen=described.seen,
        native={"bits": bits, "colour_codes": codes},
        **fields,
    )
    return _turned(picture, described.exif)


def _turned(picture: Picture, exif: bytes | None) -> Picture:
    """Pillow garbles EXIF's accents when it moves an orientation in or out, so there is none."""
    return replace(upright(picture), exif=without_orientation(exif))


def write(file: BinaryIO, picture: Picture) -> Kept:
    """Pillow writes metadata, but only 8 bits with loss. imagecodecs is the other way round."""
    picture = _turned(picture, picture.exif)
    if picture.pixels.dtype == np.uint8 and save_options(picture):
        options: dict[str, Any] = {"quality": QUALITY, "speed": _SPEED} | save_options(picture)
        options["subsampling"] = "4:4:4" if picture.colour == "rgb" else "4:0:0"
        Image.fromarray(picture.samples()).save(file, "AVIF", **options)
        return [contents.ICC, contents.EXIF, contents.XMP, ENCODED_WITH_LOSS]
    options = {"bitspersample": picture.native.get("bits", 8), "speed": _SPEED}
    if codes := picture.native.get("colour_codes"):
        options |= {"primaries": codes[0], "transfer": codes[1]}
    samples = np.ascontiguousarray(picture.samples())
    file.write(imagecodecs.avif_encode(samples, QUALITY if picture.is_lossy else 100, **options))
    kept: list[Any] = [contents.WHITE, heif.COLOUR_SPACE] if picture.native else []
    return kept + [ENCODED_WITH_LOSS] * picture.is_lossy


AVIF = Format(
    name="avif",
    title="AVIF",
    suffixes=(".avif",),
    signature=rb"....ftyp(avi[fs]|m[is]f1.{4,20}avi[fs])",
    read=read,
    write=write,
    dtypes=("uint8",),
    holds=frozenset({contents.ALPHA}),
    takes_exif=True,
    longest_side=16384,
)
