"""When to stop: what is asked of each sample, the verdict on a bound, and the one loop."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import numpy as np

from tvrecon._util.arrays import Array, astype, dtype_name, like, to_float64
from tvrecon.backends.settings import Settings
from tvrecon.backends.table import Iteration, advance_together
from tvrecon.errors import ConvergenceWarning
from tvrecon.solvers.schedule import denoising_steps
from tvrecon.tv import certificate
from tvrecon.tv.statistics import Facts, means

DEFAULT_ACCURACY = 0.01  # of the smaller of the weight and the standard deviation
ITERATION_LIMIT = 1_000_000  # a guard only: rounding ends a hopeless solve long before
_NAMED_SOLVER_LIMIT = 100_000  # Their iterations take about a hundred times as long.
_FIRST_CHECK = 20  # iterations. A check costs about four, and few solves need fewer than this.
_DECAY = 1.6  # The bound was seen to fall as the iteration count to about minus this power.
_GROWTH = 1.04, 4  # the least and the most by which the count grows from one check to the next
_CHECKS_PER_DOUBLING = 8  # Checks lie on a grid, so that a batch's samples share them.
# Doubling the count at least halves the bound, unless rounding holds it up. Early on it is erratic.
_STALLED_RATIO, _STALLED_AFTER = 0.85, 200
_NEAR_FLOOR = {"float32": 4, "float64": 10}  # multiples of the estimated rounding floor


class Goal(NamedTuple):
    """What is asked of each sample. The last two say how much rounding matters to it."""

    limit: int
    tol: Array
    heaviest: Array  # the largest weight
    magnitude: Array  # the largest absolute value

    @classmethod
    def of(cls, facts: Facts, settings: Settings) -> Goal:
        default = DEFAULT_ACCURACY * np.minimum(facts.weight, facts.spread)
        tol = default if settings.tol is None else np.full_like(default, settings.tol)
        limit = ITERATION_LIMIT if settings.solver is None else _NAMED_SOLVER_LIMIT
        limit = limit if settings.max_iter is None else int(settings.max_iter)
        return cls(limit, tol, facts.heaviest, facts.magnitude)

    def select(self, samples: Array) -> Goal:
        return Goal(self.limit, *(row[samples] for row in self[1:]))


class Verdict(NamedTuple):
    bound: Array
    next_check: Array  # 0 where this precision has no more to do
    needs_float64: Array
    earlier: Array  # the count and the bound at half the iterations or fewer, to see a stall


def judge(goal: Goal, dtype: str, norm: float, count: int, gap: Array, earlier: Array) -> Verdict:
    """What follows after ``count`` iterations, from rows of `Iteration.gap_sums` per entry."""
    precision = dtype, norm, goal.heaviest, goal.magnitude
    bound = certificate.error_bound(*gap.T) + certificate.rounding_allowance(*precision)
    floor = certificate.rounding_floor(*precision)
    has_doubled, is_near = count >= 2 * earlier[:, 0], bound < _NEAR_FLOOR[dtype] * floor
    stalled = has_doubled & (count >= _STALLED_AFTER) & (bound > _STALLED_RATIO * earlier[:, 1])
    held = stalled & is_near if dtype == "float64" else stalled | (is_near & (goal.tol < floor))
    is_short = (bound > goal.tol) & (count < goal.limit)
    now = np.stack([np.full_like(bound, count), bound], 1)
    return Verdict(
        bound,
        np.where(is_short & ~held, _predicted_check(count, bound, goal.tol), 0),
        is_short & held & (dtype == "float32"),
        np.where(has_doubled[:, None], now, earlier),
    )


def _predicted_check(count: int, bound: Array, tol: Array) -> Array:
    """The even count at which the bound is likely to have fallen to ``tol``."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        growth = np.fmax(np.fmin((bound / tol) ** (1 / _DECAY), _GROWTH[1]), _GROWTH[0])
    grid = np.ceil(np.log2(max(count, 1) * growth) * _CHECKS_PER_DOUBLING)
    return np.ceil(2 ** (grid / _CHECKS_PER_DOUBLING) / 2).astype(np.int64) * 2


def iterate_until_proved(
    iteration: Iteration, samples: np.ndarray, goal: Goal, first: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Iterate each of the samples until its own bound is at most its tolerance.

    ``first`` is the number of iterations behind the present iterates. Returns the iteration counts
    and the bounds which, like the goal, have an entry for every sample of the task.
    """
    task, count = iteration.task, first
    dtype, entries, size = dtype_name(task.data), math.prod(task.data.shape[1:]), len(goal.tol)
    counts, bounds = np.zeros(size, np.int64), np.zeros(size)
    next_check = np.where(goal.tol > 0, first + max(_FIRST_CHECK, first // 8), goal.limit)
    earlier = np.tile([0, np.inf], (size, 1))
    while len(samples):
        stop = min(int(next_check[samples].min()), goal.limit)
        is_due = (next_check[samples] <= stop) | (stop == goal.limit)
        # One sample's check must not change another's iterates.
        groups = [
            (some, denoising_steps(task.norm, count, stop, land=land))
            for some, land in ((samples[is_due], True), (samples[~is_due], False))
        ]
        advance_together(iteration, groups)
        count, due = stop, samples[is_due]
        gap = iteration.gap_sums(due) / entries
        verdict = judge(goal.select(due), dtype, task.norm, count, gap, earlier[due])
        counts[due], bounds[due] = count, verdict.bound
        next_check[due], earlier[due] = verdict.next_check, verdict.earlier
        if len(held := due[verdict.needs_float64]):
            counts[held], bounds[held] = _go_on_in_float64(iteration, held, goal, count)
        samples = samples[next_check[samples] > 0]
    return counts, bounds


def _go_on_in_float64(
    iteration: Iteration, samples: np.ndarray, goal: Goal, count: int
) -> tuple[np.ndarray, np.ndarray]:
    start = to_float64(iteration.v[samples]), to_float64(iteration.w[samples])
    precise = iteration.continued(iteration.task.select(samples).converted(to_float64), start)
    del start
    # The result is rounded to float32 again, for which the tolerance has to leave room.
    goal, norm = goal.select(samples), precise.task.norm
    room = certificate.rounding_allowance("float32", norm, goal.heaviest, goal.magnitude)
    goal = goal._replace(tol=np.maximum(goal.tol - room, goal.tol / 4))
    counts, bounds = iterate_until_proved(precise, np.arange(len(samples)), goal, count)
    iteration.v[samples] = like(precise.v, iteration.v)
    iteration.w[samples] = like(precise.w, iteration.w)
    moved = np.sqrt(means((precise.v - astype(precise.v, "float32")) ** 2))
    return counts, bounds + moved + certificate.rounding_allowance(
        "float32", norm, goal.heaviest, 0
    )


def warn_if_short(iterations: Array, bounds: Array, converged: Array, settings: Settings) -> None:
    if settings.tol == 0 or converged.all():
        return
    worst = np.where(converged, 0, bounds).argmax()
    cure = "Raise max_iter or tol." if settings.max_iter is not None else "Raise tol."
    warnings.warn(
        f"Stopped after {iterations[worst]} iterations with an error bound of "
        f"{bounds[worst]:.2e}, which is above the tolerance. {cure}",
        ConvergenceWarning,
        stacklevel=6,
    )
