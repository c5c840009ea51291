"""A dense or sparse matrix as an operator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvrecon._util.arrays import is_tensor, to_tensor
from tvrecon.errors import InputError
from tvrecon.operators.base import LinearOperator, matching
from tvrecon.operators.norms import estimate_norm

_LARGEST_SVD = 2000  # rows or columns, whichever are fewer


def _as_tensor(matrix: Any) -> Tensor:
    if hasattr(matrix, "tocoo"):  # SciPy's sparse types
        coo = matrix.tocoo()
        indices = to_tensor(np.stack([coo.row, coo.col]).astype(np.int64))
        matrix = torch.sparse_coo_tensor(indices, coo.data, coo.shape, check_invariants=True)
    if is_tensor(matrix) and matrix.layout != torch.strided:
        return matrix.to_sparse_coo().coalesce()
    return to_tensor(matrix)


class Matrix(LinearOperator):
    """Multiplication by a matrix: a tensor, a NumPy array, or sparse from torch or SciPy.

    Parameters
    ----------
    matrix : (m, n)
    shape : tuple of int, optional
        The trailing axes of the input, which are flattened to its n entries. Default: ``(n,)``.
    """

    def __init__(self, matrix: Any, shape: Sequence[int] | None = None) -> None:
        self.matrix = _as_tensor(matrix)
        if self.matrix.ndim != 2:
            raise InputError(f"A matrix has two axes, not shape {tuple(self.matrix.shape)}.")
        self.shape = (self.matrix.shape[1],) if shape is None else tuple(shape)
        if math.prod(self.shape) != self.matrix.shape[1]:
            raise InputError(f"{self.matrix.shape[1]} columns cannot act on shape {self.shape}.")
        self._transpose = self.matrix.t().coalesce() if self.matrix.is_sparse else self.matrix.t()

    @staticmethod
    def _times(matrix: Tensor, x: Tensor) -> Tensor:
        if matrix.dtype != x.dtype or matrix.device != x.device:
            dtype = torch.promote_types(matching(matrix, x).dtype, x.dtype)
            matrix, x = matrix.to(x.device, dtype), x.to(dtype)
        if x.ndim == 1 and not matrix.is_sparse:
            return matrix @ x
        return (matrix @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], -1)

    def apply(self, x: Tensor) -> Tensor:
        if tuple(x.shape[-len(self.shape) :]) != self.shape:
            raise InputError(f"The matrix acts on shape {self.shape}, not on {tuple(x.shape)}.")
        return self._times(self.matrix, x.flatten(-len(self.shape)))

    def apply_adjoint(self, y: Tensor) -> Tensor:
        return self._times(self._transpose, y.conj()).conj().unflatten(-1, self.shape)

    def norm(self, x: Tensor) -> float:
        matrix = self.matrix.detach()
        if matrix.is_sparse or min(matrix.shape) > _LARGEST_SVD:
            return estimate_norm(self, x)
        precise = matrix.to(torch.promote_types(matrix.dtype, torch.float64))
        return float(torch.linalg.matrix_norm(precise, 2)) * (1 + 1e-12)
