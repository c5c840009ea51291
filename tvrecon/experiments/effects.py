"""Finds a swept field that changes nothing, by comparing the problems that were built."""

from __future__ import annotations

import hashlib
import pickle
import secrets
from collections.abc import Mapping, Sequence
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch

from tvrecon.experiments.cases import Case


class _Contents(pickle.Pickler):
    """Writes what an object holds, closures included, and not where it is. It cannot be loaded."""

    def reducer_override(self, value: Any) -> Any:
        parts: list[Any]
        if isinstance(value, torch.Tensor) and value.layout == torch.strided:
            parts = [value.numpy(force=True)]
        elif isinstance(value, torch.Tensor):
            entries = value.to_sparse_coo().coalesce()
            parts = [value.shape, entries.indices(), entries.values()]
        elif isinstance(value, FunctionType):
            held = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = [id(value.__code__), value.__defaults__, value.__kwdefaults__, held]
        elif isinstance(value, ModuleType):
            parts = [value.__name__]
        else:
            return NotImplemented
        return list, (), None, iter(parts)


def content_digest(case: Case) -> bytes:
    """Equal for two cases only if they hold the same things."""
    digest = hashlib.sha256()
    try:
        _Contents(SimpleNamespace(write=digest.update)).dump(case)
    except Exception:  # What cannot be looked into has to be taken as different.
        return secrets.token_bytes()
    return digest.digest()


def idle_fields(grid: Mapping[str, Sequence[Any]], digests: Sequence[bytes]) -> list[str]:
    """Those that change no case, whatever the others are. There is a digest per combination."""
    kinds = np.unique([d.hex() for d in digests], return_inverse=True)[1]
    kinds = kinds.reshape([len(values) for values in grid.values()])
    return [
        name
        for axis, name in enumerate(grid)
        if kinds.shape[axis] > 1 and not np.ptp(kinds, axis).any()
    ]
