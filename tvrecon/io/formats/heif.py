"""What AVIF and HEIC have in common: a list of items, and their properties."""

from __future__ import annotations

from dataclasses import dataclass

from tvrecon.io import contents
from tvrecon.io.contents import Item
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


def describe(data: bytes) -> Description:
    outer = dict(boxes(data))
    if b"meta" not in outer:
        raise damaged("it has no list of its pictures")
    meta = dict(boxes(outer[b"meta"][4:]))  # Some boxes start with four bytes of version.
    properties = list(boxes(dict(boxes(meta[b"iprp"]))[b"ipco"]))
    listing = meta[b"iinf"]
    entries = boxes(listing[6 if listing[0] == 0 else 8 :])
    kinds = {body[8:12] if body[0] == 2 else body[10:14] for _, body in entries}
    names = (set(outer) - _USUAL_BOXES) | (kinds - _USUAL_ITEMS)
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
    return Description(properties, frozenset(seen), codes)
