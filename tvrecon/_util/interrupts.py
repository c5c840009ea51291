"""Lets Ctrl-C, which Python delivers to the main thread alone, stop solves on other threads."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

_stopping = threading.Event()


def check() -> None:
    """Called between stretches of iterations."""
    if _stopping.is_set():
        raise KeyboardInterrupt


@contextmanager
def stop_threads_on_error(pool: Executor) -> Iterator[None]:
    try:
        yield
    except BaseException:
        _stopping.set()
        try:
            pool.shutdown(cancel_futures=True)
        finally:
            _stopping.clear()
        raise
