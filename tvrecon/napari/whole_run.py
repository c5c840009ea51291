"""Denoises a whole stack on a thread of its own, sample by sample."""

from __future__ import annotations

import math
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from tvrecon._util import interrupts
from tvrecon._util.resources import usable_memory
from tvrecon.napari.stack import Choice, Stack

_WORKING_COPIES = 8  # of a sample, beside the result, at the peak of a solve in memory


class WholeRun:
    """Starts at once. ``done`` of ``total`` samples are finished."""

    def __init__(self, stack: Stack, choice: Choice) -> None:
        self.stack, self.choice = stack, choice
        self._counts = tuple(stack.shape[axis] for axis in stack.others)
        self.done, self.total = 0, math.prod(self._counts)
        self.is_cancelled = False
        self._stopper = threading.Thread(target=self._interrupt)
        self._pool = ThreadPoolExecutor(1, thread_name_prefix="tvrecon-run")
        self._outcome = self._pool.submit(self._denoise)
        self._pool.shutdown(wait=False)

    @property
    def is_over(self) -> bool:
        return self._outcome.done() and not self._stopper.is_alive()

    def result(self) -> Any:
        """A NumPy array; or a Dask array that reads scratch files, if memory is too small."""
        return self._outcome.result()

    def cancel(self) -> None:
        """Returns at once. Like Ctrl-C, it also stops a preview that is being solved."""
        if not self.is_cancelled:
            self.is_cancelled = True
            self._stopper.start()

    def _interrupt(self) -> None:
        with suppress(CancelledError), interrupts.stop_threads_on_error(self._pool):
            raise CancelledError

    def _denoise(self) -> Any:
        data = self.stack.data
        float_bytes = math.prod(data.shape) * max(np.dtype(data.dtype).itemsize, 4)
        fits = float_bytes * (1 + _WORKING_COPIES / self.total) < usable_memory()
        return self._in_memory() if fits else self._on_disk()

    def _in_memory(self) -> np.ndarray:
        result = np.empty(0)
        for sample in np.ndindex(self._counts):
            part = self._denoise_sample(self.stack.read(sample))
            if not result.size:
                result = np.empty(self.stack.data.shape, part.dtype)
            result[self.stack.index(sample)] = part
        return result

    def _on_disk(self) -> Any:
        import dask.array as da

        stack = self.stack
        # Without a name, Dask would read all of the data to make one.
        data = (
            stack.data
            if isinstance(stack.data, da.Array)
            else da.from_array(stack.data, name=False)
        )
        parts = [self._denoise_sample(data[stack.index(each)]) for each in np.ndindex(self._counts)]
        result = da.stack(parts).reshape(*self._counts, *parts[0].shape)
        return da.moveaxis(result, range(len(self._counts)), stack.others)

    def _denoise_sample(self, pixels: Any) -> Any:
        if self.is_cancelled:
            raise CancelledError
        result, _ = self.stack.denoise(pixels, **self.choice._asdict())
        self.done += 1
        return result
