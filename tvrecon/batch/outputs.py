"""Writing a job's output."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path

from tvrecon import __version__
from tvrecon.batch.entries import Entry, Solve, done
from tvrecon.batch.operations import Operation
from tvrecon.batch.plan import Job
from tvrecon.io.conversion import check_convertible
from tvrecon.io.formats import write_picture
from tvrecon.io.picture import Picture


def check_output(job: Job, picture: Picture) -> str:
    """The output's format. Raises, before any solving, if it cannot hold the picture."""
    format = job.format or picture.format
    check_convertible(picture, format, job.dtype)
    return format


def write_output(job: Job, picture: Picture, operation: Operation, solves: list[Solve]) -> Entry:
    assert job.output is not None
    picture = replace(picture, history=_history(operation))
    notes = write_picture(job.output, picture, picture.format, job.input.stat().st_mtime_ns)
    return done(job, solves, notes)


def _history(operation: Operation) -> str:
    settings = ", ".join(
        f"{name} {value.name if isinstance(value, Path) else value}"
        for name, value in asdict(operation).items()
        if value is not None and value is not False
    )
    text = f"{operation.verb} with tvrecon {__version__} ({settings})"
    return text.encode("ascii", "replace").decode()
