"""TIFF's directories of tags, of which EXIF is made too, copied without interpreting them.

Libraries decode the values and encode them again, which changes text that is not ASCII and loses
the tags that they do not know.
"""

from __future__ import annotations

import struct
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, LONG8 = 1, 2, 3, 4, 5, 7, 16
EXIF_DIRECTORY, GPS_DIRECTORY, _INTEROPERABILITY = 34665, 34853, 40965
_POINTERS = EXIF_DIRECTORY, GPS_DIRECTORY, _INTEROPERABILITY
_UNREADABLE = 0
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}
_SIZES |= {16: 8, 17: 8, 18: 8}
_FRACTIONS = 5, 10
_DIRECTORY_TYPES = 13, 18
# Tags that point to other places in their file, and so mean nothing in another: free space,
# GlobalParameters, Olympus SIS, MetaMorph, FluoView, Zeiss LSM, MakerNote, TVIPS and DNG's data.
_HOLD_OFFSETS = {288, 289, 400, 33471, 33560, 33628, 33629, 33630, 33631, 34361, 34412, 37500}
_HOLD_OFFSETS |= {37706, 50740}


@dataclass(frozen=True, slots=True)
class Tag:
    code: int
    type: int
    data: bytes = b""  # little-endian
    children: tuple[Tag, ...] | None = None  # of a pointer to another directory

    @classmethod
    def of(cls, code: int, type: int, *numbers: int) -> Tag:
        return cls(code, type, np.array(numbers, f"<u{_word_size(type)}").tobytes())

    @classmethod
    def of_text(cls, code: int, text: str) -> Tag:
        return cls(code, ASCII, text.encode() + b"\0")

    @property
    def can_move(self) -> bool:
        """Whether it means the same in another file."""
        is_pointer = self.type in _DIRECTORY_TYPES or self.code in _POINTERS
        is_plain = not is_pointer and self.type != _UNREADABLE and self.code not in _HOLD_OFFSETS
        return is_plain or self.children is not None


def movable(tags: Iterable[Tag]) -> list[Tag]:
    return [
        replace(tag, children=tuple(movable(tag.children))) if tag.children else tag
        for tag in tags
        if tag.can_move
    ]


def immovable(tags: Iterable[Tag]) -> Iterator[Tag]:
    for tag in tags:
        yield from immovable(tag.children or ()) if tag.can_move else [tag]


def _word_size(type: int) -> int:
    return 4 if type in _FRACTIONS else _SIZES[type]


@dataclass(frozen=True)
class Dialect:
    """A file's byte order, and whether it is a BigTIFF."""

    order: str = "<"
    is_big: bool = False

    @property
    def _count(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.is_big else "H"))

    @property
    def _entry(self) -> struct.Struct:
        return struct.Struct(self.order + ("HHQ8s" if self.is_big else "HHI4s"))

    @property
    def offset(self) -> struct.Struct:
        """The header's pointer to the first directory lies at this many bytes, too."""
        return struct.Struct(self.order + ("Q" if self.is_big else "I"))

    def _swapped(self, type: int, data: bytes) -> bytes:
        if self.order == "<" or _word_size(type) == 1:
            return data
        return np.frombuffer(data, f"u{_word_size(type)}").byteswap().tobytes()

    def first(self, file: BinaryIO) -> int:
        file.seek(self.offset.size)
        return self.offset.unpack(file.read(self.offset.size))[0]

    def read(
        self, file: BinaryIO, start: int, skip: Container[int] = (), depth: int = 0
    ) -> tuple[list[Tag], int]:
        """The tags of the directory at ``start``, and where the next one is."""
        size = file.seek(0, 2)
        file.seek(min(start, size))
        (count,) = self._count.unpack(file.read(self._count.size))
        if count * self._entry.size > size - start:
            raise struct.error("a directory of tags ends beyond the file")
        entries = list(self._entry.iter_unpack(file.read(count * self._entry.size)))
        (following,) = self.offset.unpack(
            file.read(self.offset.size).ljust(self.offset.size, b"\0")
        )
        tags = []
        for code, type, values, field in entries:
            if code in skip:
                continue
            length, (place,) = values * _SIZES.get(type, 0), self.offset.unpack(field)
            if type not in _SIZES or (length > len(field) and place + length > size):
                tags.append(Tag(code, _UNREADABLE))
                continue
            if length > len(field):
                file.seek(place)
                field = file.read(length)
            tag = Tag(code, type, self._swapped(type, field[:length]))
            tags.append(self._followed(file, tag, depth) if code in _POINTERS else tag)
        return tags, following

    def _followed(self, file: BinaryIO, pointer: Tag, depth: int) -> Tag:
        start = int.from_bytes(pointer.data, "little")
        if depth > 1 or not start:  # EXIF's own pointer is as deep as they go.
            return pointer
        try:
            children, _ = self.read(file, start, depth=depth + 1)
        except struct.error:
            return pointer
        return Tag(pointer.code, LONG, children=tuple(children))

    def pack(self, tags: Iterable[Tag], start: int, *, is_last: bool = True) -> bytes:
        """A directory with its values, to lie at the even offset ``start``.

        Unless it is the last, it names what follows it as the next directory.
        """
        tags, width = sorted(tags, key=lambda tag: tag.code), self.offset.size
        heap_start = start + self._count.size + len(tags) * self._entry.size + width
        entries, heap = [], bytearray()
        for tag in tags:
            place = heap_start + len(heap)
            if tag.children is not None:
                type = LONG8 if self.is_big else LONG
                entries.append(self._entry.pack(tag.code, type, 1, self.offset.pack(place)))
                heap += self.pack(tag.children, place)
                continue
            field = self._swapped(tag.type, tag.data)
            if len(field) > width:
                heap += field + bytes(len(field) % 2)
                field = self.offset.pack(place)
            count = len(tag.data) // _SIZES[tag.type]
            entries.append(self._entry.pack(tag.code, tag.type, count, field))
        following = self.offset.pack(0 if is_last else heap_start + len(heap))
        return b"".join([self._count.pack(len(tags)), *entries, following, heap])
