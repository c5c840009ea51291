"""Finding the images in a folder."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from tvrecon.io.formats import format_named, why_unsupported


def is_image_name(name: str) -> bool:
    """Whether a name says "image", supported or not."""
    return bool(format_named(Path(name).suffix) or why_unsupported(name))


def visible_entries(folder: Path) -> list[Path]:
    """Sorted, and without hidden ones such as ``.DS_Store`` and ``._a.png``."""
    with os.scandir(folder) as entries:
        return [
            folder / name for name in sorted(e.name for e in entries) if not name.startswith(".")
        ]


def readable_images(folder: Path, *, recursive: bool = False) -> Iterator[Path]:
    for path in visible_entries(folder):
        if path.is_dir():
            if recursive and not path.is_symlink():
                yield from readable_images(path, recursive=True)
        elif format_named(path.suffix):
            yield path
