"""One iteration on one slab: the primal step on it, and the dual step on the slab before.

The dual step needs the extrapolated primal ``v_bar`` of both slabs. The earlier one waits in
a buffer that is overwritten as it is used, so only the data, ``v`` and ``w`` live in memory.
"""

from __future__ import annotations

from typing import Literal

import numpy as np

from tvrecon.backends.cpu.simd import REALS, Pointer, Value, Variable, loop, total, vector_bytes
from tvrecon.backends.cpu.variant import Slab

# The first slab has no dual step to take, and one more call finishes the dual of the last.
Place = Literal["first", "inner", "past_the_end"]
BUFFER_PADDING = 48  # Elements after each channel's buffer: loads may overrun by a vector.


def emit_update(slab: Slab, steps: list[Value], buffer: Value) -> None:
    """``steps`` holds the primal step, ``1 / eta``, the dual step and the overshoot."""
    index = slab.index
    cases: dict[Place, Value] = {
        "first": index < 1,
        "inner": (index > 0) & (index < slab.shape[0]),
        "past_the_end": ~(index < slab.shape[0]),
    }
    for place, applies in cases.items():
        with index.builder.if_then(applies.raw):
            _SlabUpdate(slab, place, steps, buffer).emit()


class _SlabUpdate:
    def __init__(self, slab: Slab, place: Place, steps: list[Value], buffer: Value) -> None:
        self.slab, self.place = slab, place
        self.variant = variant = slab.variant
        self.real = REALS[variant.dtype]
        # One channel is one long chain of dependent instructions: two vectors hide its latency.
        vectors = 2 if variant.channels == 1 else 1
        self.lanes = vectors * vector_bytes() // np.dtype(variant.dtype).itemsize
        self.primal_step, self.extrapolation, self.dual_step, self.overshoot = map(
            self._spread, steps
        )
        self.inverse_spacing = [self._spread(factor) for factor in slab.inverse_spacing]
        self.difference_steps = [self._spread(steps[2] * factor) for factor in slab.inverse_spacing]
        self.low, self.high = self._spread(slab.low), self._spread(slab.high)
        self.zero, self.relaxation = self.low.same_type(0), self.overshoot + 1

        channels, components = variant.channels, variant.axes * variant.channels
        self.data, self.v = slab.rows_of("data", channels), slab.rows_of("primal", channels)
        self.w = slab.rows_of("dual", components)
        self.w_before = slab.rows_of("dual", components, back=1)
        self.v_bar_before = [
            Pointer.at(buffer, self.real) + (slab.strides[0] + BUFFER_PADDING) * channel
            for channel in range(channels)
        ]
        if variant.linearised:
            self.free = slab.rows_of("free", channels)
            self.normal = slab.rows_of("normal", components, back=1)
            self.compliance = slab.rows_of("compliance", len(variant.groups), back=1)
        elif variant.weight_map:
            self.weight_map = slab.rows_of("weight", 1, back=1)[0]
        else:
            self.weight = self._spread(slab.planes("weight", 1)[0][0])
        if variant.masked:
            self.edges = slab.rows_of("edges", variant.axes, back=1)
        if variant.huber:
            self.delta = self._spread(slab.planes("delta", 1)[0][0])

    def _spread(self, scalar: Value) -> Value:
        return scalar.cast(self.real).splat(self.lanes)

    def emit(self) -> None:
        width = self.slab.shape[-1]
        last = (width - 1) / self.lanes * self.lanes
        with self.slab.each_row() as (row, position):
            self.position = position
            self.w_left = [Variable(self.zero) for _ in range(self.variant.channels)]
            with loop(0, last, self.lanes) as column:
                self._update_vector(row + column, None, None)
            remaining = width - last
            inside, has_right = (n.lanes_below(self.lanes) for n in (remaining, remaining - 1))
            self._update_vector(row + last, inside, has_right)

    def _update_vector(self, offset: Value, inside: Value | None, has_right: Value | None) -> None:
        self.offset, self.inside = offset, inside
        v_bar = None if self.place == "past_the_end" else self._primal_step()
        if self.place != "first":
            self._dual_step(v_bar, has_right)
        for buffer, value in zip(self.v_bar_before, v_bar or [], strict=False):
            self._store(buffer, value)

    def _load(self, start: Pointer) -> Value:
        return (start + self.offset).load(self.lanes, self.inside)

    def _store(self, start: Pointer, value: Value) -> None:
        (start + self.offset).store(value, self.inside)

    def _divergence(self, channel: int) -> Value:
        terms = []
        for axis, factor in enumerate(self.inverse_spacing):
            component = channel * self.variant.axes + axis
            here = self._load(self.w[component])
            if axis == 0:
                before = (
                    self.zero if self.place == "first" else self._load(self.w_before[component])
                )
            elif axis == self.variant.axes - 1:
                before = here.shifted_in(self.w_left[channel].get())
                self.w_left[channel].set(here)
            else:
                index = self.position[axis]
                before = self._load(self.w[component] - self.slab.step_back(axis, index))
                before = before * self._spread(self.slab.low.same_type(1).where(index > 0, 0))
            terms.append((here - before) * factor)
        return total(terms)

    def _primal_step(self) -> list[Value]:
        variant = self.variant
        divergence = [self._divergence(channel) for channel in range(variant.channels)]
        v_bar = []
        for channel, pull in enumerate(variant.mix(divergence, transposed=True)):
            v = self._load(self.v[channel])
            v_next = v + self.primal_step * (self._load(self.data[channel]) - v + pull)
            if variant.bounded and variant.linearised:
                v_next = v_next * self._load(self.free[channel])
            elif variant.bounded:
                v_next = v_next.at_least(self.low).at_most(self.high)
            self._store(self.v[channel], v_next + self.overshoot * (v_next - v))
            v_bar.append(v_next + self.extrapolation * (v_next - v))
        return variant.mix(v_bar)

    def _dual_step(self, v_bar: list[Value] | None, has_right: Value | None) -> None:
        here = [self._load(buffer) for buffer in self.v_bar_before]
        old = [self._load(component) for component in self.w_before]
        steps = self.difference_steps
        if self.variant.masked:
            steps = [step * self._load(edge) for step, edge in zip(steps, self.edges, strict=True)]
        ascent: list[Value] = []
        for channel, buffer in enumerate(self.v_bar_before):
            for axis, step in enumerate(steps):
                if axis == 0:
                    ahead = (v_bar or here)[channel]
                elif axis == self.variant.axes - 1:
                    ahead = (buffer + self.offset + 1).load(self.lanes)
                    if has_right is not None:
                        ahead = ahead.where(has_right, here[channel])
                else:
                    ahead = self._load(buffer + self.slab.step_ahead(axis, self.position[axis]))
                ascent.append(old[len(ascent)] + step * (ahead - here[channel]))
        prox = self._linearised_projection if self.variant.linearised else self._projection
        for group in self.variant.groups:
            for component, w in zip(group, prox([ascent[k] for k in group], group), strict=True):
                self._store(self.w_before[component], w - self.overshoot * old[component])

    def _projection(self, point: list[Value], group: list[int]) -> list[Value]:
        """Times the relaxation, which costs nothing here."""
        weight = self._load(self.weight_map) if self.variant.weight_map else self.weight
        tiny = self.zero.same_type(float(np.finfo(self.variant.dtype).tiny) * 16)
        square = total([tiny, *(entry * entry for entry in point)])
        radius, limit = weight * self.relaxation, self.relaxation
        if self.variant.huber:
            limit = radius / (weight + self.dual_step * self.delta)
        scale = (radius * square.rough_inverse_sqrt()).at_most(limit)
        return [entry * scale for entry in point]

    def _linearised_projection(self, point: list[Value], group: list[int]) -> list[Value]:
        normal = [self._load(self.normal[component]) for component in group]
        compliance = self._load(self.compliance[self.variant.groups.index(group)])
        along = total(unit * entry for unit, entry in zip(normal, point, strict=True))
        scale = self.relaxation / (self.dual_step * compliance + 1)
        return [(entry - along * unit) * scale for unit, entry in zip(normal, point, strict=True)]
