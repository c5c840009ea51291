"""Writes the files of an experiment's folder."""

from __future__ import annotations

import base64
import io
import json
import platform
import re
from collections.abc import Iterator
from dataclasses import asdict
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
from ruamel.yaml import YAML

from tvrecon.evaluation.sheets import as_png
from tvrecon.experiments import signatures, tables
from tvrecon.experiments.cases import PROBLEMS, SUPPLIED
from tvrecon.experiments.config import CONFIG_VERSION, Config
from tvrecon.experiments.figures import case_figures
from tvrecon.experiments.outcome import Outcome, case_title, spelled
from tvrecon.experiments.runs import build_case
from tvrecon.io.atomic import atomic_file, write_text
from tvrecon.io.csv_table import csv_text
from tvrecon.solvers.names import SOLVERS

MOST_DRAWN_CASES = 24
_OWN_FILE = re.compile(r"(histories|figures)/[\w.-]+\.(csv|png)")


def write_reports(outcome: Outcome, out: Path) -> None:
    rows, laid_out, legend = outcome.rows(), tables.make_tables(outcome), tables.legend(outcome)
    cells = (
        [spelled(v) if isinstance(v, tuple | Path) else v for v in row.values()] for row in rows
    )
    write_text(out / "results.csv", csv_text([list(rows[0]), *cells]))
    resolved = resolved_config(outcome.config)
    write_text(out / "resolved.yaml", resolved)
    notes = "".join(f"- {tables.markdown_text(note)}\n" for note in outcome.notes())
    write_text(
        out / "tables.md", "\n".join([*map(tables.as_markdown, laid_out), legend + "\n", notes])
    )
    latex = [tables.as_latex(table, legend) for table in laid_out]
    latex += [rf"{{\small {tables.latex_text(note)}\par}}" for note in outcome.notes()]
    write_text(out / "tables.tex", "\n".join(latex) + "\n")

    figures = dict(_figures(outcome))
    _replace_listed(out, dict(_histories(outcome)) | figures)
    template = resources.files(__package__).joinpath("report.html.j2").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        title=outcome.config.title,
        tables=laid_out,
        legend=legend,
        notes=outcome.notes(),
        figures={name: base64.b64encode(png).decode() for name, png in figures.items()},
        undrawn=max(len(outcome.records) - MOST_DRAWN_CASES, 0),
        rows=rows,
        spelled=spelled,
        resolved=resolved,
    )
    write_text(out / "report.html", page)


def _slug(number: int, text: str) -> str:
    return f"{number + 1:02d}-{re.sub(r'[^A-Za-z0-9.]+', '-', text).strip('-.')[:60]}"


def _histories(outcome: Outcome) -> Iterator[tuple[str, bytes]]:
    config = outcome.config
    for case, (fields, records) in enumerate(zip(config.cases(), outcome.records, strict=True)):
        for solver, (entry, record) in enumerate(zip(config.solvers, records, strict=True)):
            if record.history:
                name = f"{_slug(case, case_title(config, fields))}_{_slug(solver, entry.label)}"
                rows = [list(record.history), *zip(*record.history.values(), strict=True)]
                yield f"histories/{name}.csv", csv_text(rows).encode()


def _figures(outcome: Outcome) -> Iterator[tuple[str, bytes]]:
    config = outcome.config
    labels = [entry.label for entry in config.solvers]
    for number, fields in enumerate(config.cases()[:MOST_DRAWN_CASES]):
        case = build_case(PROBLEMS[config.problem_type], config.arguments(fields), config.seed)
        runs, title = (
            list(zip(labels, outcome.records[number], strict=True)),
            case_title(config, fields),
        )
        for kind, figure in case_figures(outcome, case, runs, title):
            yield f"figures/{_slug(number, title)}_{kind}.png", as_png(figure)


def _replace_listed(out: Path, files: dict[str, bytes]) -> None:
    """Write these, and remove those that an earlier config left, and no file of the user's."""
    listing = out / "runs" / "written.txt"
    earlier = listing.read_text("utf-8").split() if listing.is_file() else []
    for name in earlier:
        if name not in files and _OWN_FILE.fullmatch(name):
            (out / name).unlink(missing_ok=True)
    write_text(listing, "\n".join(files))
    for name, content in files.items():
        with atomic_file(out / name) as file:
            file.write(content)


def resolved_config(config: Config) -> str:
    """The config with every default filled in and the versions added. It can be run itself."""

    def defaults(factory: Any) -> dict[str, Any]:
        known = signatures.parameters(factory).items()
        return {k: p.default for k, p in known if isinstance(p.default, str | int | float | tuple)}

    problem = defaults(PROBLEMS[config.problem_type]) | config.arguments(config.problem)
    resolved = {
        "version": CONFIG_VERSION,
        "title": config.title,
        "problem": {"type": config.problem_type}
        | {k: v for k, v in problem.items() if k not in (*SUPPLIED, *config.sweep)},
        "sweep": {
            k: [config.arguments({k: v})[k] for v in values] for k, values in config.sweep.items()
        },
        "solvers": [
            {"name": s.name, "label": s.label}
            | defaults(SOLVERS[s.name])
            | s.options
            | ({"tune": s.tune} if s.tune else {})
            for s in config.solvers
        ],
        "stop": {key: value for key, value in asdict(config.stop).items() if value is not None},
        "seed": config.seed,
        "device": config.device,
        "figures": config.figures,
        "versions": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in ("tvrecon", "torch", "numpy")},
    }
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.width = 4096
    yaml.dump(json.loads(json.dumps(resolved, default=str)), text)
    return text.getvalue()
