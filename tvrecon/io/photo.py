"""JPEG, WebP and BMP, through Pillow.

Its plugins are used directly. ``Image.open`` would apply a fixed limit on pixels, where the
caller's ``admit`` knows how much memory there is.
"""

from __future__ import annotations

import struct
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, WebPImagePlugin

from tvrecon.errors import UnsupportedError
from tvrecon.io.picture import Admit, Picture

QUALITY = 95
_EXIF_PREFIX = b"Exif\0\0"
JPEG_ROOM = {"exif": 65533, "xmp": 65504}  # Each has to fit in one segment.
_INCHES_PER_METRE = 39.3701


def portable_metadata(image: Image.Image) -> dict[str, Any]:
    info = image.info
    exif, xmp, dpi = info.get("exif"), info.get("xmp"), info.get("dpi")
    return {
        "icc": info.get("icc_profile") or None,
        "exif": _EXIF_PREFIX + exif.removeprefix(_EXIF_PREFIX) if exif else None,
        "xmp": xmp.encode() if isinstance(xmp, str) else xmp or None,
        "dpi": (float(dpi[0]), float(dpi[1])) if dpi and dpi[0] > 0 and dpi[1] > 0 else None,
    }


def parsed_exif(exif: bytes | None) -> Image.Exif:
    """Empty if it is malformed, which should not cost the image."""
    parsed = Image.Exif()
    try:
        parsed.load(exif or b"")
    except (SyntaxError, ValueError, OSError, struct.error):
        return Image.Exif()
    return parsed


def save_options(picture: Picture) -> dict[str, Any]:
    options = {
        "icc_profile": picture.icc,
        "exif": picture.exif,
        "xmp": picture.xmp,
        "dpi": picture.dpi,
    }
    return {name: value for name, value in options.items() if value}


def without_palette_colour(picture: Picture) -> Picture:
    """A picture that was stored with a palette: grey if all of its colours are."""
    pixels = picture.pixels
    if picture.icc is None and (pixels == pixels[..., :1]).all():
        return replace(picture, pixels=pixels[..., 0], axes=picture.axes[:-1], colour="grey")
    return replace(picture, notes=(*picture.notes, "The palette was replaced by full colour."))


def _decode(image: Image.Image, format: str, admit: Admit, **native: Any) -> Picture:
    admit((image.height, image.width, len(image.getbands())), np.dtype("u1"))
    metadata: dict[str, Any] = portable_metadata(image) | {"native": native}
    if image.mode == "CMYK":
        return Picture(np.asarray(image), "YXS", format, colour="other", **metadata)
    if image.mode == "P":
        colours = image.convert("RGBA" if image.has_transparency_data else "RGB")
        return without_palette_colour(Picture.from_samples(np.asarray(colours), format, **metadata))
    samples = np.asarray(image.convert("L")) > 0 if image.mode == "1" else np.asarray(image)
    return Picture.from_samples(samples, format, **metadata)


def _ends_with_its_picture(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 4096))
        end = file.read().rstrip(b"\0\xff\r\n")
    return not end or end.endswith(b"\xff\xd9")


def read_jpeg(path: Path, admit: Admit) -> Picture:
    with JpegImagePlugin.JpegImageFile(path) as image:
        iptc = [data for name, data in image.applist if name == "APP13"]
        picture = _decode(image, "jpeg", admit, comment=image.info.get("comment"), iptc=iptc)
        if "mp" not in image.info and _ends_with_its_picture(path):
            return picture
    # XMP that points to a gain map would now point to nothing.
    points_outside = any(word in (picture.xmp or b"") for word in (b"hdrgm", b"Container"))
    note = "Only the main picture was kept, without the preview, gain map or video after it."
    return replace(picture, xmp=None if points_outside else picture.xmp, notes=(note,))


def write_jpeg(file: BinaryIO, picture: Picture) -> None:
    pixels = np.ascontiguousarray(picture.pixels)
    mode = "CMYK" if picture.colour == "other" else "RGB" if pixels.ndim == 3 else "L"
    image = Image.frombytes(mode, pixels.shape[1::-1], pixels.tobytes())
    segments = (b"\xff\xed" + (len(d) + 2).to_bytes(2) + d for d in picture.native.get("iptc", []))
    options = save_options(picture) | {
        "comment": picture.native.get("comment"),
        "extra": b"".join(segments),
    }
    image.save(file, "JPEG", quality=QUALITY, subsampling=0, **options)


def _is_lossless_webp(data: bytes) -> bool:
    start = 12
    while start < len(data) and data[start : start + 4] not in (b"VP8 ", b"VP8L"):
        size = int.from_bytes(data[start + 4 : start + 8], "little")
        start += 8 + size + size % 2
    return data[start : start + 4] == b"VP8L"


def read_webp(path: Path, admit: Admit) -> Picture:
    try:
        image = WebPImagePlugin.WebPImageFile(path)
    except Image.DecompressionBombError:  # This plugin applies Pillow's fixed limit itself.
        raise UnsupportedError("It is larger than Pillow reads as WebP. Save it as TIFF.") from None
    with image:
        if image.is_animated:
            raise UnsupportedError("It is an animated WebP. Export its frames as separate images.")
        return _decode(image, "webp", admit, lossless=_is_lossless_webp(path.read_bytes()))


def write_webp(file: BinaryIO, picture: Picture) -> None:
    lossless = picture.native.get("lossless", True)
    image = Image.fromarray(picture.samples())
    # For a lossless file "quality" is effort. "exact" keeps the colours under clear pixels.
    quality = 50 if lossless else QUALITY
    image.save(
        file, "WEBP", lossless=lossless, quality=quality, exact=True, **save_options(picture)
    )


def read_bmp(path: Path, admit: Admit) -> Picture:
    with BmpImagePlugin.BmpImageFile(path) as image:
        return _decode(image, "bmp", admit)


def write_bmp(file: BinaryIO, picture: Picture) -> None:
    if picture.alpha is None:
        Image.fromarray(picture.pixels).save(file, "BMP", **save_options(picture))
        return
    # Pillow writes no alpha mask into the header, so readers would ignore the alpha.
    rgba = np.asarray(Image.fromarray(picture.samples()).convert("RGBA"))
    per_metre = round(picture.dpi[0] * _INCHES_PER_METRE) if picture.dpi else None
    file.write(imagecodecs.bmp_encode(rgba, ppm=per_metre))
