"""Decides, before any work, what becomes of each file."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from tvrecon._util.registry import suggestion
from tvrecon.errors import InputError
from tvrecon.io.conversion import check_dtype
from tvrecon.io.file_format import Series
from tvrecon.io.folders import is_image_name, visible_entries
from tvrecon.io.formats import FORMATS, format_in_folder, format_named, suffix_of, why_unsupported
from tvrecon.io.formats.zarr_store import is_zarr
from tvrecon.io.slices import numbered_series


@dataclass(frozen=True)
class Job:
    """One file. ``format`` and ``dtype`` None keep the input's. It may be a slice of a ``series``.

    A ``status`` means that there is nothing to write.
    """

    input: Path
    output: Path | None
    format: str | None = None
    status: str | None = None
    message: str = ""
    dtype: str | None = None
    series: Series | None = field(default=None, compare=False, repr=False)


Work = tuple[Job, ...]
"""What is solved together: one file, or a volume's slices in order."""


@dataclass
class Plan:
    jobs: list[Job] = field(default_factory=list)
    other_files: int = 0
    unvisited_folders: int = 0
    settings: dict[str, object] = field(default_factory=dict)


def pending_work(jobs: list[Job]) -> list[Work]:
    """A slice whose output exists still takes part, so that a resumed run gives the same result."""
    by_input = {job.input: job for job in jobs}
    works = {
        id(job.series or job): (job.series.paths if job.series else (job.input,))
        for job in jobs
        if not job.status
    }
    return [tuple(by_input[path] for path in paths) for paths in works.values()]


def make_plan(
    source: Path,
    target: Path,
    *,
    recursive: bool = False,
    overwrite: bool = False,
    format: str | None = None,
    dtype: str | None = None,
    stack: bool = False,
    exclude: Path | None = None,
) -> Plan:
    """``exclude`` is a mask or a PSF that may lie among the images."""
    if format is not None and format_named(format) is None:
        names = [*FORMATS, *(end[1:] for known in FORMATS.values() for end in known.suffixes)]
        raise InputError(f"There is no format {format!r}. {suggestion(format, names)}")
    if not source.exists():
        raise InputError(f"{source} does not exist. Give an image or a folder of images.")
    if source.is_dir() and not is_zarr(source):
        if target.is_file() or (
            not target.exists() and (is_image_name(target.name) or is_zarr(target))
        ):
            raise InputError(
                f"{source} is a folder, so the output must be a folder too, not {target}."
            )
        plan = Plan()
        jobs = list(_walk(source, target, target.resolve(), recursive, format, plan))
        helper = exclude and exclude.resolve()
        jobs = [job for job in jobs if not helper or job.input.resolve() != helper]
        plan.jobs = _in_series(_with_distinct_outputs(jobs), stack)
    elif stack:
        raise InputError(f"--stack needs a folder of slices, and {source} is not one.")
    else:
        plan = Plan([_single(source, target, format)])
    for wanted in {job.format for job in plan.jobs if job.format}:
        check_dtype(wanted, dtype)
    originals = {_identity(job.input) for job in plan.jobs}
    plan.jobs = [_guarded(replace(job, dtype=dtype), originals, overwrite) for job in plan.jobs]
    plan.settings = {"recursive": recursive, "overwrite": overwrite, "format": format}
    plan.settings |= {"dtype": dtype, "stack": stack}
    return plan


def _single(source: Path, target: Path, format: str | None) -> Job:
    if (target.is_dir() or not (target.suffix or target.exists())) and not is_zarr(target):
        return _job(source, target, format)
    if is_zarr(target):
        inner, outer = sorted((source.resolve(), target.resolve()), key=lambda p: -len(p.parts))
        if inner != outer and inner.is_relative_to(outer):
            raise InputError(f"{inner} lies inside the store {outer}. Choose an output beside it.")
        return Job(source, target, "zarr")
    wanted = format_named(suffix_of(target.name))
    if wanted is None:
        raise InputError(
            f"The output {target} needs a suffix that names its format, such as .png or .tif."
        )
    if format is not None and format_named(format) != wanted:
        raise InputError(
            f"--format {format} contradicts the name {target.name}. Leave out --format."
        )
    keeps_format = format is None and format_named(suffix_of(source.name)) == wanted
    return Job(source, target, None if keeps_format else wanted)


