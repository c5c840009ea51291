"""Running a user's own Python file, on their explicit request, so that it can register things."""

from __future__ import annotations

import sys
import traceback
import types
from pathlib import Path

from tvrecon.errors import InputError


def load_plugin(path: Path) -> None:
    module = types.ModuleType(f"tvrecon_plugin_{path.stem}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module  # Dataclasses and annotations are looked up there.
    sys.path.append(str(path.resolve().parent))
    try:
        exec(compile(path.read_bytes(), module.__file__, "exec"), vars(module))
    except Exception as error:
        frames = [
            f for f in traceback.extract_tb(error.__traceback__) if f.filename == module.__file__
        ]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise InputError(f"{path}{line}: {type(error).__name__}: {error}") from error
    try:
        import cloudpickle
    except ImportError:  # It comes with Dask, and only a cluster needs it.
        return
    cloudpickle.register_pickle_by_value(module)
