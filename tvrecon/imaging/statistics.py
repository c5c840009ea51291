"""What has to be known about each sample before it is solved."""

from __future__ import annotations

import math

import numpy as np

from tvrecon.arrays import Array, astype, is_tensor, namespace, to_numpy
from tvrecon.model import HUBER_SHARE, DenoisingTask

_BLOCK = 2**18  # entries at a time: no temporary the size of the image


def extremes(values: Array) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's least and greatest entry. A NaN shows in both."""
    xp, rows = namespace(values), values.reshape(len(values), -1)
    return to_numpy(xp.amin(rows, 1)).astype(float), to_numpy(xp.amax(rows, 1)).astype(float)


def means(values: Array) -> np.ndarray:
    return to_numpy(values.reshape(len(values), -1).mean(1, dtype=namespace(values).float64))


def spreads(data: Array) -> Array:
    """Each sample's standard deviation, as the same kind of array."""
    rows = data.reshape(len(data), -1)
    if is_tensor(rows):
        return rows.std(1, correction=0)
    centre, squares = rows.mean(1, keepdims=True), np.zeros(len(rows))
    width = min(rows.shape[1], _BLOCK)
    for top in range(0, len(rows), _BLOCK // width):
        some = slice(top, top + _BLOCK // width)
        for left in range(0, rows.shape[1], width):
            block = rows[some, left : left + width] - centre[some]
            squares[some] += np.square(block, out=block).sum(1)
    return np.sqrt(squares / rows.shape[1])


def huber_deltas(data: Array, given: float | None) -> Array:
    """Each sample's threshold of the Huber function."""
    xp = namespace(data)
    if given is not None:
        return xp.full_like(data.reshape(len(data), -1)[:, 0], given)
    spread = spreads(data)
    return xp.where(spread > 0, HUBER_SHARE * spread, 1.0)


def flattening_weight(task: DenoisingTask, sample: int, enough: float) -> float:
    """A weight from which on the minimiser is constant; infinity once it exceeds ``enough``.

    Running sums, axis by axis, give a dual whose divergence is the image less its mean. Any
    weight that admits this dual proves the mean exact, where iterating would only creep to it.
    """
    data = task.data[sample]
    xp, axes = namespace(data), data.ndim - 1
    # Undoing the opponent basis at most doubles the dual.
    stretch, squares = 2.0 if task.model.opponent else 1.0, 0.0
    for axis, step in enumerate(task.model.spacing, 1):
        later = tuple(range(axis + 1, axes + 1))
        profile = data.mean(later, dtype=xp.float64) if later else astype(data, "float64")
        sums = xp.cumsum(profile - profile.mean(axis)[..., None], axis)[..., :-1]
        if 0 not in sums.shape:
            squares += float((sums * sums).sum(0).max()) * (stretch * step) ** 2
        if math.sqrt(squares) > enough:
            return math.inf
    return math.sqrt(squares)
