"""Masks and PSFs, which are drawn on a photograph as its user sees it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tvrecon.batch.arrangement import Arrangement
from tvrecon.datasets.images import load_image
from tvrecon.io.conversion import as_displayed, as_stored
from tvrecon.io.formats import read_picture


def load_as_displayed(path: Path) -> np.ndarray:
    shades = load_image(path)
    return as_displayed(shades, read_picture(path).exif) if shades.ndim == 2 else shades


def turned_to_fit(array: np.ndarray, arrangement: Arrangement) -> np.ndarray:
    """As the picture's pixels are stored."""
    return as_stored(array, arrangement.exif) if array.ndim == 2 else array
