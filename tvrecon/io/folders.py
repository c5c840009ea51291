"""Finding the images in a folder."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path

from tvrecon.io.formats import FORMATS, format_in_folder, suffix_of, why_unsupported


def is_image_name(name: str) -> bool:
    """Whether a name says "image", supported or not."""
    suffix = suffix_of(name).lower()
    is_known = any(suffix in known.suffixes for known in FORMATS.values() if known.name != "zarr")
    return is_known or bool(why_unsupported(name))


def natural_order(path: Path) -> tuple[list[str | int], str]:
    """A key by which slice2 comes before slice10."""
    parts = re.split(r"([0-9]+)", path.name.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], path.name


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
        elif format_in_folder(path):
            yield path
