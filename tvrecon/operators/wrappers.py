"""Operators made from a function, or from another library's object."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvrecon._util.arrays import is_tensor
from tvrecon.errors import InputError
from tvrecon.operators.base import LinearOperator
from tvrecon.operators.matrix import Matrix
from tvrecon.operators.norms import estimate_norm

Map = Callable[[Tensor], Tensor]


class Linear(LinearOperator):
    """Any linear torch function.

    Parameters
    ----------
    function : callable
    shape : tuple of int, optional
        The shape of its input. Further leading axes are gone through one by one. It may be left
        out if ``adjoint`` is given, and both functions then get the whole array.
    adjoint : callable, optional
        By default it comes from autograd, and is exact.
    norm : float, optional
        An upper bound on the norm. By default one is estimated, with a margin.
    complex : bool
        Whether the input is complex.

    Examples
    --------
    >>> Linear(lambda x: x.cumsum(0), (3,)).adjoint(torch.ones(3))
    tensor([3., 2., 1.])
    """

    any_precision = False

    def __init__(
        self,
        function: Map,
        shape: Sequence[int] | None = None,
        adjoint: Map | None = None,
        norm: float | None = None,
        *,
        complex: bool = False,
    ) -> None:
        if shape is None and adjoint is None:
            raise InputError(
                "Give the shape of the function's input, so that autograd can find its adjoint."
            )
        if norm is not None and not 0 < norm < math.inf:
            raise InputError(f"norm must be a positive number, not {norm}.")
        self.function, self.shape = function, None if shape is None else tuple(shape)
        self._adjoint, self._norm, self._complex = adjoint, norm, complex
        self._pullbacks: dict[tuple, tuple[Map, int]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pullbacks": {}}

    def _pullback(self, y: Tensor) -> tuple[Map, int]:
        """The adjoint by autograd, and the number of axes of the function's output."""
        assert self.shape is not None
        dtype = torch.promote_types(y.dtype, torch.complex64) if self._complex else y.real.dtype
        key = dtype, y.device
        if key not in self._pullbacks:
            with torch.inference_mode(False), torch.enable_grad():
                origin = torch.zeros(self.shape, dtype=dtype, device=y.device, requires_grad=True)
                image = self.function(origin)

            def pull(y: Tensor) -> Tensor:
                if y.shape != image.shape or not image.requires_grad:
                    raise InputError(
                        f"The function must map shape {self.shape} to the measurement's, "
                        f"{tuple(y.shape)}, with torch operations that autograd can follow. It "
                        f"returns {tuple(image.shape)}."
                    )
                keep = torch.is_grad_enabled() and y.requires_grad
                return torch.autograd.grad(image, origin, y.to(image.dtype), True, keep)[0]

            self._pullbacks[key] = pull, image.ndim
        return self._pullbacks[key]

    def apply(self, x: Tensor) -> Tensor:
        if self.shape is None:
            return self.function(x)
        if tuple(x.shape[x.ndim - len(self.shape) :]) != self.shape:
            raise InputError(f"The operator acts on shape {self.shape}, not on {tuple(x.shape)}.")
        return _one_by_one(self.function, x, len(self.shape))

    def apply_adjoint(self, y: Tensor) -> Tensor:
        if self._adjoint is None:
            pull, axes = self._pullback(y)
            return _one_by_one(pull, y, axes)
        if self.shape is None:
            return self._adjoint(y)
        origin = (y if self._complex else y.real).new_zeros(self.shape)
        key = origin.dtype, y.device
        if key not in self._pullbacks:
            self._pullbacks[key] = self._adjoint, self.function(origin).ndim
        return _one_by_one(self._adjoint, y, self._pullbacks[key][1])

    def norm(self, x: Tensor) -> float:
        return self._norm or estimate_norm(
            self, x if self.shape is None else x.new_zeros(self.shape)
        )


def _one_by_one(function: Map, x: Tensor, axes: int) -> Tensor:
    if x.ndim <= axes:
        return function(x)
    return torch.stack([_one_by_one(function, part, axes) for part in x])


def is_physics(operator: Any) -> bool:
    return hasattr(operator, "A") and hasattr(operator, "A_adjoint")


def as_operator(operator: Any) -> LinearOperator:
    if isinstance(operator, LinearOperator):
        return operator
    if is_physics(operator):
        return Linear(operator.A, adjoint=operator.A_adjoint)
    if isinstance(operator, np.ndarray) or is_tensor(operator) or hasattr(operator, "tocoo"):
        return Matrix(operator)
    if callable(operator) and callable(getattr(operator, "adjoint", None)):
        return Linear(operator, adjoint=operator.adjoint)
    raise InputError(
        f"A {type(operator).__name__} is not an operator. Use one from tvrecon.operators, a "
        "matrix, deepinv's physics, or tvrecon.operators.Linear(function, shape) for a linear "
        "function."
    )
