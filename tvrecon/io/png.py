"""PNG, through libpng: Pillow would read 16-bit colour as 8-bit."""

from __future__ import annotations

import contextlib
import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image, PngImagePlugin

from tvrecon.errors import UnsupportedError
from tvrecon.io.photo import portable_metadata, save_options, without_palette_colour
from tvrecon.io.picture import Admit, Picture, damaged

_HEADER_END = 33  # the signature and the IHDR chunk
_PALETTE = 3
_LONGEST_SIDE = 1_000_000
_SAMPLES = {0: 1, 2: 3, _PALETTE: 3, 4: 2, 6: 4}  # by colour type
_PIXELS = {b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND"}
# The chunks that stay true when the pixels change.
_KEPT = {b"iCCP", b"sRGB", b"gAMA", b"cHRM", b"cICP", b"pHYs", b"sCAL", b"oFFs", b"eXIf"}
_KEPT |= {b"tEXt", b"zTXt", b"iTXt"}


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Each chunk's name and all its bytes."""
    start, name = 8, b""
    while name != b"IEND":
        end = start + 12 + int.from_bytes(data[start : start + 4])
        if end > len(data):
            raise damaged("the PNG ends before its last chunk")
        name = data[start + 4 : start + 8]
        yield name, memoryview(data)[start:end]
        start = end


def _kept_chunks(data: bytes) -> bytes:
    return b"".join(chunk for name, chunk in _chunks(data) if name in _KEPT)


def _with_chunks(data: bytes, chunks: bytes) -> bytes:
    return data[:_HEADER_END] + chunks + data[_HEADER_END:]


def _one_pixel(**options: object) -> bytes:
    """A tiny PNG, through which Pillow translates metadata to and from chunks."""
    buffer = io.BytesIO()
    Image.new("L", (1, 1)).save(buffer, "PNG", **options)
    return buffer.getvalue()


def _metadata(data: bytes) -> dict[str, Any]:
    """Chunk by chunk, so that one that Pillow refuses does not cost the others."""
    found: dict[str, Any] = {}
    for name, chunk in _chunks(data):
        if name in _KEPT:
            with contextlib.suppress(SyntaxError, ValueError, OSError, zlib.error):
                tiny = io.BytesIO(_with_chunks(_one_pixel(), bytes(chunk)))
                fields = portable_metadata(PngImagePlugin.PngImageFile(tiny))
                found |= {key: value for key, value in fields.items() if value}
    return found


def read(path: Path, admit: Admit) -> Picture:
    with path.open("rb") as file:
        width, height, depth, kind = struct.unpack(">16x2I2B", file.read(26))
    admit((height, width, _SAMPLES[kind]), np.dtype("u2" if depth == 16 else "u1"))
    if max(width, height) > _LONGEST_SIDE:
        raise UnsupportedError(f"libpng reads {_LONGEST_SIDE} pixels a side at most. Use TIFF.")
    data = path.read_bytes()
    if any(name == b"acTL" for name, _ in _chunks(data)):
        raise UnsupportedError("It is an animated PNG. Export its frames as separate images.")
    # libpng would print its complaints about metadata, which it does not need.
    bare = b"".join([data[:8], *(chunk for name, chunk in _chunks(data) if name in _PIXELS)])
    samples, chunks = imagecodecs.png_decode(bare), _kept_chunks(data)
    picture = Picture.from_samples(samples, "png", native={"chunks": chunks}, **_metadata(data))
    if kind == _PALETTE:
        return without_palette_colour(picture)
    if depth == 1 and picture.alpha is None:
        return replace(picture, pixels=picture.pixels > 0)
    if depth < 8:
        return replace(picture, notes=(f"The {depth}-bit values were widened to 8 bits.",))
    return picture


def write(file: BinaryIO, picture: Picture) -> None:
    if picture.pixels.dtype == bool:
        buffer = io.BytesIO()
        Image.fromarray(picture.pixels).save(buffer, "PNG")
        data = buffer.getvalue()
    else:
        samples = np.ascontiguousarray(picture.samples())
        # The encoder's own guess leaves out each row's filter byte, and fails on narrow images.
        room = samples.nbytes + samples.nbytes // 64 + 2 * len(samples) + 1024
        data = bytes(imagecodecs.png_encode(samples, level=3, out=room))
    chunks = picture.native.get("chunks")
    if chunks is None:
        text = PngImagePlugin.PngInfo()
        if picture.xmp:
            text.add_itxt("XML:com.adobe.xmp", picture.xmp.decode("utf-8", "replace"))
        chunks = _kept_chunks(_one_pixel(pnginfo=text, **save_options(picture)))
    file.write(_with_chunks(data, chunks))
