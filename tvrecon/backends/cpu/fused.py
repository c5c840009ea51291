"""ABPD-PGS's leading pair on the fused kernels: owns the arrays and plans the sweeps."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from tvrecon._util import interrupts
from tvrecon._util.arrays import Array
from tvrecon._util.gradients import valid_differences
from tvrecon._util.resources import run_on_threads
from tvrecon.backends.cpu.sweeps import COUNTER_BYTES, advance_kernel, measure_kernel
from tvrecon.backends.cpu.update import BUFFER_PADDING
from tvrecon.backends.cpu.variant import Variant, describe
from tvrecon.tv.task import Linearisation, Task

_DUAL_MARGIN = 4.0  # roundings by which the dual is shrunk before it is used as a proof
_CACHE_LINE = 64
_PAGE = 4096
_WAVEFRONT_BYTES = 4 * 2**20  # What one thread's sweep keeps in its share of the last cache.
_DEPTHS = 4, 24  # iterations in a sweep: fewer wait for memory, more gain nothing
_UPDATES_PER_THREAD = 400_000  # Pixel updates that repay waking a thread.
_UPDATES_PER_CALL = 2**29  # Python, and so Ctrl-C, gets a turn between calls.
_GAP_COST = 4  # in iterations
_PIXELS_PER_GAP_JOB = 2**14  # enough to make taking a ticket cost nothing


def _aligned(elements: int, dtype: np.dtype, *, page_offset: int = 0) -> np.ndarray:
    """Zeros that start at a chosen place in a page, so that streams use different cache sets."""
    raw = np.zeros(elements * dtype.itemsize + _PAGE, np.uint8)
    skip = (page_offset - raw.ctypes.data) % _PAGE
    return raw[skip : skip + elements * dtype.itemsize].view(dtype)


def _whole_lines(elements: int, dtype: np.dtype) -> int:
    per_line = _CACHE_LINE // dtype.itemsize
    return -(-elements // per_line) * per_line


class FusedIteration:
    """The iterates ``v`` and ``w`` of a task, and the two things that can be done with them.

    With a `Linearisation` it iterates on the linearised problem, which has no gap.
    """

    def __init__(
        self,
        task: Task,
        threads: int,
        start: tuple[np.ndarray, np.ndarray] | None = None,
        linearisation: Linearisation | None = None,
    ) -> None:
        self.task, self.threads = task, threads
        data, model = task.data, task.model
        self._space = data.shape[2:]
        self._pixels = math.prod(self._space)
        self._variant = Variant(
            data.dtype.name,
            axes=len(self._space),
            channels=data.shape[1],
            isotropic=model.isotropic,
            opponent=model.opponent,
            bounded=model.bounded,
            weight_map=task.weight.ndim > 1 and linearisation is None,
            huber=task.threshold is not None and linearisation is None,
            linearised=linearisation is not None,
            masked=task.valid is not None,
        )
        self.v = _aligned(data.size, data.dtype, page_offset=1024).reshape(data.shape)
        self.w = self._allocate_dual()
        if start is not None:
            self.v[...], self.w[...] = start
        elif model.bounded and linearisation is None:
            np.clip(data, model.low, model.high, out=self.v)
        else:
            self.v[...] = data

        inputs = {"data": data, "weight": task.weight, "delta": task.threshold}
        inputs["edges"] = None if task.valid is None else valid_differences(task.valid)
        inputs |= vars(linearisation) if linearisation else {}
        self._arrays = {
            name: self._as_planes(np.require(array, data.dtype, ["C", "A"]))
            for name, array in inputs.items()
            if array is not None
        }
        constants = np.array([model.low, model.high, *(1 / step for step in model.spacing)])
        self._arrays["constants"] = np.broadcast_to(constants, (len(data), 1, len(constants)))
        self._arrays |= {"primal": self._as_planes(self.v), "dual": self._as_planes(self.w)}
        self._whole = [slice(0, size) for size in self._space]
        self._table = describe(self._arrays, self._space, self._whole)

    def _allocate_dual(self) -> np.ndarray:
        shape, dtype = self.task.dual_shape, self.v.dtype
        planes = math.prod(shape[:3])
        stride = self._pixels
        if stride * dtype.itemsize >= 4 * _PAGE:
            stride = _whole_lines(stride, dtype) + 5 * _CACHE_LINE // dtype.itemsize
        storage = _aligned(planes * stride, dtype, page_offset=2048).reshape(planes, stride)
        return storage[:, : self._pixels].reshape(shape)

    def _as_planes(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(len(array), -1, self._pixels if array.ndim > 1 else 1)

    def continued(self, task: Task, start: tuple[Array, Array]) -> FusedIteration:
        return FusedIteration(task, self.threads, start)

    def _threads_for(self, samples: int, iterations: int) -> int:
        updates = samples * self._variant.channels * self._pixels * iterations
        return max(1, min(self.threads, updates // _UPDATES_PER_THREAD))

    def advance(self, samples: np.ndarray, steps: np.ndarray) -> None:
        """Take one iteration for each row of ``steps`` on the given samples."""
        per_iteration = max(1, len(samples) * self._variant.channels * self._pixels)
        per_call = self.threads * max(_DEPTHS[1], _UPDATES_PER_CALL // per_iteration)
        for first in range(0, len(steps), per_call):
            interrupts.check()
            self._advance(samples, steps[first : first + per_call])

    def _advance(self, samples: np.ndarray, steps: np.ndarray) -> None:
        variant, dtype = self._variant, self.v.dtype
        threads = self._threads_for(len(samples), len(steps))
        slab = self._pixels // self._space[0]
        slab_bytes = slab * variant.channels * (variant.axes + 3) * dtype.itemsize
        depth = min(max(_WAVEFRONT_BYTES // slab_bytes, _DEPTHS[0]), _DEPTHS[1])
        # Threads share a sample only when whole samples would not keep them all busy.
        shared = len(samples) % threads != 0 and len(samples) < 8 * threads
        sweeps = math.ceil(len(steps) / depth)
        if shared:
            sweeps = min(math.ceil(sweeps / threads) * threads, len(steps))
        depth = math.ceil(len(steps) / sweeps)

        buffer = _whole_lines(variant.channels * (slab + BUFFER_PADDING), dtype)
        buffers = _aligned(threads * depth * buffer, dtype).reshape(threads, -1)
        counters = np.zeros((1 + shared * len(samples) * sweeps, COUNTER_BYTES // 8), np.int64)
        kernel = advance_kernel(variant)
        plan = self._table, samples, steps, sweeps, 1 if shared else sweeps, counters.ctypes.data
        run_on_threads(
            lambda thread: kernel(*plan, buffers[thread].ctypes.data, buffer * dtype.itemsize),
            threads,
        )

    def gap_sums(self, samples: np.ndarray) -> np.ndarray:
        """For each sample, the gap and the squared distance to the dual's primal point."""
        # The fast projection may leave the dual a few roundings outside its ball.
        margin = np.full(len(samples), _DUAL_MARGIN * float(np.finfo(self.v.dtype).eps))
        sums = self.measure(samples, 1 - margin)
        while (outside := sums[:, 2] > 0).any():
            margin[outside] = np.minimum(margin[outside] * 4, 1)
            sums[outside] = self.measure(samples[outside], 1 - margin[outside])
        return sums[:, :2]

    @property
    def sure_shrink(self) -> float:
        """A factor that is sure to bring the dual back into its ball after rounding.

        `gap_sums` tries a milder one first. Tiles cannot, since all must use the same.
        """
        components = len(self._variant.groups[0])
        return 1 - (_DUAL_MARGIN + 1 + components / 4) * float(np.finfo(self.v.dtype).eps)

    def measure(
        self, samples: np.ndarray, shrink: np.ndarray, window: Sequence[slice] | None = None
    ) -> np.ndarray:
        """For each sample, the three sums of `SlabGap` over a window, or over everything."""
        table = self._table if window is None else describe(self._arrays, self._space, window)
        slabs = (window or self._whole)[0]
        sums = np.empty((len(samples), slabs.stop - slabs.start, 3))
        per_job = max(1, _PIXELS_PER_GAP_JOB * self._space[0] // self._pixels)
        counter = np.zeros(1, np.int64)
        kernel = measure_kernel(self._variant)
        plan = table, samples, slabs.start, shrink, per_job, counter.ctypes.data, sums
        run_on_threads(lambda _: kernel(*plan), self._threads_for(len(samples), _GAP_COST))
        return sums.sum(axis=1)
