"""A thread that works only on the newest request."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Newest(Generic[Item]):
    """A request is an iterator. One that a newer has replaced is not asked for another item."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1, thread_name_prefix="tvrecon-preview")
        self._wanted: Iterator[Item] | None = None
        self._last: Future[None] | None = None
        self._ready: deque[Item | Exception] = deque(maxlen=1)

    @property
    def is_busy(self) -> bool:
        """Whether `take` has, or may yet have, something to give."""
        return (self._last is not None and not self._last.done()) or bool(self._ready)

    def request(self, items: Iterator[Item]) -> None:
        self._wanted = items
        self._last = self._pool.submit(self._work, items)

    def drop(self) -> None:
        self._wanted = None

    def close(self) -> None:
        self.drop()
        self._pool.shutdown(wait=False)

    def take(self) -> Item | Exception | None:
        """The latest item, or the error that came in its place."""
        return self._ready.pop() if self._ready else None

    def _work(self, items: Iterator[Item]) -> None:
        try:
            while items is self._wanted:
                self._ready.append(next(items))
        except StopIteration:
            pass
        except Exception as error:
            if items is self._wanted:
                self._ready.append(error)
