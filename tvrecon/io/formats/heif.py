"""What AVIF and HEIC have in common: a list of items, and their properties."""

from __future__ import annotations

import io
from dataclasses import dataclass

from tvrecon.io import contents
from tvrecon.io.contents import Item
from tvrecon.io.exif import PREFIX
from tvrecon.io.formats.boxes import Box, boxes
from tvrecon.io.picture import damaged

COLOUR_SPACE = contents.metadata("HDR or wide-gamut colour space")

_USUAL_BOXES = {b"ftyp", b"meta", b"mdat", b"free", b"skip"}
_USUAL_ITEMS = {b"av01", b"hvc1", b"grid", b"Exif", b"mime"}
_USUAL_PROPERTIES = {b"av1C", b"hvcC", b"ispe", b"pixi", b"colr", b"irot", b"imir", b"free"}
_ALPHA = b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha", b"urn:mpeg:hevc:2015:auxid:1"
_SRGB_PRIMARIES, _SRGB_TRANSFERS = (1, 2), (2, 13)  # 2 is "not specified".


def box_item(name: bytes) -> Item:
    return Item("HEIF boxes", name.decode("latin-1").strip())


@dataclass(frozen=True)
class Description:
    properties: list[Box]
    seen: frozenset[Item]
    colour_codes: tuple[int, ...] | None  # the primaries, transfer curve and matrix
    exif: bytes | None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its largest picture, were that RGBA."""
        sizes = [body for name, body in self.properties if name == b"ispe"]
        return *max((int.from_bytes(size[8:12]), int.from_bytes(size[4:8])) for size in sizes), 4


def describe(data: bytes) -> Description:
    outer = dict(boxes(data))
    if b"meta" not in outer:
        raise damaged("it has no list of its pictures")
    meta = dict(boxes(outer[b"meta"][4:]))  # Some boxes start with four bytes of version.
    properties = list(boxes(dict(boxes(meta[b"iprp"]))[b"ipco"]))
    listing = meta[b"iinf"]
    entries = boxes(listing[6 if listing[0] == 0 else 8 :])
    kinds = {
        body[8:12] if body[0] == 2 else body[10:14]: body[4 : 6 if body[0] == 2 else 8]
        for _, body in entries
    }  # Each with the number of its last item.
    names = (set(outer) - _USUAL_BOXES) | (set(kinds) - _USUAL_ITEMS)
    seen, codes = set(map(box_item, names)), None
    if b"thmb" in dict(boxes(meta.get(b"iref", b"")[4:])):
        seen.add(contents.PREVIEWS)
    for name, body in properties:
        if name == b"auxC" and not body[4:].startswith(_ALPHA):
            seen.add(Item("contents", "depth map or gain map"))
        elif name == b"colr" and body.startswith(b"nclx") and codes is None:
            codes = tuple(int.from_bytes(body[k : k + 2]) for k in (4, 6, 8))
        elif name not in _USUAL_PROPERTIES and name != b"auxC":
            seen.add(box_item(name))
    if codes and (codes[0] not in _SRGB_PRIMARIES or codes[1] not in _SRGB_TRANSFERS):
        seen.add(COLOUR_SPACE)
    block = _item_data(data, meta, int.from_bytes(kinds[b"Exif"])) if b"Exif" in kinds else b""
    exif = block[4 + int.from_bytes(block[:4]) :]  # It starts with the length of a prefix.
    return Description(properties, frozenset(seen), codes, PREFIX + exif if exif else None)


def _item_data(data: bytes, meta: dict[bytes, bytes], wanted: int) -> bytes:
    """Through the table of where the items lie, whose fields have the widths that it states."""
    table = io.BytesIO(meta[b"iloc"])

    def number(width: int) -> int:
        return int.from_bytes(table.read(width))

    version, widths = number(4) >> 24, number(2)
    offset, length, base, index = (widths >> shift & 15 for shift in (12, 8, 4, 0))
    for _ in range(min(number(4 if version == 2 else 2), len(meta[b"iloc"]))):
        item, is_inside = number(4 if version == 2 else 2), number(2 if version else 0) & 15
        _, start, count = number(2), number(base), number(2)
        extents = [
            (number(index * bool(version)), number(offset), number(length)) for _ in range(count)
        ]
        if item == wanted:
            source = meta.get(b"idat", b"") if is_inside else data
            return b"".join(source[start + at : start + at + size] for _, at, size in extents)
    return b""
