"""Functions of a variable that is several blocks laid end to end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrecon._util.arrays import join_blocks, per_sample, split_blocks
from tvrecon.functions.base import Function, Number, SmoothFunction

Shapes = Sequence[tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class BlockSum(Function):
    """The sum of one function of each block."""

    functions: Sequence[Function]
    shapes: Shapes

    def _pairs(self, x: Tensor) -> zip[tuple[Function, Tensor]]:
        return zip(self.functions, split_blocks(x, self.shapes), strict=True)

    def prox(self, z: Tensor, step: Number) -> Tensor:
        step = step.flatten() if isinstance(step, Tensor) else step
        return join_blocks([f.prox(block, per_sample(step, block)) for f, block in self._pairs(z)])

    def terms(self, x: Tensor) -> Tensor:
        return join_blocks([f.terms(block) for f, block in self._pairs(x)])

    def conjugate_terms(self, z: Tensor) -> Tensor:
        return join_blocks([f.conjugate_terms(block) for f, block in self._pairs(z)])


def block_sum(functions: Sequence[Function], shapes: Shapes) -> Function:
    return functions[0] if len(functions) == 1 else BlockSum(functions, shapes)


class OfFirstBlock(SmoothFunction):
    """A smooth function that does not depend on the other blocks."""

    def __init__(self, function: SmoothFunction, shapes: Shapes) -> None:
        self.function, self.shapes, self.lipschitz = function, shapes, function.lipschitz

    def gradient(self, x: Tensor) -> Tensor:
        first, *others = split_blocks(x, self.shapes)
        return join_blocks([self.function.gradient(first), *map(torch.zeros_like, others)])

    def terms(self, x: Tensor) -> Tensor:
        return self.function.terms(split_blocks(x, self.shapes)[0])
