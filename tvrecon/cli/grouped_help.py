"""``--help`` with the flags under headings, in plain text: typer does that only through rich."""

from __future__ import annotations

from typing import Any

from typer.core import TyperCommand

# Flags with no ``rich_help_panel`` are the common ones, and come first.
FILES, MODEL, ACCURACY, MACHINE = "Files", "The model", "Accuracy", "The machine, and large data"
_HEADINGS = "Arguments", "Options", FILES, MODEL, ACCURACY, MACHINE


class GroupedHelp(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {heading: [] for heading in _HEADINGS}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                plain = "Arguments" if parameter.param_type_name == "argument" else "Options"
                groups[getattr(parameter, "rich_help_panel", None) or plain].append(record)
        for heading, records in groups.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)
