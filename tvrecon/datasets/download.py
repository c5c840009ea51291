"""The paper's two pictures, which may not be redistributed and so are found or fetched."""

from __future__ import annotations

import os
from pathlib import Path

from tvrecon.errors import InputError

BASE_URL = (
    "https://raw.githubusercontent.com/TomographicImaging/CIL-Data/"
    "5affe9b1c3bd20b28aee7756aa968d7c2a9eeff4/"
)
CHECKSUMS = {
    "boat": "6bc7319b1e3b44ce0b2a571ac39a28bac94437d812057d1afb2cf78ea3a9a35f",
    "peppers": "676c21edcc56b517ebd54764d6026d2befe7e15014ec3f0c9e6f2ce1d9ad74bf",
}


def paper_image_path(name: str) -> Path:
    """From ``TVRECON_DATA``, else ``data/``, else the user's cache, downloading it if need be."""
    import pooch

    filename = f"{name}.tiff"
    for folder in filter(None, (os.environ.get("TVRECON_DATA"), "data")):
        if (Path(folder) / filename).is_file():
            return Path(folder) / filename
    url, checksum = BASE_URL + filename, f"sha256:{CHECKSUMS[name]}"
    try:
        return Path(pooch.retrieve(url, checksum, filename, pooch.os_cache("tvrecon")))
    except (OSError, ValueError) as error:  # The errors of requests are OSErrors.
        cause = "its checksum is wrong" if "hash" in str(error) else type(error).__name__
        raise InputError(
            f"{filename} is not here and could not be downloaded ({cause}). Get it from {url} and "
            f"put it in {Path('data').resolve()}, or in a folder that TVRECON_DATA names."
        ) from None
