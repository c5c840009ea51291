"""Simulated sensors, written from their physics and with none of tvrecon's code."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage


def photons(light, peak, read=0.0, seed=0):
    """Shot and read noise, in the units of ``light``. ``read`` is in electrons."""
    rng = np.random.default_rng(seed)
    return (rng.poisson(peak * light) + read * rng.standard_normal(light.shape)) / peak


def demosaiced(linear):
    """Bilinear, from the RGGB mosaic of (height, width, 3)."""
    y, x = np.indices(linear.shape[:2]) % 2
    sites = np.stack([(y + x) == 0, (y + x) == 1, (y + x) == 2], -1)
    square, cross = np.outer([1, 2, 1], [1, 2, 1]), np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]])
    planes = (linear * sites).transpose(2, 0, 1)
    kernels = square / 4, cross / 4, square / 4
    return np.stack([ndimage.convolve(p, k, mode="mirror") for p, k in zip(planes, kernels)], -1)


def as_jpeg(image, quality):
    file = io.BytesIO()
    Image.fromarray((image.clip(0, 1) * 255).round().astype("u1")).save(
        file, "JPEG", quality=quality
    )
    return np.asarray(Image.open(file)) / 255


def photograph(scene, peak=300, quality=None):
    """A colour camera's output and what it would be without noise."""
    light = scene**2.2
    noisy, clean = (
        demosaiced(a).clip(0, 1) ** (1 / 2.2) for a in (photons(light, peak, 1.5), light)
    )
    return (noisy if quality is None else as_jpeg(noisy, quality)), clean
