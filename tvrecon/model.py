"""A batch of TV denoising problems in the one layout that every back end takes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tvrecon.arrays import Array, astype

HUBER_SHARE = 0.05  # The default threshold, as a share of the standard deviation.

# Luminance counts half, so colour noise is smoothed harder than detail in brightness.
OPPONENT_BASIS = (
    (0.5 / math.sqrt(3), 0.5 / math.sqrt(3), 0.5 / math.sqrt(3)),
    (1 / math.sqrt(2), 0.0, -1 / math.sqrt(2)),
    (1 / math.sqrt(6), -2 / math.sqrt(6), 1 / math.sqrt(6)),
)


def gradient_norm(shape: tuple[int, ...], spacing: tuple[float, ...]) -> float:
    """An upper bound on the norm of the forward differences, positive even for one pixel."""
    squares = [4 / step**2 for size, step in zip(shape, spacing, strict=True) if size > 1]
    return math.sqrt(sum(squares)) or 1.0


@dataclass(frozen=True)
class TVModel:
    """What the samples of a batch share: how gradients are measured, and the box."""

    spacing: tuple[float, ...]
    isotropic: bool = True
    opponent: bool = False
    low: float = -math.inf
    high: float = math.inf

    @property
    def bounded(self) -> bool:
        return self.low > -math.inf or self.high < math.inf


@dataclass(frozen=True)
class DenoisingTask:
    """Independent problems ``min 1/2 |x - data|^2 + sum weight |grad x|``.

    Attributes
    ----------
    data : (samples, channels, *space)
        A sample's channels share one norm; separate channels are laid out as samples.
    weight : (samples,) or (samples, 1, *space)
    huber_delta : (samples,) or None
        The size of gradient below which the penalty is quadratic.
    """

    data: Array
    weight: Array
    model: TVModel
    huber_delta: Array | None = None

    @property
    def norm(self) -> float:
        return gradient_norm(tuple(self.data.shape[2:]), self.model.spacing)

    @property
    def dual_shape(self) -> tuple[int, ...]:
        """(samples, channels, axes, *space)"""
        return (*self.data.shape[:2], self.data.ndim - 2, *self.data.shape[2:])

    def select(self, samples: np.ndarray) -> DenoisingTask:
        if len(samples) == len(self.data):
            return self
        return self.converted(lambda array: array[samples])

    def converted(self, convert: Callable[[Array], Array]) -> DenoisingTask:
        """With a function applied to each of the arrays."""
        delta = None if self.huber_delta is None else convert(self.huber_delta)
        return DenoisingTask(convert(self.data), convert(self.weight), self.model, delta)

    def in_float64(self) -> DenoisingTask:
        return self.converted(lambda array: astype(array, "float64"))

    def scaled(self, factor: float) -> DenoisingTask:
        """The task whose solution is ``factor`` times this one's."""
        model = replace(self.model, low=self.model.low * factor, high=self.model.high * factor)
        return replace(self.converted(lambda array: array * factor), model=model)


@dataclass(frozen=True)
class Linearisation:
    """The two proximal maps of a task, linearised at its solution.

    The primal map multiplies by ``free``. The dual map, at step ``s``, removes the component
    along ``normal`` and divides by ``1 + s compliance``.

    Attributes
    ----------
    normal : (samples, channels, axes, *space)
        Unit vectors where the dual constraint is active, zero elsewhere.
    compliance : (samples, 1, 1 or axes, *space)
        One value for each group of components that shares a norm.
    free : (samples, channels, *space) or None
        0 where a bound is active, 1 elsewhere; None without bounds.
    """

    normal: Array
    compliance: Array
    free: Array | None

    def converted(self, convert: Callable[[Array], Array]) -> Linearisation:
        free = None if self.free is None else convert(self.free)
        return Linearisation(convert(self.normal), convert(self.compliance), free)
