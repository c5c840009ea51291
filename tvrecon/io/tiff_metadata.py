"""The metadata of a TIFF: voxel size, the tags worth keeping, and EXIF."""

from __future__ import annotations

import re
import struct
from typing import Any, BinaryIO
from xml.etree import ElementTree

import tifffile
from PIL import Image, TiffImagePlugin

from tvrecon.errors import UnsupportedError
from tvrecon.io.photo import parsed_exif
from tvrecon.io.picture import ORIENTATION, length_in_microns

XMP = 700
# Tags that stay true when the pixels change: provenance, IPTC, GeoTIFF and GDAL.
_KEPT_TAGS = {269, 271, 272, ORIENTATION, 285, 306, 315, 316, 33432, 33723}
_KEPT_TAGS |= {33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113}
_EXIF_MAIN_TAGS = {271, 272, ORIENTATION, 306, 315, 33432}
# tifffile writes no pointers to the EXIF and GPS directories, so each gets a stand-in that sorts
# into the same place and is renamed afterwards.
_STAND_INS = {34665: 34664, 34853: 34854}
_EXIF_POINTERS_AND_BLOBS = 40965, 37500  # Their offsets would be wrong in another file.


def voxel_size(tiff: tifffile.TiffFile) -> dict[str, float]:
    page = tiff.pages.first
    if tiff.is_ome:
        pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
        given = {} if pixels is None else pixels.attrib
        sizes = {
            axis: length_in_microns(
                given.get(f"PhysicalSize{axis}"), given.get(f"PhysicalSize{axis}Unit")
            )
            for axis in "ZYX"
        }
    else:
        imagej = tiff.imagej_metadata or {}
        unit = imagej.get("unit")
        x, y = (1 / dots if dots > 0 else None for dots in page.resolution)
        sizes = {
            "X": length_in_microns(x, unit),
            "Y": length_in_microns(y, imagej.get("yunit", unit)),
        }
        # ImageJ leaves out a slice distance of one unit.
        sizes["Z"] = length_in_microns(
            imagej.get("spacing", 1 if unit else None), imagej.get("zunit", unit)
        )
    return {axis: size for axis, size in sizes.items() if size}


def dots_per_inch(page: tifffile.TiffPage) -> tuple[float, float] | None:
    per_inch = {2: 1.0, 3: 2.54}.get(int(page.resolutionunit))
    if per_inch is None or 282 not in page.tags or not min(page.resolution) > 0:
        return None
    return page.resolution[0] * per_inch, page.resolution[1] * per_inch


def kept_tags(page: tifffile.TiffPage) -> list[tuple[Any, ...]]:
    return [(*tag.astuple()[:4], True) for tag in page.tags if tag.code in _KEPT_TAGS]


def self_contained_ome(xml: str, planes: int) -> str:
    """The OME-XML for a file that holds all the planes, in the order of its dimensions."""
    root = ElementTree.fromstring(xml)
    others = {(uuid.text or "").strip() for uuid in root.iterfind(".//{*}TiffData/{*}UUID")}
    if len(others) > 1 or root.find("{*}BinaryOnly") is not None:
        raise UnsupportedError("It is one part of a multi-file OME-TIFF. Export it as one file.")
    elements = re.compile(
        r"(?:<(\w+:)?TiffData\b(?:[^>]*/>|.*?</(?:\w+:)?TiffData>)\s*)+", re.DOTALL
    )
    return elements.sub(lambda m: f'<{m[1] or ""}TiffData IFD="0" PlaneCount="{planes}"/>', xml, 1)


def read_exif(tiff: tifffile.TiffFile) -> bytes | None:
    tags = tiff.pages.first.tags
    if not any(code in tags for code in (*_EXIF_MAIN_TAGS, *_STAND_INS)):
        return None
    source, exif = Image.Exif(), Image.Exif()
    try:
        tiff.filehandle.seek(0)
        source.load_from_fp(tiff.filehandle)
        exif.update({code: source[code] for code in _EXIF_MAIN_TAGS if code in source})
        exif.update({code: _directory(source, code) for code in _STAND_INS if code in source})
        return exif.tobytes()
    except Exception:  # Pillow raises all sorts on odd metadata, which must not cost the image.
        return None


def _directory(exif: Image.Exif, code: int) -> dict[int, Any]:
    return {k: v for k, v in exif.get_ifd(code).items() if k not in _EXIF_POINTERS_AND_BLOBS}


def exif_tags(exif: bytes | None, *, pointers: bool) -> list[tuple[Any, ...]]:
    """EXIF's main tags as tifffile takes them, and stand-ins for `append_exif` to fill in."""
    parsed = parsed_exif(exif)
    tags: list[tuple[Any, ...]] = [
        (code, "H", 1, value, True)
        if code == ORIENTATION
        else (code, "s", 0, str(value).encode(), True)
        for code, value in parsed.items()
        if code in _EXIF_MAIN_TAGS
    ]
    return tags + [
        (new, "I", 1, 0, True) for old, new in _STAND_INS.items() if pointers and old in parsed
    ]


def append_exif(file: BinaryIO, exif: bytes) -> None:
    """Add the EXIF and GPS directories to a classic TIFF that was written with stand-ins."""
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        order, tags = tiff.byteorder, tiff.pages.first.tags
        entries = {code: tags[new].offset for code, new in _STAND_INS.items() if new in tags}
    for code, entry in entries.items():
        directory = TiffImagePlugin.ImageFileDirectory_v2(
            prefix=b"II" if order == "<" else b"MM", group=code
        )
        directory.update(_directory(parsed_exif(exif), code))
        file.write(b"\0" * (file.seek(0, 2) % 2))
        offset = file.tell()
        file.write(directory.tobytes(offset))
        file.seek(entry)
        file.write(struct.pack(f"{order}HHII", code, 4, 1, offset))
