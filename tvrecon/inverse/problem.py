"""A data term on an operator plus a regulariser, as a saddle-point problem."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from tvrecon._util.arrays import join_blocks, per_sample, split_blocks, to_numpy
from tvrecon.errors import UnsupportedError
from tvrecon.functions import data_terms
from tvrecon.functions.base import Function, Number, Zero
from tvrecon.functions.blocks import OfFirstBlock, block_sum
from tvrecon.functions.sets import Box
from tvrecon.inverse.measurement import NormalisedOperator
from tvrecon.operators.blocks import BlockOperator, Identity, Scaled
from tvrecon.problems.saddle import SaddleProblem
from tvrecon.tv.data_terms import GAUSSIAN, DataTerm
from tvrecon.tv.task import Task, TVModel
from tvrecon.tv.tensors import model_ball, model_gradient

Formulation = Literal["auto", "smooth", "dual"]
_DUAL_RATIO = 4.0  # y has to travel about one weight per pixel, and x a quarter of its spread.


@dataclass(frozen=True)
class Prior:
    """The regulariser, and the box. ``weight`` is (samples, 1 or channels, 1, 1 or *space)."""

    model: TVModel
    weight: Tensor
    separate_channels: bool = False


class TVReconstruction(SaddleProblem):
    """``min  data(K x, measurement) + regulariser(x)``, in units that make it scale-free.

    The operator has norm one, and the image about unit spread. `image` undoes that. The KKT
    residual is that of the problem divided by its weight, and ``scale`` makes it an RMS.

    Parameters
    ----------
    formulation : {"auto", "smooth", "dual"}
        Where the data term goes. ``"smooth"`` is f1, for Gaussian noise. ``"dual"`` stacks K under
        the gradient in A, which suits every solver. ``"auto"`` is f2 where the proximal map has a
        closed form, and otherwise the first of those two that applies.
    """

    def __init__(
        self,
        operator: NormalisedOperator,
        measurement: Tensor,
        prior: Prior,
        formulation: Formulation = "auto",
    ) -> None:
        self._operator, model, data_term = operator, prior.model, prior.model.data_term
        is_smooth = data_term == GAUSSIAN
        if formulation == "smooth" and not is_smooth:
            raise UnsupportedError(
                f"The term for {data_term.name} noise is not smooth. Use the dual formulation."
            )
        data_term.check(measurement)
        data = operator.flattened(measurement) / operator.gain
        start, self._spread = _first_guess(operator, data)
        spread = per_sample(self._spread, start)
        data, start = data / self._spread[:, None], start / spread
        box = Box(model.low / spread, model.high / spread) if model.bounded else None
        start = box.prox(start) if box else start
        divisor = operator.gain * (operator.gain * spread[..., None]) ** (data_term.degree - 1)
        weight = prior.weight.to(start.dtype) / divisor

        # As in `denoise`, each separate channel has its own default threshold.
        groups = (
            start.detach().flatten(2)
            if prior.separate_channels
            else start.detach().flatten(1)[:, None]
        )
        given = None if model.threshold is None else model.threshold / self._spread[:, None]
        self._threshold = model.regulariser.threshold(groups.std(2, correction=0), given)
        starts, rows, duals = model.regulariser.saddle_form(
            start,
            model_gradient(model),
            model.spacing,
            model_ball(model, weight, separate_channels=prior.separate_channels),
            None if self._threshold is None else self._threshold[(..., *[None] * (start.ndim - 1))],
        )
        self.prior, self._weight = prior, weight
        self._shapes = [tuple(block.shape[1:]) for block in starts]
        self.data_prox, is_separable = _proximal_data_term(operator, data, data_term)
        """The data term by itself, if its proximal map has a closed form."""
        smooth, simple = None, None
        if self.data_prox and formulation == "auto" and (is_separable or not box):
            simple = data_terms.WithinBox(self.data_prox, box) if box else self.data_prox
        if simple is None and is_smooth and formulation != "dual":
            smooth = OfFirstBlock(data_terms.LeastSquares(operator, data), self._shapes)
        elif simple is None:
            factor = model_gradient(model).norm(start)
            rows.append([Scaled(operator, factor, 1.0), *[None] * (len(starts) - 1)])
            duals.append(data_terms.Conjugate(data_term.function(data), factor))
        stacked = BlockOperator(rows, starts)

        typical = weight.detach().flatten(1).mean(1)
        unit = torch.where(typical > 0, typical, 1e-2)
        is_batch = len(start) > 1
        unit = unit if is_batch else float(unit)  # type: ignore[assignment]
        super().__init__(
            stacked,
            join_blocks(starts),
            f1=smooth,
            f2=block_sum([simple or box or Zero(), *[Zero()] * (len(starts) - 1)], self._shapes),
            g2=block_sum(duals, stacked.output_shapes),
            batched=is_batch,
            scale=math.sqrt(start[0].numel()),
            dual_ratio=_DUAL_RATIO * unit,
            unit=unit,
        )

    def denoising(self, data: Tensor, step: Number) -> Task:
        """The proximal step of the regulariser, without the box, as a task of NumPy arrays."""
        prior, space = self.prior, data.shape[2:]
        group = data.shape[1] if prior.separate_channels else 1
        weight = self._weight * per_sample(step, self._weight)
        weight = weight.expand(len(data), group, *weight.shape[2:]).flatten(0, 1)
        return Task(
            data.reshape(len(weight), -1, *space),
            weight.flatten() if weight[0].numel() == 1 else weight,
            replace(prior.model, low=prior.model.data_term.least, data_term=GAUSSIAN),
            None if self._threshold is None else self._threshold.flatten(),
        ).converted(to_numpy)

    def image(self, x: Tensor) -> Tensor:
        """The image that a primal variable stands for, in the operator's own shape and units."""
        image = split_blocks(x, self._shapes)[0]
        return self._operator.from_real(image * per_sample(self._spread, image))


