"""The table of file formats, and reading and writing through it."""

from __future__ import annotations

import pkgutil
import re
from dataclasses import dataclass
from pathlib import Path

from tvrecon.errors import InputError, TVReconError, UnsupportedError
from tvrecon.io.atomic import atomic_file
from tvrecon.io.picture import Admit, Picture, damaged


@dataclass(frozen=True)
class Format:
    """What a format is called and can hold. Its module is imported only when it is needed."""

    suffixes: tuple[str, ...]
    signature: bytes  # a regular expression
    reader: str
    writer: str
    dtypes: tuple[str, ...] = ()  # from shallow to deep; empty for any
    alpha: bool = True
    stacks: bool = False
    metadata: tuple[str, ...] = ("icc", "exif", "xmp", "dpi")
    longest_side: int = 2**31 - 1


FORMATS = {
    "png": Format(
        (".png",),
        rb"\x89PNG",
        "png:read",
        "png:write",
        ("bool", "uint8", "uint16"),
        longest_side=1_000_000,
    ),
    "jpeg": Format(
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        "photo:read_jpeg",
        "photo:write_jpeg",
        ("uint8",),
        alpha=False,
        longest_side=65500,
    ),
    "tiff": Format(
        (".tif", ".tiff", ".btf"), rb"II[*+]\0|MM\0[*+]", "tiff:read", "tiff:write", stacks=True
    ),
    "bmp": Format(
        (".bmp",), rb"BM", "photo:read_bmp", "photo:write_bmp", ("bool", "uint8"), metadata=("dpi",)
    ),
    "webp": Format(
        (".webp",),
        rb"RIFF....WEBP",
        "photo:read_webp",
        "photo:write_webp",
        ("uint8",),
        metadata=("icc", "exif", "xmp"),
        longest_side=16383,
    ),
    "pnm": Format(
        (".pnm", ".pgm", ".ppm"),
        rb"P[2356]\s",
        "raw:read_netpbm",
        "raw:write_netpbm",
        ("uint8", "uint16"),
        alpha=False,
        metadata=(),
    ),
    "npy": Format(
        (".npy",), rb"\x93NUMPY", "raw:read_npy", "raw:write_npy", stacks=True, metadata=()
    ),
}

_UNSUPPORTED = {
    "GIF is not supported. Export its frames as PNG.": ".gif .apng",
    "HEIC and AVIF are not supported. Export it as JPEG, PNG or TIFF.": ".heic .heif .hif .avif",
    "Camera raw files are not supported. Develop it to a 16-bit TIFF first.": (
        ".3fr .arw .cr2 .cr3 .crw .dng .erf .iiq .mrw .nef .nrw .orf .pef .raf .raw .rw2 .srw .x3f"
    ),
    "This format is not supported. Export it as TIFF or PNG.": (
        ".czi .dcm .dm3 .dm4 .exr .fit .fits .hdr .ico .j2k .jp2 .jxl .lif .lsm .mpo .mrc .nd2 "
        ".ndpi .nii .nii.gz .npz .nrrd .pam .pbm .pcx .pfm .psd .svs .tga .xcf"
    ),
}
_UNSUPPORTED_SIGNATURES = {rb"GIF8": ".gif", rb"....ftyp": ".heic"}


def format_named(name: str) -> str | None:
    """The format that a suffix such as ``.JPG``, or a word such as ``tif``, stands for."""
    suffix = "." + name.lower().removeprefix(".")
    return next((key for key, format in FORMATS.items() if suffix in format.suffixes), None)


def why_unsupported(name: str) -> str | None:
    """For the name of an image that cannot be read: the reason, and what to do."""
    known = _UNSUPPORTED.items()
    return next((why for why, ends in known if name.lower().endswith(tuple(ends.split()))), None)


def detect_format(path: Path) -> str:
    """By content: a PNG that is named .jpg is a PNG."""
    if why := why_unsupported(path.name):  # Most raw files look like TIFF inside.
        raise UnsupportedError(why)
    with path.open("rb") as file:
        start = file.read(16)
    for name, format in FORMATS.items():
        if re.match(format.signature, start, re.DOTALL):
            return name
    for signature, suffix in _UNSUPPORTED_SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            raise UnsupportedError(why_unsupported(suffix))
    if not start:
        raise InputError("The file is empty. Copy or export it again.")
    raise InputError(f"Its content is none of the formats {', '.join(FORMATS)}. Export it as one.")


def read_picture(path: Path, admit: Admit = lambda shape, dtype: None) -> Picture:
    reader = pkgutil.resolve_name(f"tvrecon.io.{FORMATS[detect_format(path)].reader}")
    try:
        return reader(path, admit)
    except (TVReconError, MemoryError):
        raise
    except Exception as error:  # Each decoder has its own ways of saying so.
        raise damaged(str(error).strip() or type(error).__name__) from error


def write_picture(path: Path, picture: Picture, format: str) -> None:
    writer = pkgutil.resolve_name(f"tvrecon.io.{FORMATS[format].writer}")
    with atomic_file(path) as file:
        writer(file, picture)
