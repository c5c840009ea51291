"""What a TIFF's tags mean to other formats, and the tags for a picture from another format."""

from __future__ import annotations

import json
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import tifffile

from tvrecon.io import contents, exif
from tvrecon.io.contents import Item
from tvrecon.io.directories import (
    BYTE,
    EXIF_DIRECTORY,
    GPS_DIRECTORY,
    RATIONAL,
    SHORT,
    UNDEFINED,
    Tag,
    immovable,
    movable,
)
from tvrecon.io.formats.tiff import ome
from tvrecon.io.lengths import voxel_size
from tvrecon.io.picture import Picture, decoded_text

PHOTOMETRIC, DESCRIPTION, COLOUR_MAP, EXTRA_SAMPLES = 262, 270, 320, 338
NODATA, _SOFTWARE, _XMP, _ICC = 42113, 305, 700, 34675
_X_RESOLUTION, _Y_RESOLUTION, _RESOLUTION_UNIT = _RESOLUTION = 282, 283, 296
_FREE_FOR_ALL = 65000  # From here on, each program has its own meaning for a tag.
_NO_UNIT, _INCH, _CENTIMETRE = 1, 2, 3
# Those that say how the pixels are laid out and compressed. The encoder makes them anew.
STORAGE = {256, 257, 258, 259, 266, 273, 277, 278, 279, 284, 292, 293, 317, 322, 323, 324, 325}
STORAGE |= {330, 339, 347, *range(512, 522), 32995, 32996, 32997, 32998}
YCBCR = {529, 530, 531, 532}
RANGE = {280, 281, 340, 341}  # of the values
_LAYOUT = {254, 255, 297, PHOTOMETRIC, EXTRA_SAMPLES, *YCBCR}  # A conversion allows for these.
_IN_EXIF = {271, 272, exif.ORIENTATION, 306, 315, 33432, EXIF_DIRECTORY, GPS_DIRECTORY}
_FIELDS = {_ICC: contents.ICC, _XMP: contents.XMP, NODATA: contents.NODATA}
_EXIF_THUMBNAIL = contents.metadata("EXIF thumbnail")


def shape_of(description: Tag) -> dict[str, Any] | None:
    """The JSON in which tifffile notes an array's shape, if that is what this is."""
    if description.code != DESCRIPTION or not description.data.startswith((b"{", b"shape=")):
        return None
    try:
        parsed = json.loads(decoded_text(description.data))
    except ValueError:
        return {} if description.data.startswith(b"shape=") else None
    return parsed if "shape" in parsed else None


def shape_tag(shape: tuple[int, ...], axes: str, **others: Any) -> Tag:
    return Tag.of_text(DESCRIPTION, json.dumps({"shape": shape, "axes": axes} | others))


def is_imagej(tag: Tag) -> bool:
    return tag.code == DESCRIPTION and tag.data.startswith((b"ImageJ=", b"SCIFIO="))


def named(tag: Tag) -> Item:
    name = tifffile.TIFF.TAGS.get(tag.code) or tifffile.TIFF.EXIF_TAGS.get(tag.code)
    is_named = name and tag.code < _FREE_FOR_ALL
    return Item("TIFF tags", f"{name} ({tag.code})" if is_named else str(tag.code))


def item_of(tag: Tag, first: list[Tag]) -> Item | None:
    """What is lost without this tag. ``first`` has those of the page that fills the fields."""
    if (
        tag.code in _LAYOUT
        or tag.code in _RESOLUTION
        or (not tag.data.strip(b"\0 ") and tag.type == 2)
    ):
        return None
    if tag.code == _SOFTWARE and tag.data.startswith(b"tifffile.py"):
        return None
    if tag.code == DESCRIPTION:
        if (shape := shape_of(tag)) is not None:
            is_bare = set(shape) <= {"shape", "axes", "truncated"}
            return None if is_bare else contents.metadata("JSON description")
        if ome.is_ome(tag.data) or is_imagej(tag):
            return contents.metadata("ImageJ settings" if is_imagej(tag) else "OME-XML")
        return contents.CAPTION if decoded_text(tag.data) == _caption(first) else named(tag)
    if not tag.can_move or tag not in first:
        return named(tag)
    return contents.EXIF if tag.code in _IN_EXIF else _FIELDS.get(tag.code) or named(tag)


def items_of(pages: list[list[Tag]]) -> set[Item]:
    distinct = {tag for tags in pages for tag in tags}
    items = {item_of(tag, pages[0]) for tag in distinct} | set(map(named, immovable(distinct)))
    return {item for item in items if item}


def _caption(tags: list[Tag]) -> str | None:
    texts = (
        decoded_text(tag.data)
        for tag in tags
        if tag.code == DESCRIPTION
        and not (shape_of(tag) is not None or ome.is_ome(tag.data) or is_imagej(tag))
    )
    return next(filter(None, texts), None)


