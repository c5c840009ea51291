"""Messages, progress bars and exit statuses."""

from __future__ import annotations

import functools
import io
import logging
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer

from tvrecon.errors import InputError, explain

if TYPE_CHECKING:
    from rich.console import Console

FAILED, WRONG_USAGE, INTERRUPTED = 1, 2, 130
Advance = Callable[[int, int, str], None]


def printable(text: object) -> str:
    """With control characters spelled out, so that a file's name cannot drive the terminal."""
    return "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in str(text))


def say(text: object) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def results_console() -> Console:
    """For tables on standard output. Nothing is read as markup, and a pipe gets whole lines."""
    from rich.console import Console

    return Console(
        markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 400
    )


@contextmanager
def progress_bar() -> Iterator[Advance]:
    """Yields a function of (done, total, what). It shows a bar only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, total, what: None
        return
    from rich import progress
    from rich.console import Console
    from rich.table import Column

    what = progress.TextColumn(
        "{task.description}", markup=False, table_column=Column(no_wrap=True, ratio=1)
    )
    columns = (
        progress.BarColumn(30),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        what,
    )
    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    with progress.Progress(
        *columns, console=console, transient=True, expand=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total, what: bar.update(
            task, completed=done, total=total, description=printable(what)
        )


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def _interrupt(*_signal: object) -> None:
    raise KeyboardInterrupt


@functools.cache
def _prepare_process() -> None:
    # The codecs log what they work around. What matters of it reaches the user as a file's message.
    for name in ("tifffile", "imagecodecs", "nibabel", "pydicom"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", module=r"PIL\.")
    if isinstance(sys.stdout, io.TextIOWrapper):  # A label need not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    if sys.stderr.isatty():
        logging.getLogger("tvrecon").setLevel(logging.INFO)
        logging.getLogger("tvrecon").addHandler(_Notices())
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _interrupt)  # so that partial files are removed


def _whereabouts(error: Exception) -> str:
    places = [
        f" ({frame.f_code.co_filename}, line {line}, in {frame.f_code.co_qualname})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").startswith("tvrecon_plugin_")
    ]
    return places[-1] if places else " (TVRECON_DEBUG=1 shows where.)"


def plain_errors(command: Callable[..., None]) -> Callable[..., None]:
    """Turn errors into one line and an exit status. TVRECON_DEBUG=1 shows the traceback."""

    @functools.wraps(command)
    def guarded(*arguments: Any, **options: Any) -> None:
        _prepare_process()
        try:
            command(*arguments, **options)
        except typer.Exit:
            raise
        except KeyboardInterrupt:
            say("Interrupted. What was finished is kept: run the same command to go on.")
            raise typer.Exit(INTERRUPTED) from None
        except Exception as error:
            if os.environ.get("TVRECON_DEBUG"):
                raise
            is_expected = isinstance(error, InputError | OSError | MemoryError)
            say(f"Error: {explain(error)}{'' if is_expected else _whereabouts(error)}")
            raise typer.Exit(WRONG_USAGE if isinstance(error, InputError) else FAILED) from None

    return guarded
