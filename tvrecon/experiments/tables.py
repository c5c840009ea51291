"""Tables laid out like the paper's: a row for each solver, and the cases across."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import dataclass
from typing import NamedTuple

from tvrecon.experiments.outcome import Outcome, settings_text
from tvrecon.experiments.runs import Record, rank

_MOST_COLUMNS = 6
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_LATEX |= {sign: "\\" + sign for sign in "&%$#_{}"}


class Cell(NamedTuple):
    text: str
    best: bool = False


@dataclass(frozen=True)
class Table:
    title: str
    cases: list[str]
    measures: list[str]  # the columns under each case
    rows: list[tuple[str, list[Cell]]]

    @property
    def headings(self) -> list[str]:
        if len(self.measures) == 1:
            return self.cases
        return [f"{case} {measure}" for case in self.cases for measure in self.measures]


def legend(outcome: Outcome) -> str:
    stop = outcome.config.stop
    kind, tol = (
        "relative KKT residual" if stop.kkt is None else "KKT residual",
        stop.kkt or stop.kkt_relative,
    )
    if not tol:
        return f"The {kind} after {stop.max_iter} iterations. The best of each case is bold."
    return (
        f"A whole number is the iteration at which the {kind} reached {tol:g}; any other is that "
        f"residual after {stop.max_iter} iterations. The best of each case is bold."
    )


def score(record: Record, residual: float | None) -> str:
    if record.status == "converged":
        return str(record.iterations)
    if record.status != "max_iter":
        return "--" if record.status == "unsupported" else record.status
    return re.sub(r"e([-+])0", r"e\1", f"{residual:.2e}")


def make_tables(outcome: Outcome) -> list[Table]:
    """One table, or one for each value of the first swept fields if it would be too wide."""
    config = outcome.config
    has_images = any(record.psnr is not None for row in outcome.records for record in row)
    measures = ["KKT", "PSNR"] if has_images else ["KKT"]
    across, per_table = list(config.sweep), _MOST_COLUMNS // len(measures)
    while len(across) > 1 and math.prod(len(config.sweep[key]) for key in across) > per_table:
        across.pop(0)
    outer = [key for key in config.sweep if key not in across]
    cases = zip(config.cases(), outcome.records, strict=True)
    tables = []
    for heading, group in itertools.groupby(
        cases, lambda c: settings_text({k: c[0][k] for k in outer})
    ):
        while part := list(itertools.islice(group, per_table)):
            columns = [
                column
                for _, records in part
                for column in _columns(outcome, records)[: len(measures)]
            ]
            rows = [
                (entry.label, [column[k] for column in columns])
                for k, entry in enumerate(config.solvers)
            ]
            names = [
                settings_text({k: fields[k] for k in across}) or config.problem_type
                for fields, _ in part
            ]
            tables.append(
                Table(": ".join(filter(None, (config.title, heading))), names, measures, rows)
            )
    return tables


def _columns(outcome: Outcome, records: list[Record]) -> tuple[list[Cell], list[Cell]]:
    residuals = [getattr(record, outcome.residual_name) for record in records]
    ranks = [
        rank(r.status, r.iterations, residual)
        for r, residual in zip(records, residuals, strict=True)
    ]
    scores = [
        Cell(score(record, residual), place == min(ranks) and place[1] < math.inf)
        for record, residual, place in zip(records, residuals, ranks, strict=True)
    ]
    return scores, [
        Cell("--" if record.psnr is None else f"{record.psnr:.4f}") for record in records
    ]


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|#!&~$])", r"\\\1", " ".join(text.split()))


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in " ".join(text.split()) if sign.isprintable())


def as_markdown(table: Table) -> str:
    rows = [
        ["Algorithm", *map(markdown_text, table.headings)],
        ["---", *["---:"] * len(table.headings)],
    ]
    for label, cells in table.rows:
        rows.append([markdown_text(label), *(f"**{c.text}**" if c.best else c.text for c in cells)])
    return f"## {markdown_text(table.title)}\n\n" + "".join(
        f"| {' | '.join(row)} |\n" for row in rows
    )


def as_latex(table: Table, caption: str) -> str:
    """Needs the booktabs package."""
    width = len(table.measures)
    head = [
        ["Algorithm", *(rf"\multicolumn{{{width}}}{{c}}{{{latex_text(c)}}}" for c in table.cases)]
    ]
    if width > 1:
        head.append(["", *table.measures * len(table.cases)])
    body = [
        [latex_text(label), *(rf"\textbf{{{c.text}}}" if c.best else c.text for c in cells)]
        for label, cells in table.rows
    ]
    lines = [
        r"\begin{table}[ht]",
        r"\centering\small",
        rf"\caption{{{latex_text(table.title)}. {latex_text(caption)}}}",
        rf"\begin{{tabular}}{{l{'c' * len(table.headings)}}}",
        r"\toprule",
        *(" & ".join(row) + r" \\" for row in head),
        r"\midrule",
        *(" & ".join(row) + r" \\" for row in body),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
