"""Tables in Markdown and LaTeX, and the LaTeX document that shows them with the figures."""

from __future__ import annotations

import re
from collections.abc import Iterable

from tvrecon.experiments.spelling import latex_text, markdown_text
from tvrecon.experiments.tables import Cell, Table


def as_markdown(table: Table) -> str:
    width = len(table.headings)
    rows = [["Algorithm", *map(markdown_text, table.headings)], ["---", *["---:"] * width]]
    for label, cells in table.rows:
        figures = [f"**{cell.text}**" if cell.best else cell.text for cell in cells]
        text = markdown_text(label)
        rows.append([text, *figures] if cells else [f"*{text}*", *[""] * width])
    lines = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"## {markdown_text(table.title)}\n\n{lines}"


def as_latex(table: Table, caption: str) -> str:
    """Needs the booktabs package."""
    span, width = len(table.measures), len(table.headings)
    cases = [rf"\multicolumn{{{span}}}{{c}}{{{latex_text(case)}}}" for case in table.cases]
    measures = [latex_text(measure) for measure in table.measures] * max(len(cases), 1)
    lines = [_row("Algorithm", cases or measures)]
    if cases and span > 1:
        lines.append(_row("", measures))
    for number, (label, cells) in enumerate(table.rows):
        if not (cells and number):
            lines.append(r"\midrule")
        if cells:
            lines.append(_row(latex_text(label), (_cell(c, is_mean=not cases) for c in cells)))
        else:
            lines.append(rf"\multicolumn{{{width + 1}}}{{l}}{{\emph{{{latex_text(label)}}}}} \\")
    lines = [
        r"\begin{table}[ht]",
        r"\centering\small",
        rf"\caption{{{latex_text(table.title)}. {latex_text(caption)}}}",
        rf"\begin{{tabular}}{{l{'c' * width}}}",
        r"\toprule",
        *lines,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _row(first: str, others: Iterable[str]) -> str:
    return " & ".join([first, *others]) + r" \\"


def _cell(cell: Cell, is_mean: bool) -> str:
    text = latex_text(cell.text)
    if is_mean:
        text = re.sub(r"(?<=[\d)])e(-?\d+)$", r"${}\\cdot 10^{\1}$", text)
    if not cell.best:
        return text
    return rf"\textbf{{\boldmath {text}}}" if "$" in text else rf"\textbf{{{text}}}"


_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,amssymb,booktabs,graphicx}
\setlength{\parindent}{0pt}
\setlength{\belowcaptionskip}{6pt}
\setlength{\tabcolsep}{4pt}
% A table that is wider than the page is shrunk to fit.
\newsavebox{\tablebox}
\AddToHook{env/tabular/before}{\begin{lrbox}{\tablebox}}
\AddToHook{env/tabular/after}{\end{lrbox}%
  \resizebox{\ifdim\wd\tablebox>\linewidth\linewidth\else\width\fi}{!}{\usebox{\tablebox}}}
"""


def latex_document(title: str, figures: Iterable[str]) -> str:
    """For pdflatex, in the experiment's folder."""
    size = r"width=\linewidth,height=0.45\textheight,keepaspectratio"
    lines = [
        r"\begin{document}",
        rf"\section*{{{latex_text(title)}}}",
        r"\input{tables.tex}",
        *(rf"\begin{{center}}\includegraphics[{size}]{{{name}}}\end{{center}}" for name in figures),
        r"\end{document}",
    ]
    return _PREAMBLE + "\n".join(lines) + "\n"
