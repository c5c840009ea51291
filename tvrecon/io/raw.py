"""The formats that hold little but an array: PGM and PPM, and NumPy's .npy."""

from __future__ import annotations

from pathlib import Path
from typing import BinaryIO

import netpbmfile
import numpy as np

from tvrecon.errors import UnsupportedError
from tvrecon.io.picture import Admit, Picture


def read_netpbm(path: Path, admit: Admit) -> Picture:
    with netpbmfile.NetpbmFile(path) as file:
        if file.frames > 1:
            raise UnsupportedError("It holds several pictures. Split them, or save a TIFF stack.")
        admit(file.shape, file.dtype)
        samples = file.asarray().astype(file.dtype.newbyteorder("="))
        return Picture.from_samples(samples, "pnm", native={"maxval": file.maxval})


def write_netpbm(file: BinaryIO, picture: Picture) -> None:
    maxval = picture.native.get("maxval") or int(np.iinfo(picture.pixels.dtype).max)
    kind: netpbmfile.netpbmfile.MagicNumber = "P6" if picture.pixels.ndim == 3 else "P5"
    netpbmfile.imwrite(file, np.minimum(picture.pixels, maxval), magicnumber=kind, maxval=maxval)


def guess_axes(shape: tuple[int, ...]) -> str:
    """For an array without names: colour if it ends in 3 or 4, and up to three axes of space."""
    if len(shape) >= 3 and (shape[-1] == 3 or (shape[-1] == 4 and min(shape[-3:-1]) > 4)):
        return guess_axes((1,) * (len(shape) - 1)) + "S"
    return "ZYX"[-len(shape) :].rjust(len(shape), "T")


def read_npy(path: Path, admit: Admit) -> Picture:
    refusal = UnsupportedError("It does not hold an array of real numbers. Save one that does.")
    try:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "Python objects" in str(error):
            raise refusal from None
        raise
    if mapped.dtype.kind not in "buif" or mapped.ndim == 0:
        raise refusal
    admit(mapped.shape, mapped.dtype)
    pixels, axes = np.array(mapped, mapped.dtype.newbyteorder("=")), guess_axes(mapped.shape)
    if not axes.endswith("S"):
        return Picture(pixels, axes, "npy")
    return Picture(
        pixels[..., :3], axes, "npy", pixels[..., 3:] if pixels.shape[-1] == 4 else None, "rgb"
    )


def write_npy(file: BinaryIO, picture: Picture) -> None:
    np.save(file, picture.samples(), allow_pickle=False)
