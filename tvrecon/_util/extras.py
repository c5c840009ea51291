"""Imports that need an optional extra."""

from __future__ import annotations

import importlib
from typing import Any

from tvrecon.errors import UnsupportedError


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UnsupportedError(
            f"This needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'Install tvrecon with its {extra} extra: pip install ".[{extra}]" in a checkout.'
        ) from None
