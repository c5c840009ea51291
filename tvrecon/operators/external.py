"""SciPy's kind of linear operator, which ASTRA and PyLops offer too, as a torch function."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvrecon._util.devices import moved
from tvrecon.errors import InputError


def is_external(operator: Any) -> bool:
    return all(hasattr(operator, name) for name in ("matvec", "rmatvec", "shape", "dtype"))


def input_shape(operator: Any) -> tuple[int, ...]:
    """The shape of the image, where the operator tells it: ASTRA's vshape, or PyLops's dims."""
    shape = getattr(operator, "vshape", None) or getattr(operator, "dims", None)
    return tuple(int(size) for size in shape or operator.shape[1:])


def is_single_precision(operator: Any) -> bool:
    return np.dtype(operator.dtype) in (np.float32, np.complex64)


def product(operator: Any, x: Tensor, *, adjoint: bool) -> Tensor:
    """The operator, or its adjoint, on the last axis. It runs on the CPU wherever ``x`` is."""
    if np.dtype(operator.dtype).kind == "c":
        x = x.to(torch.promote_types(x.dtype, torch.complex64))
    elif x.is_complex():  # ASTRA would drop the imaginary part.
        return torch.complex(*product(operator, torch.stack([x.real, x.imag]), adjoint=adjoint))
    return _Product.apply(x, operator, adjoint)


class _Product(torch.autograd.Function):
    """The derivative of a linear map is the map itself, and its transpose is the adjoint."""

    @staticmethod
    def forward(x: Tensor, operator: Any, adjoint: bool) -> Tensor:
        working = torch.promote_types(x.dtype, torch.float32)
        rows = x.to(working).reshape(-1, x.shape[-1]).numpy(force=True)
        multiply = operator.rmatvec if adjoint else operator.matvec
        try:
            # Copies, since some operators write into their argument or reuse their result.
            results = np.stack([np.array(multiply(row.copy())).ravel() for row in rows])
        except NotImplementedError as error:
            raise InputError("The SciPy operator has no adjoint. Give it an rmatvec.") from error
        if np.iscomplexobj(results) and not x.is_complex():
            raise InputError(
                f"The operator says that its dtype is {operator.dtype}, but it returns complex "
                "values. Give it a complex dtype."
            )
        return moved(torch.from_numpy(results.reshape(*x.shape[:-1], -1)), x.device, x.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, ctx.operator, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(grad, ctx.operator, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Product.apply(tangent, ctx.operator, ctx.adjoint)
