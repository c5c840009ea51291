"""Lets a long solve tell the command line's bar how far it has come."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Listener = Callable[[int, int, str], None]
_listeners: list[Listener] = []  # for the whole process, since solves run on any thread


def tell(done: int, total: int, what: str) -> None:
    for listener in _listeners:
        listener(done, total, what)


@contextmanager
def told_to(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