def _job(source: Path, folder: Path, format: str | None) -> Job:
    if why := why_unsupported(source.name):
        return Job(source, None, status="unsupported", message=why)
    if format is None:
        return Job(source, folder / source.name, "zarr" if is_zarr(source) else None)
    wanted, suffix = FORMATS[format_named(format) or ""], suffix_of(source.name)
    if format_named(suffix) == wanted.name:
        return Job(source, folder / source.name, wanted.name)
    typed = f".{format.lower().removeprefix('.')}"
    # What follows the last dot of a DICOM file's name may be all that tells it from the next.
    stem = source.name.removesuffix(suffix) if format_named(suffix) else source.name
    end = typed if format_named(typed) else wanted.suffixes[0]
    return Job(source, folder / (stem + end), wanted.name)


def _walk(
    source: Path,
    target: Path,
    outputs: Path,
    recursive: bool,
    format: str | None,
    plan: Plan,
    above: tuple[Path, ...] = (),
) -> Iterator[Job]:
    try:
        entries = visible_entries(source)
    except OSError as error:
        yield Job(
            source, None, status="failed", message=f"The folder cannot be read: {error.strerror}."
        )
        return
    above = (*above, source.resolve())
    for path in entries:
        if not os.path.isdir(path):  # noqa: PTH112 (unlike Path's, it never raises)
            if not (is_image_name(path.name) or format_in_folder(path)):
                plan.other_files += 1
            elif os.path.isfile(path):  # noqa: PTH113
                yield _job(path, target, format)
            else:
                yield Job(
                    path, None, status="failed", message="It is a broken link, or not a plain file."
                )
        elif path.resolve() in (outputs, *above):
            continue  # Results are never inputs, and a link back up would never end.
        elif is_zarr(path):
            yield _job(path, target, format)
        elif recursive:
            yield from _walk(path, target / path.name, outputs, recursive, format, plan, above)
        else:
            plan.unvisited_folders += 1


def _in_series(jobs: list[Job], stack: bool) -> list[Job]:
    """In each folder, the volumes that a format finds. With ``stack``, the rest are one too."""
    folders: dict[Path, dict[Path, str | None]] = {}
    for job in jobs:
        if not job.status and job.input.is_file():
            folders.setdefault(job.input.parent, {})[job.input] = format_in_folder(job.input)
    found: dict[Path, Series] = {}
    for files in folders.values():
        for known in FORMATS.values():
            paths = [path for path, name in files.items() if name == known.name]
            if known.find_series and len(paths) > 1:
                found |= {p: series for series in known.find_series(paths) for p in series.paths}
        if stack and len(rest := [path for path in files if path not in found]) > 1:
            found |= dict.fromkeys(rest, numbered_series(rest))
    return [replace(job, series=found.get(job.input)) for job in jobs]


def _folded(path: Path) -> str:
    """Names that macOS or Windows would take for one file fold to the same text."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def _with_distinct_outputs(jobs: list[Job]) -> list[Job]:
    """Where a.jpg and a.tif would both become a.png, they become a.jpg.png and a.tif.png."""
    claims: dict[str, list[Job]] = {}
    for job in jobs:
        if job.output is not None:
            claims.setdefault(_folded(job.output), []).append(job)
    taken, distinct = set(claims), []
    for job in jobs:
        rivals = claims[_folded(job.output)] if job.output else []
        if job.output and len(rivals) > 1 and job.output.name != job.input.name:
            output, number = job.output.with_name(job.input.name + job.output.suffix), 1
            while _folded(output) in taken:
                number += 1
                output = output.with_name(f"{job.input.name}.{number}{output.suffix}")
            taken.add(_folded(output))
            job = replace(
                job,
                output=output,
                message=f"It is named {output.name}, since {job.output.name} would clash.",
            )
        distinct.append(job)
    return distinct


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _guarded(job: Job, originals: set[tuple[int, int] | None], overwrite: bool) -> Job:
    existing = job.output and _identity(job.output)
    if job.status or not existing:
        return job
    is_itself = existing == _identity(job.input)
    if existing in originals and not is_itself:
        return replace(
            job,
            status="failed",
            message=f"Its output {job.output} is another input. Choose another folder.",
        )
    if overwrite:
        return job
    cause = "The output is the original itself" if is_itself else "The output exists"
    return replace(job, status="skipped", message=f"{cause}; --overwrite replaces it.")
