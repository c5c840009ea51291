"""Solves a denoising task to a proven accuracy, on whichever back end suits it."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tvrecon.arrays import Array, dtype_name, is_tensor, like, namespace, to_numpy, to_tensor
from tvrecon.certificate import Iteration, iterate_until_proved
from tvrecon.errors import ConvergenceWarning, InputError, UnsupportedError
from tvrecon.imaging import coarse
from tvrecon.imaging.arguments import BACKENDS, require_choice, require_count, require_number
from tvrecon.imaging.statistics import extremes, flattening_weight, means, spreads
from tvrecon.model import DenoisingTask, Linearisation
from tvrecon.resources import usable_cores

DEFAULT_ACCURACY = 0.01  # of the smaller of the weight and the standard deviation
ITERATION_LIMIT = 1_000_000
_NAMED_SOLVER_LIMIT = 100_000
MOST_FUSED_CHANNELS = 64  # Joint channels are unrolled, so compiling takes longer with each.
_LEAST_LIMIT_FOR_COARSE = 100
_COARSE_SAVING = 4  # about how many times more iterations a plain start takes
SAFE_EXPONENT = 24  # Squares of such values, times late steps, stay inside float32's range.


class NonFiniteDataError(InputError):
    """Raised without the position, which only the caller knows in the user's axes."""


@dataclass(frozen=True)
class Settings:
    """How a task is solved. ``group`` consecutive samples are the channels of one image."""

    tol: float | None = None
    max_iter: int | None = None
    solver: Any = None
    backend: str = "auto"
    threads: int | None = None
    group: int = 1

    def check(self) -> None:
        require_number("tol", self.tol)
        require_count("max_iter", self.max_iter, 0)
        require_count("threads", self.threads, 1)
        require_choice("backend", self.backend, BACKENDS)
        if self.tol == 0 and self.max_iter is None:
            raise InputError("tol=0 runs exactly max_iter iterations, so give max_iter too.")
        if self.solver is not None and self.backend not in ("auto", "torch"):
            raise UnsupportedError(
                f"backend={self.backend!r} runs only the default solver. Leave out one of the two."
            )

    def threads_for(self, data: Array) -> int:
        # A DataLoader's worker, for one, has told torch to keep to a single thread.
        most = namespace(data).get_num_threads() if is_tensor(data) else math.inf
        return self.threads or int(min(usable_cores(), most))

    def backend_for(self, data: Array) -> str:
        on_cpu = not is_tensor(data) or data.device.type == "cpu"
        if self.backend == "fused" and not on_cpu:
            raise UnsupportedError(
                f"The fused kernels cannot run on {data.device}. Use backend='auto'."
            )
        if self.backend != "auto":
            return self.backend
        fits = on_cpu and self.solver is None and data.shape[1] <= MOST_FUSED_CHANNELS
        return "fused" if fits else "torch"


class Solution(NamedTuple):
    """The primal and dual iterates, and one figure per sample."""

    x: Array
    dual: Array
    effort: Array  # the iterations that a plain start would have needed
    iterations: Array
    error_bound: Array
    converged: Array


def start_iteration(
    task: DenoisingTask,
    settings: Settings,
    start: tuple[Array, Array] | None = None,
    linearisation: Linearisation | None = None,
) -> Iteration:
    """A back end on the task, which is converted to the arrays that the back end takes."""
    backend = settings.backend_for(task.data)
    threads = settings.threads_for(task.data)
    convert = to_numpy if backend == "fused" else to_tensor
    task, linearisation = (
        task.converted(convert),
        linearisation and linearisation.converted(convert),
    )
    start = start and (convert(start[0]), convert(start[1]))
    # Imported here, since each back end's library is slow to load and of no use to the other.
    if backend == "fused":
        from tvrecon.kernels.fused import FusedIteration

        return FusedIteration(task, threads, start, linearisation)
    if settings.solver is not None:
        from tvrecon.imaging.solver_iteration import SolverIteration

        return SolverIteration(task, settings.solver, start)
    from tvrecon.imaging.tensor_iteration import TensorIteration

    return TensorIteration(task, start, linearisation, compiled=backend == "compiled")


def solve_task(task: DenoisingTask, settings: Settings) -> Solution:
    """Solve every sample as if it were alone, and warn about those that fall short."""
    (least, greatest), (lightest, heaviest) = extremes(task.data), extremes(task.weight)
    if not np.isfinite([least, greatest]).all():
        raise NonFiniteDataError("The input has NaN or infinite values, which cannot be denoised.")
    if not ((lightest >= 0) & np.isfinite(heaviest)).all():
        worst = lightest.min() if not lightest.min() >= 0 else heaviest.max()
        raise InputError(f"The weight must be finite and >= 0, but has the value {worst:g}.")
    weight = means(task.weight)
    weight = np.minimum(weight, weight.reshape(-1, settings.group).mean(1).repeat(settings.group))
    facts = _Facts(np.maximum(-least, greatest), least == greatest, lightest, heaviest, weight)
    exponents = np.frexp(facts.magnitude)[1]
    if np.abs(exponents).max() > SAFE_EXPONENT:
        solution = _solve_rescaled(task, settings, facts, exponents)
    else:
        solution = _solve(task, settings, facts)
    warn_if_short(*solution[3:], settings)
    return solution


