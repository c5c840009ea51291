"""The folder in which a large job keeps its progress."""

from __future__ import annotations

import json
import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from tvrecon._util.resources import format_size
from tvrecon.errors import InputError
from tvrecon.io.atomic import write_text

SCRATCH_VERSION = 1


def scratch_size(shape: tuple[int, ...], dtype: np.dtype, working: np.dtype, axes: int) -> int:
    """A copy of the input, and v and w of two rounds."""
    return math.prod(shape) * (dtype.itemsize + 2 * (1 + max(axes, 2)) * working.itemsize)


def require_space(needs: dict[Path, int], cure: str) -> None:
    """Folders on one disk have to fit on it together. What they hold already counts as there."""
    by_disk: dict[int, tuple[Path, int]] = {}
    for folder, size in needs.items():
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        held = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
        disk = existing.stat().st_dev
        by_disk[disk] = existing, by_disk.get(disk, (existing, 0))[1] + size - held
    for folder, size in by_disk.values():
        if size > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"This needs up to {format_size(size)} of disk in {folder}, where "
                f"{format_size(free)} are free. {cure}"
            )


@contextmanager
def job_folder(
    folder: Path, identity: dict[str, Any], plan: dict[str, Any], restart: bool
) -> Iterator[dict[str, Any]]:
    """Hold the folder for one job. It is kept if the job is cut short, and removed once it is done.

    ``identity`` has to equal that of the job that left progress here. ``plan`` holds choices that
    must stay as they were first made; those in force are yielded.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / "lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another tvrecon is working on this output (in {folder}). Wait for it, or stop it."
        ) from None
    is_over = False
    try:
        plan = _adopt(folder, json.loads(json.dumps(identity, default=str)), plan, restart)
        try:
            yield plan
        except InputError:  # Solved tiles outlive a refusal: it may be the command that is wrong.
            is_over = not any(path.is_dir() for path in folder.glob("sample-*/*"))
            raise
        is_over = True
    finally:
        if is_over:
            (folder / "job.json").unlink(missing_ok=True)
        lock.release()
        if is_over:
            shutil.rmtree(folder, ignore_errors=True)


def _adopt(
    folder: Path, identity: dict[str, Any], plan: dict[str, Any], restart: bool
) -> dict[str, Any]:
    record = folder / "job.json"
    if record.exists():
        stored = json.loads(record.read_text("utf-8"))
        before = stored["identity"] if stored["version"] == SCRATCH_VERSION else {}
        # A setting that is newer than the job was off in it.
        off = {name: False for name, value in identity.items() if value is False}
        changed = [name for name, value in identity.items() if (off | before).get(name) != value]
        if not changed:
            return stored["plan"]
        if not restart:
            cause = (
                "the input has changed since"
                if changed == ["input"]
                else f"its {', '.join(changed)} differed"
            )
            raise InputError(
                f"An unfinished job for this output is in {folder}, but {cause}. Run it as before "
                "to go on, or add --overwrite to start again."
            )
        record.unlink()
    for leftover in folder.iterdir():
        if leftover.is_dir():
            shutil.rmtree(leftover)
    write_text(record, json.dumps({"version": SCRATCH_VERSION, "identity": identity, "plan": plan}))
    return plan
