"""All the records of an experiment, by case and solver."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tvrecon.experiments.config import RESULT_COLUMNS, Config
from tvrecon.experiments.runs import Record


def spelled(value: Any) -> str:
    """A field's value as one would type it."""
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(spelled, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return (
        {None: "null", True: "true", False: "false"}[value]
        if value is None or isinstance(value, bool)
        else str(value)
    )


def settings_text(fields: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {spelled(value)}" for key, value in fields.items())


def case_title(config: Config, fields: Mapping[str, Any]) -> str:
    return settings_text({key: fields[key] for key in config.sweep}) or config.problem_type


@dataclass(frozen=True)
class Outcome:
    config: Config
    records: list[list[Record]]  # by case, then by solver
    kept: int  # how many runs were there from before

    @property
    def residual_name(self) -> str:
        return "kkt_relative" if self.config.stop.kkt is None else "kkt"

    def rows(self) -> list[dict[str, Any]]:
        return [
            {"type": self.config.problem_type, **fields, "solver": entry.name, "label": entry.label}
            | {name: getattr(record, name) for name in RESULT_COLUMNS}
            for fields, records in zip(self.config.cases(), self.records, strict=True)
            for entry, record in zip(self.config.solvers, records, strict=True)
        ]

    def notes(self) -> list[str]:
        """Why a solver does not apply, what tuning chose, and what would be unfair to omit."""
        notes = [
            f"{entry.label}: {record.note}"
            if record.status == "unsupported"
            else f"{entry.label} on {case_title(self.config, fields)}: {record.note}"
            for fields, records in zip(self.config.cases(), self.records, strict=True)
            for entry, record in zip(self.config.solvers, records, strict=True)
            if record.note
        ]
        notes += [
            f"{entry.label} is scored on its averages. iterate: last, or best, is often far better."
            for entry in self.config.solvers
            if entry.name in ("cp", "apd") and "iterate" not in entry.options | entry.tune
        ]
        return list(dict.fromkeys(notes))
