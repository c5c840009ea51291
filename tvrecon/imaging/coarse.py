"""A start for large weights, from the solution at half the resolution.

An iteration carries information by one pixel, so wide flat regions are found far sooner on a
coarser grid. Only the start changes: the proof is that of the full problem.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from tvrecon.arrays import Array
from tvrecon.certificate import Iteration
from tvrecon.imaging.statistics import means
from tvrecon.model import DenoisingTask

FIRST_STEP = 12  # The schedule's earlier steps are so long that they would undo the start.
_SHORTEST_SIDE = 48
_LEAST_REACH = 2.0  # the weight over a typical difference between neighbours
_SAMPLED_LINES = 16


def _halved_axes(task: DenoisingTask) -> list[int]:
    """Counted from the end. An axis that is much coarser already stays as it is."""
    spacing, space = task.model.spacing, task.data.shape[2:]
    long = [axis for axis in range(-len(space), 0) if space[axis] >= _SHORTEST_SIDE]
    return [axis for axis in long if spacing[axis] < 2 * min(spacing[k] for k in long)]


def gains_from_it(task: DenoisingTask, weights: np.ndarray) -> np.ndarray:
    """For each sample, given its mean weight."""
    axes = _halved_axes(task)
    if not axes:
        return np.zeros(len(weights), bool)
    lines = task.data.swapaxes(axes[-1], -1)
    lines = lines[:, :, :: max(1, lines.shape[2] // _SAMPLED_LINES)]
    roughness = means(abs(lines[..., 1:] - lines[..., :-1])) * task.data.shape[1] ** 0.5
    return weights > _LEAST_REACH * roughness * task.model.spacing[axes[-1]]


def _along(axis: int, part: slice) -> tuple:
    return (..., part, *[slice(None)] * (-axis - 1))


def coarser(task: DenoisingTask) -> DenoisingTask:
    axes = _halved_axes(task)

    def block_means(array: Array) -> Array:
        for axis in axes if array.ndim > 1 else ():
            even, odd = (array[_along(axis, slice(first, None, 2))] for first in (0, 1))
            array, pairs = even * 1, _along(axis, slice(odd.shape[axis]))
            array[pairs] += odd
            array[pairs] /= 2
        return array

    steps = enumerate(task.model.spacing, -len(task.model.spacing))
    spacing = tuple(step * (2 if axis in axes else 1) for axis, step in steps)
    return replace(task.converted(block_means), model=replace(task.model, spacing=spacing))


def start_from(iteration: Iteration, sample: int, v: Array, w: Array) -> None:
    """Spread one sample's coarse iterates over the fine grid, keeping the dual's divergence."""
    axes, space = _halved_axes(iteration.task), range(-(v.ndim - 1), 0)
    for offsets in itertools.product(*((0, 1) if axis in axes else (0,) for axis in space)):
        cells = (
            ...,
            *(slice(k, None, 1 + (axis in axes)) for k, axis in zip(offsets, space, strict=True)),
        )
        fine_v, fine_w = iteration.v[sample][cells], iteration.w[sample][cells]
        covered = (..., *(slice(size) for size in fine_v.shape[1:]))
        fine_v[...], fine_w[...] = v[covered], w[covered]
        for axis in axes:
            if offsets[axis] == 0:  # This edge lies midway between two coarse ones.
                flux = fine_w[:, axis]
                flux[_along(axis, slice(1, None))] += w[covered][:, axis][_along(axis, slice(-1))]
                flux /= 2
    for axis in axes:
        iteration.w[sample][:, axis][_along(axis, slice(-1, None))] = 0
