"""The error bound that the duality gap proves, and the loop that iterates until it holds."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from tvrecon.arrays import Array, astype, dtype_name, like
from tvrecon.model import DenoisingTask
from tvrecon.schedule import denoising_steps

FIRST_CHECK = 20
_CHECKS_PER_DOUBLING = 8  # Checks lie on a grid, so that a batch's samples share them.
_STALL = 0.85  # The bound falls at least as 1 / k, unless rounding holds it up.
_STALL_AFTER = 200


class Iteration(Protocol):
    """A back end at work on a task."""

    task: DenoisingTask
    v: Array
    w: Array

    def advance(self, samples: np.ndarray, steps: np.ndarray) -> None:
        """Take one iteration for each row of ``steps`` on these samples."""

    def gap_sums(self, samples: np.ndarray) -> np.ndarray:
        """For each sample: the gap, and the squared distance from v to ``clip(b - A*w)``."""

    def continued(self, task: DenoisingTask, start: tuple[Array, Array]) -> Iteration:
        """The same back end on another task, from the given v and w."""


def error_bound(gap: Array, distance: Array) -> Array:
    """A bound on the RMS distance from x to the minimiser, from means per pixel.

    Let u be the primal point that the dual implies, and ``distance`` be ``|x - u|^2``. Strong
    convexity, used on the primal and on the dual, gives ``|x - x*|^2 + |u - x*|^2 <= 2 gap``.
    So x* lies in a ball around the midpoint of x and u, and this is the way from x to its far
    side. It is never more than the usual ``sqrt(2 gap)``.
    """
    return np.sqrt(distance) / 2 + np.sqrt(np.maximum(gap - distance / 4, 0))


def predict_check(iteration: int, bound: Array, tol: Array) -> Array:
    """The iteration at which a bound is likely to have fallen to ``tol``."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        growth = np.clip(np.nan_to_num((bound / tol) ** (1 / 1.6), nan=4), 1.04, 4)
    grid = np.ceil(np.log2(max(iteration, 1) * growth) * _CHECKS_PER_DOUBLING)
    return np.ceil(2 ** (grid / _CHECKS_PER_DOUBLING) / 2).astype(np.int64) * 2


def rounding_floor(dtype: str, norm: float, weight: Array, magnitude: Array) -> Array:
    """Roughly where the bound levels off with iterates of this precision."""
    return np.sqrt(float(np.finfo(dtype).eps) * weight * norm * magnitude) / 6


def rounding_allowance(dtype: str, norm: float, weight: Array, magnitude: Array) -> Array:
    """How far rounding the weight, bounds and data to this precision can move the minimiser."""
    return float(np.finfo(dtype).eps) / 2 * (norm * weight + magnitude)


def held_by_rounding(
    dtype: str,
    iteration: int,
    bound: Array,
    earlier_iteration: Array,
    earlier_bound: Array,
    tol: Array,
    floor: Array,
) -> Array:
    """Whether more iterations in this precision are of no use."""
    has_doubled = iteration >= np.maximum(2 * earlier_iteration, _STALL_AFTER)
    stalled = has_doubled & (bound > _STALL * earlier_bound)
    if dtype == "float64":
        return stalled & (bound < 10 * floor)
    return stalled | ((tol < floor) & (bound < 4 * floor))


def iterate_until_proved(
    iteration: Iteration,
    samples: np.ndarray,
    tol: np.ndarray,
    scales: np.ndarray,
    limit: int,
    first: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Iterate each of the samples until its own bound is at most its ``tol``.

    ``scales`` holds each sample's largest weight and largest absolute value, and ``first`` is
    the number of iterations behind the present iterates. A sample that float32 holds back goes
    on in float64. Returns the iteration counts and bounds; like ``tol``, they cover the task.
    """
    task = iteration.task
    dtype = dtype_name(task.data)
    precision = dtype, task.norm, scales[:, 0], scales[:, 1]
    floor, allowance = rounding_floor(*precision), rounding_allowance(*precision)
    entries = math.prod(task.data.shape[1:])
    counts, bounds = np.zeros(len(tol), np.int64), np.zeros(len(tol))
    next_check = np.where(tol > 0, first + max(FIRST_CHECK, first // 8), limit)
    earlier_count, earlier_bound = np.zeros(len(tol)), np.full(len(tol), np.inf)
    k = first
    while len(samples):
        stop = min(int(next_check[samples].min()), limit)
        is_due = (next_check[samples] <= stop) | (stop == limit)
        # One sample's check must not change another's iterates.
        for some, land in (samples[is_due], True), (samples[~is_due], False):
            if len(some):
                iteration.advance(some, denoising_steps(task.norm, k, stop, land=land))
        k, due = stop, samples[is_due]
        counts[due] = k
        bounds[due] = error_bound(*iteration.gap_sums(due).T / entries) + allowance[due]
        going = due[(bounds[due] > tol[due]) & (k < limit)]
        next_check[due] = 0

        earlier = earlier_count[going], earlier_bound[going]
        held = held_by_rounding(dtype, k, bounds[going], *earlier, tol[going], floor[going])
        doubled = going[k >= 2 * earlier_count[going]]
        earlier_count[doubled], earlier_bound[doubled] = k, bounds[doubled]
        if held.any() and dtype == "float32":
            rest = going[held]
            counts[rest], bounds[rest] = _go_on_in_float64(iteration, rest, tol, scales, limit, k)
        going = going[~held]
        next_check[going] = predict_check(k, bounds[going], tol[going])
        samples = samples[next_check[samples] > 0]
    return counts, bounds


def _go_on_in_float64(
    iteration: Iteration,
    samples: np.ndarray,
    tol: np.ndarray,
    scales: np.ndarray,
    limit: int,
    k: int,
) -> tuple[np.ndarray, np.ndarray]:
    start = astype(iteration.v[samples], "float64"), astype(iteration.w[samples], "float64")
    precise = iteration.continued(iteration.task.select(samples).in_float64(), start)
    del start
    everything = np.arange(len(samples))
    figures = iterate_until_proved(precise, everything, tol[samples], scales[samples], limit, k)
    iteration.v[samples] = like(precise.v, iteration.v)
    iteration.w[samples] = like(precise.w, iteration.w)
    return figures
