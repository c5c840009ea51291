"""Like tests.support.data, but without torch, which the window's process has no need of."""

import numpy as np

NOISE = 0.06


def cells(shape, dtype):
    """Flat cells of 6 pixels a side, plus noise, over most of the type's range."""
    rng = np.random.default_rng(0)
    levels = rng.uniform(0.25, 0.75, [size // 6 + 1 for size in shape])
    image = levels[np.ix_(*(np.arange(size) // 6 for size in shape))]
    image = (image + NOISE * rng.normal(size=shape)).clip(0, 1)
    return (image * (np.iinfo(dtype).max if np.dtype(dtype).kind in "ui" else 1)).astype(dtype)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))
