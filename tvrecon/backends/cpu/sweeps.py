"""The Numba loops around the slab formulas.

Several iterations run down the image together as a wavefront, each one slab behind the last,
so an image passes through the cache once per sweep and not once per iteration. Threads run
consecutive sweeps, each following the one before. Every pixel thus sees the same operations
in the same order, for any depth of sweep and any number of threads.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic

from tvrecon.backends.cpu.compiler import compiled, variant_named
from tvrecon.backends.cpu.gap import SlabGap
from tvrecon.backends.cpu.machine import (
    FLUSH_DENORMALS,
    observe,
    publish,
    swap_denormal_mode,
    take_ticket,
    yield_core,
)
from tvrecon.backends.cpu.simd import Value
from tvrecon.backends.cpu.update import emit_update
from tvrecon.backends.cpu.variant import SHAPE_ENTRY, Slab, Variant

COUNTER_BYTES = 128  # Counters that different threads write do not share a cache line.
_INT, _REAL = types.int64, types.float64
_INTS = _INT[::1]


@intrinsic(prefer_literal=True)
def _update(
    _context: Any, key: Any, _table: Any, _sample: Any, _slab: Any, _buffer: Any, _steps: Any
) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        table, sample, index, buffer = (Value(builder, raw) for raw in arguments[1:5])
        steps = [Value(builder, builder.extract_value(arguments[5], k)) for k in range(4)]
        emit_update(Slab(variant_named(key.literal_value), table, sample, index), steps, buffer)

    return types.void(key, _INT, _INT, _INT, _INT, types.UniTuple(_REAL, 4)), emit


@intrinsic(prefer_literal=True)
def _gap(
    _context: Any, key: Any, _table: Any, _sample: Any, _slab: Any, _out: Any, _shrink: Any
) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        table, sample, index, out, shrink = (Value(builder, raw) for raw in arguments[1:])
        SlabGap(Slab(variant_named(key.literal_value), table, sample, index), shrink, out).emit()

    return types.void(key, _INT, _INT, _INT, _INT, _REAL), emit


def _build_advance(key: str) -> Callable[..., None]:
    def advance(
        table: Any,
        samples: Any,
        steps: Any,
        sweeps: int,
        sweeps_per_job: int,
        counters: int,
        buffers: int,
        buffer_bytes: int,
    ) -> None:
        """Run jobs until none is left. A job is some consecutive sweeps over one sample.

        Counter 0 hands out the jobs in order, so the job that is waited for is always running.
        Counter ``job + 1`` says how many slabs that job has finished with.
        """
        mode = swap_denormal_mode(FLUSH_DENORMALS)
        address, slabs = types.int64(table.ctypes.data), table[SHAPE_ENTRY]
        jobs_per_sample = sweeps // sweeps_per_job
        while True:
            job = take_ticket(counters)
            if job >= len(samples) * jobs_per_sample:
                break
            sample, part = samples[job // jobs_per_sample], job % jobs_per_sample
            leader = counters + job * COUNTER_BYTES
            released = 0 if part else slabs + 1
            for sweep in range(part * sweeps_per_job, (part + 1) * sweeps_per_job):
                first = sweep * len(steps) // sweeps
                depth = (sweep + 1) * len(steps) // sweeps - first
                for front in range(slabs + depth):
                    while released <= front + 1 and released <= slabs:
                        released = observe(leader)
                        if released <= front + 1:
                            yield_core()
                    for level in range(depth):
                        if 0 <= front - level <= slabs:
                            k, buffer = first + level, buffers + level * buffer_bytes
                            step = steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3]
                            _update(key, address, sample, front - level, buffer, step)
                    if jobs_per_sample > 1:
                        publish(leader + COUNTER_BYTES, front - depth + 2)
        swap_denormal_mode(mode)

    return advance


def _build_measure(key: str) -> Callable[..., None]:
    def measure(
        table: Any, samples: Any, first: int, shrink: Any, per_job: int, counter: int, sums: Any
    ) -> None:
        """Fill ``sums[sample, slab - first]``; each job takes ``per_job`` of those entries."""
        address, out = types.int64(table.ctypes.data), types.int64(sums.ctypes.data)
        slabs = sums.shape[1]
        while True:
            entry = take_ticket(counter) * per_job
            for k in range(entry, entry + per_job):
                if k >= len(samples) * slabs:
                    return
                row, slab = k // slabs, first + k % slabs
                _gap(key, address, samples[row], slab, out + 24 * k, shrink[row])

    return measure


def advance_kernel(variant: Variant) -> Callable[..., None]:
    steps = types.Array(_REAL, 2, "C", readonly=True)
    return compiled(_build_advance, variant, (_INTS, _INTS, steps, _INT, _INT, _INT, _INT, _INT))


def measure_kernel(variant: Variant) -> Callable[..., None]:
    arguments = _INTS, _INTS, _INT, _REAL[::1], _INT, _INT, _REAL[:, :, ::1]
    return compiled(_build_measure, variant, arguments)