def fields_of(tags: list[Tag], page: Any, imagej: dict[str, Any]) -> dict[str, Any]:
    """The fields of a picture, from its first page."""
    by_code = {tag.code: tag.data for tag in tags}
    across, down = page.resolution if _X_RESOLUTION in by_code else (0, 0)
    across, down = (across, down) if min(across, down) > 0 else (1, 1)
    unit = {_INCH: "inch", _CENTIMETRE: "cm"}.get(int(page.resolutionunit))
    per_inch = {"inch": 1.0, "cm": 2.54}.get(unit or "") if _X_RESOLUTION in by_code else None
    unit = imagej.get("unit") or (unit if per_inch else None)
    sizes = {
        # ImageJ leaves out a slice distance of one unit.
        "Z": (imagej.get("spacing", 1 if "unit" in imagej else None), imagej.get("zunit", unit)),
        "Y": (1 / down, imagej.get("yunit", unit)),
        "X": (1 / across, unit),
    }
    return voxel_size(sizes) | {
        "dpi": per_inch and (across * per_inch, down * per_inch),
        "icc": by_code.get(_ICC) or None,
        "xmp": by_code.get(_XMP, b"").rstrip(b"\0") or None,
        "exif": exif.exif_of(movable(tag for tag in tags if tag.code in _IN_EXIF)),
        "caption": _caption(tags),
        "is_dated": b"AcquisitionDate>" in b"".join(t.data for t in tags if t.code == DESCRIPTION),
    }


def _fraction(code: int, value: float) -> Tag:
    ratio = Fraction(value).limit_denominator(max(1, int((2**32 - 1) / max(value, 1))))
    return Tag.of(code, RATIONAL, ratio.numerator, ratio.denominator)


def _resolution_tags(picture: Picture) -> Iterator[tuple[Item | None, Tag]]:
    sizes = picture.spacing
    item, unit, values = None, _NO_UNIT, (1.0, 1.0)
    if (dpi := picture.resolution()) and max(dpi) < 2**32 - 1:
        item, unit, values = contents.RESOLUTION, _INCH, dpi
    elif {"X", "Y"} <= set(sizes):
        item, values = contents.ASPECT, (sizes["Y"] / sizes["X"], 1.0)
    yield item, Tag.of(_RESOLUTION_UNIT, SHORT, unit)
    yield item, _fraction(_X_RESOLUTION, values[0])
    yield item, _fraction(_Y_RESOLUTION, values[1])


def new_tags(picture: Picture, samples: int) -> tuple[list[Tag], list[Tag], list[Item | str]]:
    """For a picture from another format: each page's tags, the first's, and what they keep."""
    colours = 3 if picture.colour == "rgb" and samples >= 3 else 4 if picture.is_ink else 1
    photometric = {1: int(not picture.is_inverted), 3: 2, 4: 5}[colours]
    tags = [(None, Tag.of(PHOTOMETRIC, SHORT, photometric)), *_resolution_tags(picture)]
    if samples > colours:
        kinds = [0] * (samples - colours)
        if picture.alpha is not None or (picture.colours or samples) < samples:
            spare = 0 if picture.spare is None else picture.spare.shape[-1]
            kinds[-1 - spare] = 2  # alpha by which the colours are not multiplied
        tags.append((None, Tag.of(EXTRA_SAMPLES, SHORT, *kinds)))
    if picture.nodata is not None:
        tags.append((contents.NODATA, Tag.of_text(NODATA, repr(picture.nodata).removesuffix(".0"))))
    once: list[tuple[Item | None, Tag]] = []
    if picture.icc:
        once.append((contents.ICC, Tag(_ICC, UNDEFINED, picture.icc)))
    if picture.xmp:
        once.append((contents.XMP, Tag(_XMP, BYTE, picture.xmp)))
    if picture.caption:
        once.append((contents.CAPTION, Tag.of_text(DESCRIPTION, picture.caption)))
    given, has_thumbnail = exif.exif_tags(picture.exif)
    taken = STORAGE | _LAYOUT | {COLOUR_MAP, *_RESOLUTION} | {t.code for _, t in tags + once}
    once += [(contents.EXIF, tag) for tag in movable(given) if tag.code not in taken]
    lost = [*map(named, immovable(given)), *[_EXIF_THUMBNAIL] * has_thumbnail]
    if picture.caption and any(tag.code == DESCRIPTION and tag.data.strip(b"\0 ") for tag in given):
        lost.append(contents.metadata("EXIF description"))
    kept: list[Item | str] = [item for item, _ in tags + once if item]
    kept += [contents.EXIF] * bool(given) + list(contents.losses(lost, ()))
    return [tag for _, tag in tags], [tag for _, tag in once], kept
