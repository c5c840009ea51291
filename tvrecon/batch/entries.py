"""What happened to each file, and the JSON report of it."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from tvrecon.api.report import Report
from tvrecon.batch.plan import Job
from tvrecon.errors import UnsupportedError, explain
from tvrecon.io.atomic import write_text

REPORT_VERSION = 1


@dataclass(frozen=True)
class Entry:
    job: Job
    status: str  # done, skipped, unsupported or failed
    message: str = ""
    notes: tuple[str, ...] = ()
    figures: dict[str, Any] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        paths = {"input": str(self.job.input), "output": self.job.output and str(self.job.output)}
        figures = dict.fromkeys(known.name for known in fields(Report)) | self.figures
        return paths | {
            "status": self.status,
            **figures,
            "message": self.message,
            "notes": self.notes,
        }


def done(job: Job, report: Report, notes: tuple[str, ...], channels: str) -> Entry:
    """With one figure for all the file's time points: the mean weight, and the worst accuracy."""
    combine: dict[str, Any] = {
        "weight": _mean,
        "sigma": _mean,
        "channel_weights": _mean,
        "converged": np.all,
    }
    figures: dict[str, Any] = {"backend": report.backend, "channels": channels}
    for name, values in vars(report).items():
        if name != "backend" and values is not None:
            figure = combine.get(name, np.max)(values).tolist()
            figures[name] = (
                None if isinstance(figure, float) and not math.isfinite(figure) else figure
            )
    if not figures["converged"]:
        notes += (f"It stopped after {figures['iterations']} iterations, short of the tolerance.",)
    return Entry(job, "done", notes=(*filter(None, [job.message]), *notes), figures=figures)


def _mean(values: np.ndarray) -> np.ndarray:
    return values[0] + (values - values[0]).mean(0)  # exact if all are equal


def failed(job: Job, error: BaseException) -> Entry:
    return Entry(
        job, "unsupported" if isinstance(error, UnsupportedError) else "failed", explain(error)
    )


def write_report(path: Path, settings: dict[str, Any], entries: list[Entry]) -> None:
    report = {
        "version": REPORT_VERSION,
        "settings": settings,
        "files": [e.as_json() for e in entries],
    }
    write_text(path, json.dumps(report, indent=2, default=str) + "\n")
