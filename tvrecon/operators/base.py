"""The contract of a linear operator, and composition."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tvrecon._util.arrays import Array, is_tensor, to_numpy, to_tensor


class LinearOperator(ABC):
    """A linear map that acts on the trailing axes and broadcasts over the others.

    A subclass implements `apply`, `apply_adjoint` and `norm` on tensors. Calling the operator,
    or its `adjoint`, takes NumPy arrays too. ``A @ B`` applies B and then A.
    """

    any_precision = True
    """Whether it can be given float64 in place of float32."""

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def apply_adjoint(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def norm(self, x: Tensor) -> float:
        """An upper bound on the spectral norm, for inputs with the shape and dtype of ``x``."""

    def normal(self, x: Tensor) -> Tensor:
        """``A*A x``, which a subclass may have a faster way to."""
        return self.apply_adjoint(self.apply(x))

    def diagonal(self, x: Tensor) -> Tensor | None:
        """The entries of ``A*A``, if it is diagonal."""
        return None

    def resolvent(self, z: Tensor, step: Any) -> Tensor | None:
        """``(I + step A*A)^-1 z``, if that has a closed form."""
        return None

    def __call__(self, x: Array) -> Array:
        return _on_any_array(self.apply, x)

    def adjoint(self, y: Array) -> Array:
        return _on_any_array(self.apply_adjoint, y)

    def __matmul__(self, inner: LinearOperator) -> LinearOperator:
        return Composition(self, inner) if isinstance(inner, LinearOperator) else NotImplemented


def _on_any_array(function: Callable[[Tensor], Tensor], array: Array) -> Array:
    tensor = to_tensor(array)
    if not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.to(torch.float64)
    return function(tensor) if is_tensor(array) else to_numpy(function(tensor))


def matching(parameter: Tensor, x: Tensor) -> Tensor:
    """An operator's parameter on the device of ``x`` and in its precision."""
    dtype = x.real.dtype
    if parameter.is_complex():
        dtype = torch.promote_types(dtype, torch.complex64)
    return parameter.to(device=x.device, dtype=dtype)


@dataclass(frozen=True, eq=False)
class Composition(LinearOperator):
    outer: LinearOperator
    inner: LinearOperator

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "any_precision", self.outer.any_precision and self.inner.any_precision
        )

    def apply(self, x: Tensor) -> Tensor:
        return self.outer.apply(self.inner.apply(x))

    def apply_adjoint(self, y: Tensor) -> Tensor:
        return self.inner.apply_adjoint(self.outer.apply_adjoint(y))

    def norm(self, x: Tensor) -> float:
        return self.outer.norm(self.inner.apply(x)) * self.inner.norm(x)
