"""The nested boxes of which JPEG 2000, AVIF and HEIC files are made."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from tvrecon.io.picture import damaged

Box = tuple[bytes, bytes]  # the name and the body


def boxes(data: bytes) -> Iterator[Box]:
    start = 0
    while start + 8 <= len(data):
        size, name, body = int.from_bytes(data[start : start + 4]), data[start + 4 : start + 8], 8
        if size == 1:
            size, body = int.from_bytes(data[start + 8 : start + 16]), 16
        size = size or len(data) - start  # 0 stands for all the rest.
        if size < body or start + size > len(data):
            raise damaged(f"its box {name.decode('latin-1')!r} ends beyond the end of the file")
        yield name, data[start + body : start + size]
        start += size


def packed(parts: Iterable[Box]) -> bytes:
    return b"".join((8 + len(body)).to_bytes(4) + name + body for name, body in parts)
