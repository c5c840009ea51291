"""One sample of a stored array, as the (channels, *space) that the kernels take."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from tvrecon.arrays import full_scale
from tvrecon.tiling.store import BlockStore
from tvrecon.windows import Window, whole


@dataclass(frozen=True)
class Volume:
    """``part`` is the sample's window of the store: one index on every axis but its own."""

    store: BlockStore
    part: Window
    channel_axis: int | None
    spatial_axes: tuple[int, ...]

    @property
    def channels(self) -> int:
        part = None if self.channel_axis is None else self.part[self.channel_axis]
        return 1 if part is None else part.stop - part.start

    @property
    def space(self) -> tuple[int, ...]:
        """As in a task, there are at least two axes."""
        sizes = tuple(self.store.shape[axis] for axis in self.spatial_axes)
        return (1,) * (2 - len(sizes)) + sizes

    def stored_window(self, window: Window) -> Window:
        own = dict(zip(reversed(self.spatial_axes), reversed(window), strict=False))
        return tuple(own.get(axis, part) for axis, part in enumerate(self.part))

    def spatial_window(self, stored: Window) -> Window:
        own = tuple(stored[axis] for axis in self.spatial_axes)
        return (slice(0, 1),) * (2 - len(own)) + own

    def in_stored_order(self, values: np.ndarray) -> np.ndarray:
        """A view of (channels, *space) with the store's axes."""
        own = [self.channel_axis] * (self.channel_axis is not None) + list(self.spatial_axes)
        sizes = (
            values.shape[: self.channel_axis is not None]
            + values.shape[values.ndim - len(self.spatial_axes) :]
        )
        order = [axis for axis in range(len(self.part)) if axis not in own] + own
        padded = values.reshape((1,) * (len(order) - len(own)) + sizes)
        return padded.transpose(np.argsort(order))  # type: ignore[arg-type]

    def read(self, window: Window, dtype: str) -> np.ndarray:
        """Scaled as `tvrecon.denoise` scales its input."""
        values = np.empty((self.channels, *(part.stop - part.start for part in window)), dtype)
        self.store.read(self.stored_window(window), self.in_stored_order(values))
        if full_scale(self.store.dtype) != 1:
            values /= full_scale(self.store.dtype)
        return values


def volumes_of(
    store: BlockStore,
    spatial_axes: list[int],
    channel_axis: int | None,
    separate: bool,
    channels: int | None = None,
) -> list[Volume]:
    """Every sample, with separate channels last. Channels from number ``channels`` on are alpha."""
    choices = [
        [part] if axis in spatial_axes else [slice(k, k + 1) for k in range(part.stop)]
        for axis, part in enumerate(whole(store.shape))
    ]
    order = list(range(len(choices)))
    if channel_axis is not None:
        count = channels or store.shape[channel_axis]
        choices[channel_axis] = choices[channel_axis][:count] if separate else [slice(0, count)]
        order.append(order.pop(channel_axis))
    spatial = tuple(axis for axis in spatial_axes if store.shape[axis] > 1)
    return [
        Volume(
            store,
            tuple(parts[order.index(axis)] for axis in range(len(order))),
            channel_axis,
            spatial,
        )
        for parts in itertools.product(*(choices[axis] for axis in order))
    ]
