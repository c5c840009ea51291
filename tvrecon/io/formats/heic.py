"""HEIC, through pillow-heif."""

from __future__ import annotations

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tvrecon._util.extras import require
from tvrecon.errors import UnsupportedError
from tvrecon.io import contents
from tvrecon.io.contents import Item
from tvrecon.io.file_format import ENCODED_WITH_LOSS, Format, Kept
from tvrecon.io.formats import heif
from tvrecon.io.formats.pillow import QUALITY, portable_metadata, save_options
from tvrecon.io.picture import Admit, Picture

_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_WRITTEN_BITS = 10  # pillow-heif keeps so many of 16
_CROP = heif.box_item(b"clap")  # The decoder applies it.


def read(path: Path, admit: Admit) -> Picture:
    library = require("pillow_heif", "formats")
    data = path.read_bytes()
    described = heif.describe(data)
    admit(described.shape, np.dtype("u2"))
    file = library.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    if len(file) > 1:
        raise UnsupportedError(f"It holds {len(file)} pictures. Export each as its own file.")
    info, bits = file.info, file.info["bit_depth"]
    library.set_orientation(info)  # The decoder has turned the pixels, so EXIF must not again.
    others = {
        Item("HEIF metadata", block["content_type"] or block["type"]) for block in info["metadata"]
    }
    return Picture.from_samples(
        np.array(file),
        "heic",
        white=None if bits == 8 else 2**bits - 1,
        is_lossy=True,
        is_premultiplied=file.premultiplied_alpha,
        seen=(described.seen | others) - {_CROP},
        native={"bits": bits, "chroma": info.get("chroma"), "colours": info.get("nclx_profile")},
        **portable_metadata(info),
    )


def write(file: BinaryIO, picture: Picture) -> Kept:
    library, samples = require("pillow_heif", "formats"), picture.samples()
    mode, bits = _MODES[samples.shape[2] if samples.ndim == 3 else 1], picture.native.get("bits", 8)
    kept: list[Item | str] = [contents.WHITE, ENCODED_WITH_LOSS]
    if picture.is_premultiplied:
        mode = mode.replace("A", "a")
    if bits > 8:
        samples, mode = samples << (16 - bits), f"{mode};16"
    if bits > _WRITTEN_BITS:
        kept.append(f"The depth went from {bits} to {_WRITTEN_BITS} bits.")
    options: dict[str, Any] = {"quality": QUALITY, "chroma": picture.native.get("chroma") or 444}
    if colours := picture.native.get("colours"):
        names = "color_primaries", "transfer_characteristics"
        options |= {name: colours[name] for name in names} | {"save_nclx_profile": True}
        kept.append(heif.COLOUR_SPACE)
    image = library.from_bytes(mode, samples.shape[1::-1], samples.tobytes())
    image.save(file, **options, **save_options(picture))
    return kept


HEIC = Format(
    name="heic",
    title="HEIC",
    suffixes=(".heic", ".heif", ".hif"),
    signature=rb"....ftyp(he[iv][cxms]|m[is]f1)",
    read=read,
    write=write,
    dtypes=("uint8",),
    holds=frozenset({contents.ALPHA, contents.ICC, contents.EXIF, contents.XMP}),
    takes_exif=True,
    longest_side=16384,
)