class _Facts(NamedTuple):
    magnitude: np.ndarray
    constant: np.ndarray
    lightest: np.ndarray
    heaviest: np.ndarray
    weight: np.ndarray  # what the default tolerance is a fraction of


def _solve(
    task: DenoisingTask, settings: Settings, facts: _Facts, tol: np.ndarray | None = None
) -> Solution:
    spread = to_numpy(spreads(task.data)).astype(float)
    default = DEFAULT_ACCURACY * np.minimum(facts.weight, spread)
    if tol is None:
        tol = default if settings.tol is None else np.full(len(spread), settings.tol, float)
    iteration = start_iteration(task, settings)
    exact = (facts.heaviest == 0) | facts.constant
    if settings.tol == 0:
        exact[:] = False
    elif task.huber_delta is None:
        for sample in np.flatnonzero(~exact & (facts.lightest >= spread)).tolist():
            exact[sample] = _flatten_if_exact(iteration, sample, facts.lightest[sample])
    limit = ITERATION_LIMIT if settings.solver is None else _NAMED_SOLVER_LIMIT
    limit = limit if settings.max_iter is None else int(settings.max_iter)
    scales = np.stack([facts.heaviest, facts.magnitude], 1)
    warm = np.zeros_like(exact)
    if settings.tol != 0 and settings.solver is None and limit >= _LEAST_LIMIT_FOR_COARSE:
        warm = ~exact & coarse.gains_from_it(task, facts.weight)
    counts, bounds = iterate_until_proved(
        iteration, np.flatnonzero(~exact & ~warm), tol, scales, limit
    )
    if warm.any():
        samples = np.flatnonzero(warm)
        _start_from_coarse(iteration, samples, settings, facts, np.maximum(tol, default))
        more = iterate_until_proved(iteration, samples, tol, scales, limit, coarse.FIRST_STEP)
        counts, bounds = counts + more[0], bounds + more[1]
    x, dual = (like(array, task.data) for array in (iteration.v, iteration.w))
    effort = np.where(warm, _COARSE_SAVING * counts, counts)
    return Solution(x, dual, effort, counts, bounds, bounds <= tol)


def _start_from_coarse(
    iteration: Iteration, samples: np.ndarray, settings: Settings, facts: _Facts, tol: np.ndarray
) -> None:
    small = coarse.coarser(iteration.task.select(samples))
    solution = _solve(small, settings, _Facts(*(row[samples] for row in facts)), tol[samples])
    for sample, v, w in zip(samples.tolist(), solution.x, solution.dual, strict=True):
        coarse.start_from(iteration, sample, v, w)


def _flatten_if_exact(iteration: Iteration, sample: int, weight: float) -> bool:
    task = iteration.task
    if flattening_weight(task, sample, weight) > weight:
        return False
    channels = means(task.data[sample]).clip(task.model.low, task.model.high)
    iteration.v[sample] = like(channels.reshape(-1, *[1] * len(task.model.spacing)), task.data)
    return True


def _solve_rescaled(
    task: DenoisingTask, settings: Settings, facts: _Facts, exponents: np.ndarray
) -> Solution:
    """Bring each sample near 1 by a power of two, which is exact, so that no square overflows."""
    reach = np.finfo(dtype_name(task.data)).maxexp - 2
    parts = []
    for sample, exponent in enumerate(exponents.clip(-reach, reach)):
        one, factor = np.array([sample]), math.ldexp(1.0, -int(exponent))
        tol = settings.tol and settings.tol * factor
        scaled = _Facts(*(row[one] if row.dtype == bool else row[one] * factor for row in facts))
        part = _solve(task.select(one).scaled(factor), replace(settings, tol=tol), scaled)
        undone = {name: getattr(part, name) / factor for name in ("x", "dual", "error_bound")}
        parts.append(part._replace(**undone))
    return Solution(*(namespace(rows[0]).concatenate(rows) for rows in zip(*parts, strict=True)))


def warn_if_short(iterations: Array, bounds: Array, converged: Array, settings: Settings) -> None:
    if settings.tol == 0 or converged.all():
        return
    worst = np.where(converged, 0, bounds).argmax()
    cure = "Raise max_iter or tol." if settings.max_iter is not None else "Raise tol."
    warnings.warn(
        f"Stopped after {iterations[worst]} iterations with an error bound of "
        f"{bounds[worst]:.2e}, which is above the tolerance. {cure}",
        ConvergenceWarning,
        stacklevel=5,
    )
