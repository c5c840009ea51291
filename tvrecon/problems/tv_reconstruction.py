"""A data term on an operator plus a regulariser, as a saddle-point problem."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from tvrecon.arrays import join_blocks, per_sample, split_blocks, to_numpy
from tvrecon.errors import InputError, UnsupportedError
from tvrecon.functions import data_terms
from tvrecon.functions.base import Function, Number, Zero
from tvrecon.functions.blocks import OfFirstBlock, block_sum
from tvrecon.functions.penalties import PlusQuadratic, Quadratic
from tvrecon.functions.sets import Box, L21Ball
from tvrecon.functions.total_variation import HuberDual
from tvrecon.model import HUBER_SHARE, DenoisingTask, TVModel
from tvrecon.operators.base import LinearOperator
from tvrecon.operators.blocks import BlockOperator, Identity, Scaled
from tvrecon.operators.gradient import Gradient, SymmetrisedGradient, model_gradient
from tvrecon.operators.sampling import Mask
from tvrecon.problems.measurement import NormalisedOperator
from tvrecon.saddle import SaddleProblem

Formulation = Literal["auto", "smooth", "dual"]
TGV_RATIO = 2.0  # the weight of the second order over that of the first
_DUAL_RATIO = 4.0  # y has to travel about one weight per pixel, and x a quarter of its spread.
Rows = list[list[LinearOperator | None]]


@dataclass(frozen=True)
class Prior:
    """The regulariser, and the box. ``weight`` is (samples, 1 or channels, 1, 1 or *space)."""

    model: TVModel
    weight: Tensor
    regularizer: str = "tv"
    huber_delta: Tensor | float | None = None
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
        noise: str = "gaussian",
        formulation: Formulation = "auto",
    ) -> None:
        if formulation == "smooth" and noise != "gaussian":
            raise UnsupportedError(
                f"The term for {noise} noise is not smooth. Use the dual formulation."
            )
        if noise != "gaussian" and measurement.is_complex():
            raise UnsupportedError(f"{noise} noise needs a real measurement. Use noise='gaussian'.")
        if noise == "poisson" and bool((measurement < 0).any()):
            raise InputError(
                "Poisson counts cannot be negative. Clip them at 0, or use noise='gaussian'."
            )
        self._operator, model = operator, prior.model
        data = operator.flattened(measurement) / operator.gain
        start, self._spread = _first_guess(operator, data)
        spread = per_sample(self._spread, start)
        data, start = data / self._spread[:, None], start / spread
        box = Box(model.low / spread, model.high / spread) if model.bounded else None
        start = box.prox(start) if box else start
        divisor = operator.gain * (operator.gain * spread[..., None] if noise == "gaussian" else 1)
        weight = prior.weight.to(start.dtype) / divisor

        starts, rows, duals = _regulariser(prior, start, weight, self._spread)
        self.prior, self._weight = prior, weight
        self._least = 0.0 if noise == "poisson" else -math.inf
        self._shapes = [tuple(block.shape[1:]) for block in starts]
        self.data_prox, is_separable = _proximal_data_term(operator, data, noise)
        """The data term by itself, if its proximal map has a closed form."""
        smooth, simple = None, None
        if self.data_prox and formulation == "auto" and (is_separable or not box):
            simple = data_terms.WithinBox(self.data_prox, box) if box else self.data_prox
        if simple is None and noise == "gaussian" and formulation != "dual":
            smooth = OfFirstBlock(data_terms.LeastSquares(operator, data), self._shapes)
        elif simple is None:
            factor = model_gradient(model).norm(start)
            rows.append([Scaled(operator, factor, 1.0), *[None] * (len(starts) - 1)])
            duals.append(data_terms.Conjugate(_data_term(data, noise), factor))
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

    def denoising(self, data: Tensor, step: Number) -> DenoisingTask:
        """The proximal step of the regulariser, without the box, as a task of NumPy arrays."""
        prior, space, spread = self.prior, data.shape[2:], self._spread.detach()
        group = data.shape[1] if prior.separate_channels else 1
        weight = self._weight * per_sample(step, self._weight)
        weight = weight.expand(len(data), group, *weight.shape[2:]).flatten(0, 1)
        delta = None
        if prior.regularizer == "huber":
            given = prior.huber_delta
            delta = torch.full_like(spread, HUBER_SHARE) if given is None else given / spread
        return DenoisingTask(
            data.reshape(len(weight), -1, *space),
            weight.flatten() if weight[0].numel() == 1 else weight,
            replace(prior.model, low=self._least),
            None if delta is None else delta.repeat_interleave(group),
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


def _regulariser(
    prior: Prior, start: Tensor, weight: Tensor, spread: Tensor
) -> tuple[list[Tensor], Rows, list[Function]]:
    """The primal blocks, the rows of A, and the dual function of each row."""
    model, axes = prior.model, start.ndim - 2
    shared = [-axes - 2] * (not prior.separate_channels) + [-axes - 1] * model.isotropic
    ball, gradient = L21Ball(weight, shared), model_gradient(model)
    if prior.regularizer == "tv":
        return [start], [[gradient]], [ball]
    if prior.regularizer == "huber":
        delta = (
            HUBER_SHARE
            if prior.huber_delta is None
            else per_sample(prior.huber_delta / spread, weight)
        )
        return [start], [[gradient]], [HuberDual(ball, delta)]
    # There is no difference at an axis' last index. Leaving the slope free there makes TGV
    # vanish on ramps right up to the border.
    space = start.shape[2:]
    ramp = sum(torch.meshgrid([torch.arange(n, device=start.device) for n in space], indexing="ij"))
    has_difference = Gradient(axes).apply(ramp).to(start.dtype)  # type: ignore[arg-type]
    rows: Rows = [[gradient, Mask(-has_difference)], [None, SymmetrisedGradient(model.spacing)]]
    second = L21Ball(TGV_RATIO * min(model.spacing) * weight, shared)
    return [start, torch.zeros_like(gradient.apply(start))], rows, [ball, second]


def _data_term(data: Tensor, noise: str) -> Function:
    if noise == "gaussian":
        return PlusQuadratic(Zero(), Quadratic(1.0, center=data))
    return (
        data_terms.KullbackLeibler(data) if noise == "poisson" else data_terms.AbsoluteError(data)
    )


def _proximal_data_term(
    operator: NormalisedOperator, data: Tensor, noise: str
) -> tuple[Function | None, bool]:
    """The data term, if its proximal map has a closed form; and whether it is pixel by pixel."""
    example = operator.apply_adjoint(data)
    if noise != "gaussian":
        return _data_term(example, noise) if isinstance(operator.operator, Identity) else None, True
    squares = data_terms.LeastSquares(operator, data)
    if (diagonal := operator.diagonal(example)) is not None:
        return data_terms.InvertedLeastSquares(squares, lambda z, t: z / (1 + t * diagonal)), True
    if operator.resolvent(example, 1.0) is None:
        return None, False
    return data_terms.InvertedLeastSquares(squares, operator.resolvent), False  # type: ignore[arg-type]
