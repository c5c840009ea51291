"""What the formats that go through Pillow have in common.

Its plugins are used directly. ``Image.open`` would apply a fixed limit on pixels, where the
caller's ``admit`` knows how much memory there is.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from PIL import Image

from tvrecon.io import exif as exif_data
from tvrecon.io.picture import Admit, Picture

QUALITY = 95  # of 100, for lossy formats: more gives much larger files for no visible gain
_STRIP = 2**17  # pixels, which stay in the cache


def portable_metadata(info: dict[str, Any]) -> dict[str, Any]:
    """The fields of a picture, from an image's ``info``."""
    exif, xmp, dpi = info.get("exif"), info.get("xmp"), info.get("dpi")
    return {
        "icc": info.get("icc_profile") or None,
        "exif": exif_data.PREFIX + exif.removeprefix(exif_data.PREFIX) if exif else None,
        "xmp": xmp.encode() if isinstance(xmp, str) else xmp or None,
        "dpi": (float(dpi[0]), float(dpi[1])) if dpi and dpi[0] > 0 and dpi[1] > 0 else None,
    }


def save_options(picture: Picture) -> dict[str, Any]:
    options = {"icc_profile": picture.icc, "exif": picture.exif, "xmp": picture.xmp}
    return {name: value for name, value in options.items() if value}


def whole_resolution(picture: Picture, inches: float, most: int) -> tuple[int, int] | None:
    """Pixels per so many inches, if whole numbers up to ``most`` can say that to within 1%."""
    exact = [dots * inches for dots in picture.resolution() or ()]
    if exact and all(abs(round(dots) - dots) < dots / 100 and dots <= most for dots in exact):
        return round(exact[0]), round(exact[1])
    return None


def decode(image: Image.Image, format: str, admit: Admit, **fields: Any) -> Picture:
    admit((image.height, image.width, len(image.getbands())), np.dtype("u1"))
    fields = portable_metadata(image.info) | fields  # type: ignore[arg-type]
    if image.mode == "CMYK":
        return Picture(np.asarray(image), "YXS", format, colour="other", is_ink=True, **fields)
    if image.mode == "P":
        colours = image.convert("RGBA" if image.has_transparency_data else "RGB")
        return Picture.from_samples(np.asarray(colours), format, **fields).without_palette_colour()
    samples = _samples(image.convert("L")) > 0 if image.mode == "1" else _samples(image)
    return Picture.from_samples(samples, format, **fields)


def _samples(image: Image.Image) -> np.ndarray:
    """``np.asarray``, in strips: all at once, it makes two more copies."""
    width, height = image.size
    first = np.asarray(image.crop((0, 0, width, 1)))
    samples, rows = np.empty((height, *first.shape[1:]), first.dtype), _STRIP // width + 1
    for top in range(0, height, rows):
        samples[top : top + rows] = image.crop((0, top, width, min(top + rows, height)))
    return samples
