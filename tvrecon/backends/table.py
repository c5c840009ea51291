"""Which back end can run which task, and why not otherwise.

To add one, write its `Iteration` and give it a row in `BACKENDS`. Each is imported when it starts,
since its library is slow to load and of no use to the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from tvrecon._util.arrays import Array, is_tensor, to_numpy, to_tensor
from tvrecon._util.checks import require_choice
from tvrecon.backends.settings import Settings
from tvrecon.errors import UnsupportedError
from tvrecon.tv.data_terms import GAUSSIAN, DataTerm
from tvrecon.tv.regularisers import HUBER, TV, Regulariser
from tvrecon.tv.task import Linearisation, Task, TVModel

Start = tuple[Array, Array] | None


class Iteration(Protocol):
    """A back end at work on a task: the primal iterate ``v`` and the dual ``w``."""

    task: Task
    v: Array
    w: Array

    def advance(self, samples: np.ndarray, steps: np.ndarray) -> None:
        """Take one iteration for each row of ``steps`` on these samples."""

    def gap_sums(self, samples: np.ndarray) -> np.ndarray:
        """For each sample: the gap, and the squared distance from v to ``clip(b - A*w)``."""

    def continued(self, task: Task, start: tuple[Array, Array]) -> Iteration:
        """The same back end on another task, from the given v and w."""


@dataclass(frozen=True)
class Backend:
    """A row of the table. None in place of a tuple means "any"."""

    name: str  # as ``backend=`` and the report spell it
    start: Callable[[Task, Settings, Start, Linearisation | None], Iteration] | None
    """None leaves the task to `tvrecon.inverse`, as a reconstruction with no operator."""
    convert: Callable[[Array], Array] = to_tensor
    regularisers: tuple[Regulariser, ...] | None = (TV, HUBER)
    data_terms: tuple[DataTerm, ...] | None = (GAUSSIAN,)
    devices: tuple[str, ...] | None = None
    takes_solver: bool = False
    auto_channels: float = math.inf  # "auto" takes it for up to this many joint channels.

    def obstacle(self, model: TVModel, settings: Settings, device: str) -> str | None:
        """Why it cannot run this, to follow its name in a sentence."""
        for given, known, what in (
            (model.regulariser, self.regularisers, "the regularizer"),
            (model.data_term, self.data_terms, "the noise"),
        ):
            if known is not None and given not in known:
                return f"covers {what} {' or '.join(repr(each.name) for each in known)}"
        if self.devices is not None and device not in self.devices:
            return f"cannot run on {device}"
        if settings.solver is not None and not self.takes_solver:
            return "runs only the default solver"
        return None


def _fused(task: Task, settings: Settings, start: Start, linear: Linearisation | None) -> Iteration:
    from tvrecon.backends.cpu.fused import FusedIteration

    return FusedIteration(task, settings.threads or 1, start, linear)


def _torch(task: Task, settings: Settings, start: Start, linear: Linearisation | None) -> Iteration:
    from tvrecon.backends.tensor import TensorIteration

    return TensorIteration(task, start, linear, compiled=settings.backend == "compiled")


def _named(task: Task, settings: Settings, start: Start, _: Linearisation | None) -> Iteration:
    from tvrecon.backends.solver import SolverIteration

    return SolverIteration(task, settings.solver, start)


# The kernels unroll joint channels, so compiling takes longer with each.
FUSED = Backend("fused", _fused, to_numpy, devices=("cpu",), auto_channels=64)
BACKENDS = (  # in the order of preference
    FUSED,
    Backend("torch", _torch),
    Backend("compiled", _torch, auto_channels=0),
    Backend("torch", _named, takes_solver=True),
    Backend("torch", None, regularisers=None, data_terms=None, takes_solver=True),
)
NAMES = ("auto", *dict.fromkeys(row.name for row in BACKENDS))


def choose(model: TVModel, settings: Settings, device: str = "cpu", channels: int = 1) -> Backend:
    """The first back end that is wanted and able."""
    require_choice("backend", settings.backend, NAMES)
    obstacle = None
    for row in BACKENDS:
        is_automatic = settings.backend == "auto" and channels <= row.auto_channels
        if is_automatic or settings.backend == row.name:
            obstacle = row.obstacle(model, settings, device)
            if obstacle is None:
                return row
    raise UnsupportedError(f"backend={settings.backend!r} {obstacle}. Use backend='auto'.")


def backend_for(task: Task, settings: Settings) -> Backend:
    device = task.data.device.type if is_tensor(task.data) else "cpu"
    return choose(task.model, settings, device, task.data.shape[1])


def start_iteration(
    task: Task, settings: Settings, start: Start = None, linearisation: Linearisation | None = None
) -> Iteration:
    """The chosen back end on the task, which is converted to the arrays that it takes."""
    backend = backend_for(task, settings)
    assert backend.start is not None
    convert = backend.convert
    return backend.start(
        task.converted(convert),
        replace(settings, threads=settings.threads_for(task.data)),
        start and (convert(start[0]), convert(start[1])),
        linearisation and linearisation.converted(convert),
    )
