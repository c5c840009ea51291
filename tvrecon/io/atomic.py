"""Writing a file so that it is either whole or not there."""

from __future__ import annotations

import functools
import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":  # There an open file cannot be removed, which does a lock's job.
    import fcntl

_PARTIAL_NAME = re.compile(r"\.tvrecon-[0-9a-f]{16}\.part")
# Seconds without a write after which a partial file counts as abandoned, on a disk without locks.
# Less would tidy up sooner, and risk the file of a writer that is only suspended.
_ABANDONED_AFTER = 24 * 3600


@contextmanager
def atomic_file(path: Path, modified_ns: int | None = None) -> Iterator[BinaryIO]:
    """A hidden file beside ``path``, which takes that name only if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _tidy_once(path.parent.absolute())
    with _partial_file(path.parent) as (partial, file):
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())  # Or a crash could leave the new name on an empty file.
        with suppress(OSError):
            shutil.copymode(path, partial)
        if modified_ns is not None:
            set_modified(partial, modified_ns)
        partial.replace(path)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode("utf-8", "backslashreplace"))


def set_modified(path: Path, modified_ns: int) -> None:
    with suppress(OSError):  # Some network disks do not allow it.
        os.utime(path, ns=(time.time_ns(), modified_ns))


@contextmanager
def _partial_file(folder: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """A new file, locked until the block ends. The system frees the lock of a killed process."""
    while True:
        partial = folder / f".tvrecon-{secrets.token_hex(8)}.part"
        with ExitStack() as stack:
            stack.callback(_remove, partial)
            file = stack.enter_context(partial.open("x+b"))
            if sys.platform != "win32":
                holder = os.dup(file.fileno())  # The lock has to outlast the closing of the file.
                stack.callback(os.close, holder)
                with suppress(OSError):
                    fcntl.flock(holder, fcntl.LOCK_EX)
            if partial.exists():  # Another run may have tidied up just before the lock.
                yield partial, file
                return


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def remove_abandoned(folder: Path) -> None:
    """Remove the partial files of killed runs, and leave those of runs that are alive."""
    with suppress(OSError):
        for path in folder.glob(".tvrecon-*.part"):
            if _PARTIAL_NAME.fullmatch(path.name) and path.is_file():
                with suppress(OSError):
                    _remove_if_unlocked(path)


_tidy_once = functools.lru_cache(256)(remove_abandoned)


def _remove_if_unlocked(path: Path) -> None:
    if sys.platform == "win32":
        path.unlink()
        return
    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return
        except OSError:
            if time.time() - path.stat().st_mtime < _ABANDONED_AFTER:
                return
        path.unlink()
