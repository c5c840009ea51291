"""Inputs that several tests use."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch

from tvrecon.datasets import load_image

ROOT = Path(__file__).parents[2]
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device.")


def outside_file(name):
    """A file that may not be redistributed."""
    path = ROOT / os.environ.get("TVRECON_DATA", "data") / name
    if not path.is_file():
        pytest.skip(f"{name} is not in the folder that TVRECON_DATA names (see data/README.md).")
    return path.resolve()


def real_data(name):
    """A measured picture, or a folder of them, that may not be redistributed."""
    path = ROOT / os.environ.get("TVRECON_REAL", "data/real") / name
    if not path.exists():
        pytest.skip(f"{name} is not in the folder that TVRECON_REAL names (see data/README.md).")
    return path.resolve()


def paper_image(name):
    return load_image(outside_file(f"{name}.tiff"))


def crop(name, side, color=False):
    image = load_image(name, color=color)
    top, left = (max(size - side, 0) // 2 for size in image.shape[:2])
    return image[top : top + side, left : left + side]


def noisy(image, sigma, seed=0):
    return image + sigma * np.random.default_rng(seed).standard_normal(image.shape)


def blocks(shape, sigma=0.1, seed=0):
    """Flat cells of 4 pixels a side, plus noise."""
    rng = np.random.default_rng(seed)
    cells = rng.random([size // 4 + 1 for size in shape])
    return cells[np.ix_(*(np.arange(size) // 4 for size in shape))] + sigma * rng.normal(size=shape)


def rms(first, second=0):
    return float(np.sqrt(np.mean(np.abs(np.asarray(first) - np.asarray(second)) ** 2)))


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))
