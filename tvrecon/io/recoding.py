"""From a solver's values to the numbers that a file stores."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvrecon._util.arrays import full_scale
from tvrecon.io.picture import quantise


@dataclass(frozen=True)
class Recoding:
    """A number of the input becomes ``gain * number + offset``, of type ``dtype``.

    Integers are rounded, and clipped to their range or to ``white``. The input's ``nodata``
    becomes ``new_nodata``, and no other pixel does.
    """

    dtype: np.dtype
    gain: Any = 1
    offset: Any = 0
    white: int | None = None
    nodata: float | None = None
    new_nodata: float | None = None

    @property
    def keeps_numbers(self) -> bool:
        return bool(np.all(self.gain == 1) and np.all(self.offset == 0))

    def __call__(self, values: np.ndarray | None, original: np.ndarray) -> np.ndarray:
        """``values`` are in units of the original's full scale; None stands for the original."""
        if values is None and self.keeps_numbers and self._takes(original.dtype):
            return original.astype(self.dtype, copy=False)
        gain, offset = self.gain / full_scale(self.dtype), self.offset / full_scale(self.dtype)
        gaps = None if self.new_nodata is None else original == self.nodata
        if values is None:
            values = original.astype(np.float64)
        else:
            if gaps is not None and self.nodata is not None:  # unless they have been filled in
                gaps[gaps] = np.isclose(
                    values[gaps], self.nodata / full_scale(original.dtype), 1e-6
                )
            values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
            gain = gain * full_scale(original.dtype)
        if np.any(gain != 1) or np.any(offset != 0):
            with np.errstate(over="ignore"):  # A gap may hold the type's largest value.
                values = values * gain + offset
        if self.dtype.kind != "f" and original.dtype.kind == "f":
            values = np.nan_to_num(values.clip(-1e30, 1e30))
        stored = quantise(values, self.dtype)
        if self.white is not None:
            np.minimum(stored, self.white, out=stored)
        if gaps is not None and self.dtype.kind != "b":
            stored = self._with_gaps(stored, values, gaps)
        return stored

    def _takes(self, dtype: np.dtype) -> bool:
        return self.dtype.kind == "f" or np.can_cast(dtype, self.dtype)

    def _with_gaps(self, stored: np.ndarray, values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        assert self.new_nodata is not None
        mark = self.dtype.type(self.new_nodata)
        if self.dtype.kind != "f":  # A measured pixel that rounds to the mark takes the next level.
            hits, limits = (stored == mark) & ~gaps, np.iinfo(self.dtype)
            above = int(mark) + 1 if mark < (self.white or limits.max) else int(mark) - 1
            below = int(mark) - 1 if mark > limits.min else int(mark) + 1
            stored[hits] = np.where(values[hits] * full_scale(self.dtype) < mark, below, above)
        return np.where(gaps, mark, stored)
