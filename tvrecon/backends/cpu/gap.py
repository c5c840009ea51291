"""The duality gap of one slab, summed in float64 from terms that are each non-negative."""

from __future__ import annotations

import functools

import numpy as np

from tvrecon.backends.cpu.simd import REALS, Pointer, Value, Variable, loop, total, vector_bytes
from tvrecon.backends.cpu.variant import Slab

_DOUBLE = REALS["float64"]


class SlabGap:
    """Emits the sums over the window's part of a slab, for the dual ``shrink * w``.

    Three numbers are written to ``out``: the gap, the squared distance from ``v`` to the primal
    point that the dual implies, and how many of the dual's constraints are violated.
    """

    def __init__(self, slab: Slab, shrink: Value, out: Value) -> None:
        self.slab, self.variant, self.out = slab, slab.variant, Pointer.at(out, _DOUBLE)
        self.lanes = lanes = vector_bytes() // 8
        self.shrink = shrink.splat(lanes)
        self.inverse_spacing = [factor.splat(lanes) for factor in slab.inverse_spacing]
        channels = self.variant.channels
        self.data, self.v = slab.rows_of("data", channels), slab.rows_of("primal", channels)
        self.w = slab.rows_of("dual", self.variant.axes * channels)
        if self.variant.weight_map:
            self.weight_map = slab.rows_of("weight", 1)[0]
        else:
            self.weight = slab.planes("weight", 1)[0][0].cast(_DOUBLE).splat(lanes)
        if self.variant.masked:
            self.edges = slab.rows_of("edges", self.variant.axes)
        if self.variant.huber:
            self.delta = slab.planes("delta", 1)[0][0].cast(_DOUBLE).splat(lanes)

    def emit(self) -> None:
        slab, lanes = self.slab, self.lanes
        sums = [Variable(self.shrink.same_type(0)) for _ in range(3)]
        with (
            slab.each_row(windowed=True) as (row, position),
            loop(slab.starts[-1], slab.stops[-1], lanes) as column,
        ):
            self.position, self.column, self.offset = position, column, row + column
            self.inside = (slab.stops[-1] - column).lanes_below(lanes)
            w = [self._load(component) * self.shrink for component in self.w]
            v = [self._load(channel) for channel in self.v]
            data_gap, distance = self._data_terms(v, w)
            penalty_gap, violations = self._penalty_terms(self._gradient(v), w)
            for running, term in zip(
                sums, (data_gap + penalty_gap, distance, violations), strict=True
            ):
                running.set(running.get() + term.where(self.inside, 0))
        for index, running in enumerate(sums):
            self.out[index] = total(running.get().lanes())

    def _load(self, start: Pointer, mask: Value | None = None) -> Value:
        mask = self.inside if mask is None else self.inside & mask
        return (start + self.offset).load(self.lanes, mask).cast(_DOUBLE)

    def _neighbour_before(self, start: Pointer, axis: int) -> Value:
        if axis == self.variant.axes - 1:
            return self._load(
                start - 1, ~(self.column * -1 + 1).at_least(0).lanes_below(self.lanes)
            )
        return self._load(
            start - self.slab.strides[axis], (self.position[axis] > 0).splat(self.lanes)
        )

    def _gradient(self, v: list[Value]) -> list[Value]:
        by_axis = []
        for axis, factor in enumerate(self.inverse_spacing):
            if self.variant.masked:
                factor = factor * self._load(self.edges[axis])
            if axis == self.variant.axes - 1:
                has_right = (self.slab.shape[-1] - self.column - 1).lanes_below(self.lanes)
                ahead = [
                    self._load(start + 1, has_right).where(has_right, here)
                    for start, here in zip(self.v, v, strict=True)
                ]
            else:
                step = self.slab.step_ahead(axis, self.position[axis])
                ahead = [self._load(start + step) for start in self.v]
            by_axis.append(
                self.variant.mix([(a - b) * factor for a, b in zip(ahead, v, strict=True)])
            )
        return [entry for channel in zip(*by_axis, strict=True) for entry in channel]

    def _data_terms(self, v: list[Value], w: list[Value]) -> tuple[Value, Value]:
        axes = self.variant.axes
        differences = [
            (w[k] - self._neighbour_before(start, k % axes) * self.shrink)
            * self.inverse_spacing[k % axes]
            for k, start in enumerate(self.w)
        ]
        divergence = [total(differences[k : k + axes]) for k in range(0, len(w), axes)]
        gaps, squares = [], []
        for channel, pull in enumerate(self.variant.mix(divergence, transposed=True)):
            implied = unbounded = self._load(self.data[channel]) + pull
            if self.variant.bounded:
                low, high = self.slab.low.splat(self.lanes), self.slab.high.splat(self.lanes)
                implied = unbounded.at_least(low).at_most(high)
            distance = v[channel] - implied
            squares.append(distance * distance)
            gaps.append(squares[-1] * 0.5)
            if self.variant.bounded:
                gaps.append((distance * (implied - unbounded)).at_least(0))
        return total(gaps), total(squares)

    def _penalty_terms(self, gradient: list[Value], w: list[Value]) -> tuple[Value, Value]:
        weight = self._load(self.weight_map) if self.variant.weight_map else self.weight
        gaps, violations = [], []
        for group in self.variant.groups:
            dot = functools.partial(_dot, group)
            size, w_square = dot(gradient, gradient).sqrt(), dot(w, w)
            penalty = weight * size
            if self.variant.huber:
                quadratic = size.at_most(self.delta)
                penalty = weight * (size - quadratic + quadratic * quadratic / (self.delta * 2))
                tiny = float(np.finfo(np.float64).tiny)
                penalty = penalty + self.delta * w_square / (weight * 2).at_least(tiny)
            gaps.append((penalty - dot(gradient, w)).at_least(0))
            violations.append(weight.same_type(1).where(w_square > weight * weight, 0))
        return total(gaps), total(violations)


def _dot(group: list[int], first: list[Value], second: list[Value]) -> Value:
    return total(first[component] * second[component] for component in group)
