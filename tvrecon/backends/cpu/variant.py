"""Which kernel a task needs, and the table through which that kernel finds its arrays."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import astuple, dataclass

import numpy as np

from tvrecon._util.gradients import OPPONENT_BASIS
from tvrecon.backends.cpu.simd import INDEX, REALS, Pointer, Value, loop, total

# Each array is a stack of contiguous planes, one per sample and component.
ARRAYS = (
    "data",
    "primal",
    "dual",
    "weight",
    "delta",
    "normal",
    "compliance",
    "free",
    "edges",
    "constants",
)
_ENTRIES_PER_ARRAY = 3  # address, elements from sample to sample, elements from plane to plane
SHAPE_ENTRY = _ENTRIES_PER_ARRAY * len(ARRAYS)


@dataclass(frozen=True)
class Variant:
    """Everything that is fixed when a kernel is compiled."""

    dtype: str
    axes: int
    channels: int
    isotropic: bool
    opponent: bool
    bounded: bool
    weight_map: bool
    huber: bool
    linearised: bool
    masked: bool  # Some differences are left out: those at which "edges" is 0.

    @property
    def name(self) -> str:
        flags = "".join(str(int(flag)) for flag in astuple(self)[3:])
        return f"{self.dtype}_{self.axes}d_{self.channels}c_{flags}"

    @property
    def groups(self) -> list[list[int]]:
        """The dual components, numbered ``channel * axes + axis``, that share a norm."""
        components = np.arange(self.axes * self.channels)
        return components.reshape(-1, 1 if self.isotropic else self.axes).T.tolist()

    def mix(self, values: list[Value], *, transposed: bool = False) -> list[Value]:
        """Change from the image's channels to those in which gradients are measured, or back."""
        if not self.opponent:
            return values
        rows = zip(*OPPONENT_BASIS, strict=True) if transposed else OPPONENT_BASIS
        return [
            total(value * entry for value, entry in zip(values, row, strict=True) if entry)
            for row in rows
        ]


def describe(
    arrays: Mapping[str, np.ndarray], shape: Sequence[int], window: Sequence[slice]
) -> np.ndarray:
    """The table for arrays of shape (samples, planes, elements), which the caller keeps alive."""
    table: list[int] = []
    for name in ARRAYS:
        array = arrays.get(name)
        if array is None:
            table += [0] * _ENTRIES_PER_ARRAY
        else:
            table += [array.ctypes.data, *(step // array.itemsize for step in array.strides[:2])]
    table += [*shape, *(part.start for part in window), *(part.stop for part in window)]
    return np.array(table, np.int64)


class Slab:
    """Inside a kernel: one index along the first axis of one sample.

    A slab is a row of a picture, or a slice of a volume.
    """

    def __init__(self, variant: Variant, table: Value, sample: Value, index: Value) -> None:
        self.variant, self.index, self._sample = variant, index, sample
        self._table = Pointer.at(table, INDEX)
        sizes = [self._table[SHAPE_ENTRY + entry] for entry in range(3 * variant.axes)]
        self.shape, self.starts, self.stops = (
            sizes[part * variant.axes : (part + 1) * variant.axes] for part in range(3)
        )
        self.strides = [index.same_type(1)]
        for size in reversed(self.shape[1:]):
            self.strides.insert(0, self.strides[0] * size)
        constants = self.planes("constants", 1, "float64")[0]
        self.low, self.high = constants[0], constants[1]
        self.inverse_spacing = [constants[2 + axis] for axis in range(variant.axes)]

    def planes(self, name: str, count: int, dtype: str | None = None) -> list[Pointer]:
        """The start of each of the sample's planes in an array."""
        entry = _ENTRIES_PER_ARRAY * ARRAYS.index(name)
        base = Pointer.at(self._table[entry], REALS[dtype or self.variant.dtype])
        first = base + self._table[entry + 1] * self._sample
        return [first + self._table[entry + 2] * plane for plane in range(count)]

    def rows_of(self, name: str, count: int, *, back: int = 0) -> list[Pointer]:
        """The start of this slab, or of an earlier one, in each plane."""
        return [plane + (self.index - back) * self.strides[0] for plane in self.planes(name, count)]

    @contextmanager
    def each_row(self, *, windowed: bool = False) -> Iterator[tuple[Value, list[Value]]]:
        """Emit a loop over the rows. Yields a row's offset, and its index on all but its axis."""
        with ExitStack() as loops:
            offset, position = self.index.same_type(0), [self.index]
            for axis in range(1, self.variant.axes - 1):
                span = (self.starts[axis], self.stops[axis]) if windowed else (0, self.shape[axis])
                position.append(loops.enter_context(loop(*span)))
                offset = offset + position[-1] * self.strides[axis]
            yield offset, position

    def step_back(self, axis: int, position: Value) -> Value:
        """The offset to the previous neighbour, or 0 where there is none."""
        return self.strides[axis].where(position > 0, 0)

    def step_ahead(self, axis: int, position: Value) -> Value:
        """The offset to the next neighbour, or 0 at the last index, whose difference is zero."""
        return self.strides[axis].where(position + 1 < self.shape[axis], 0)