def _first_guess(operator: NormalisedOperator, data: Tensor) -> tuple[Tensor, Tensor]:
    """The best constant plus the best multiple of the back-projected rest, and its spread."""

    def best_multiple(direction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        image = operator.apply(direction)
        largest = (
            image.detach().abs().amax(1, keepdim=True).clamp_min(torch.finfo(image.dtype).tiny)
        )
        overlap, size = ((image / largest * other).sum(1) for other in (target, image))
        factor = overlap / torch.where(size > 0, size, math.inf)
        return per_sample(factor, direction) * direction, target - factor[:, None] * image

    ones = torch.ones_like(operator.apply_adjoint(data))
    # An operator that is blind to constants would make the constant out of rounding errors.
    sees_constants = operator.apply(ones).norm(dim=1) > 1e-3 * math.sqrt(ones[0].numel())
    constant, rest = best_multiple(ones * per_sample(sees_constants, ones), data)
    guess = constant + best_multiple(operator.apply_adjoint(rest), rest)[0]
    values = guess.detach().flatten(1).double()
    spread = torch.maximum(values.std(1, correction=0), 1e-3 * values.abs().amax(1))
    return guess, torch.where(spread > 0, spread, 1.0).to(data.dtype)


def _proximal_data_term(
    operator: NormalisedOperator, data: Tensor, data_term: DataTerm
) -> tuple[Function | None, bool]:
    """The data term, if its proximal map has a closed form; and whether it is pixel by pixel."""
    example = operator.apply_adjoint(data)
    if data_term != GAUSSIAN:
        return data_term.function(example) if isinstance(
            operator.operator, Identity
        ) else None, True
    squares = data_terms.LeastSquares(operator, data)
    if (diagonal := operator.diagonal(example)) is not None:
        return data_terms.InvertedLeastSquares(squares, lambda z, t: z / (1 + t * diagonal)), True
    if operator.resolvent(example, 1.0) is None:
        return None, False
    return data_terms.InvertedLeastSquares(squares, operator.resolvent), False  # type: ignore[arg-type]
