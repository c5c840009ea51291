"""The dual side of the total variation's Huber form."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from tvrecon.functions.base import Function, Number
from tvrecon.functions.sets import L21Ball


@dataclass(frozen=True, eq=False)
class HuberDual(Function):
    """The conjugate of ``radius`` times the Huber function of each vector's norm.

    That function is ``t^2 / (2 delta)`` up to ``delta``, and ``t - delta / 2`` beyond.
    """

    ball: L21Ball
    delta: Number

    def prox(self, z: Tensor, step: Number) -> Tensor:
        radius = self.ball.radius
        return self.ball.prox(z * (radius / (radius + step * self.delta)))

    def terms(self, x: Tensor) -> Tensor:
        squares = self.ball.squares(x)
        quadratic = torch.where(squares > 0, self.delta * squares / (2 * self.ball.radius), 0.0)
        return self.ball.terms(x) + quadratic

    def conjugate_terms(self, z: Tensor) -> Tensor:
        size = self.ball.sizes(z)
        quadratic = size.clamp_max(self.delta)
        return self.ball.radius * (size - quadratic + quadratic**2 / (2 * self.delta))
