"""What the tests of the formats share."""

import json
import shutil
import struct
import subprocess
import zlib
from pathlib import Path

import numpy as np
import pytest

from tests.support.commands import reported
from tests.support.data import blocks


def levels(shape, dtype="u1", white=None, seed=0):
    values = blocks(shape, seed=seed).clip(0, 1)
    is_float = np.dtype(dtype).kind == "f"
    return (values if is_float else values * (white or np.iinfo(dtype).max)).astype(dtype)


def notes_of(source, target, *flags, weight=0):
    """Do one file, and give all its notes as one text."""
    (entry,) = reported(
        "denoise", source, target, "--weight", weight, "--overwrite", *flags
    ).values()
    assert entry["status"] == "done"
    return " ".join(entry["notes"])


def refusal_of(source, target, *flags):
    (entry,) = reported("denoise", source, target, "--weight", 0, *flags, status=1).values()
    assert not Path(target).exists()
    return entry["message"]


def png_chunk(name, body):
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def add_chunks(path, *chunks):
    data = Path(path).read_bytes()
    Path(path).write_bytes(data[:33] + b"".join(chunks) + data[33:])


def exiftool(*arguments):
    """Each file's tags, as another program than those that tvrecon uses reads them."""
    if not shutil.which("exiftool"):
        pytest.skip("exiftool is not installed.")
    said = subprocess.run(["exiftool", "-json", "-n", *arguments], capture_output=True).stdout
    return json.loads(said)
