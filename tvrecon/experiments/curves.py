"""A measure against iterations and time: a line for each solver, with a band for several runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tvrecon.experiments.metrics import OBJECTIVE, OBJECTIVE_GAP
from tvrecon.experiments.runs import Record
from tvrecon.experiments.spelling import figure_text

Series = Sequence[tuple[str, Sequence[Record]]]
"""For each solver, its label and its runs."""

WIDTH = 7.0  # inches: a page's text, so that the letters keep their size in a paper
_DASHES, _MARKERS = ("-", "--", "-."), "osD^v"  # for print in black and white
_BAND_POINTS = 400  # More would only swell a vector file.
_AXIS_LABELS = {
    "iteration": "iteration $k$",
    "seconds": "time (s)",
    "kkt": r"KKT residual $r(x_k, y_k)$",
    "kkt_relative": r"relative KKT residual $r(x_k, y_k)$",
    "psnr": "PSNR (dB)",
    OBJECTIVE: "objective $F(x_k)$",
    OBJECTIVE_GAP: r"$|F(x_k) - F^\star| \,/\, \max(|F^\star|, 1)$",
    "duality_gap": "duality gap",
}
_ERRORS = "kkt", "kkt_relative", OBJECTIVE_GAP, "duality_gap"  # These fall to zero.


def new_figure(title: str, rows: int, columns: int, height: float = 2.9) -> tuple[Figure, Any]:
    figure = Figure((WIDTH, height), layout="constrained")
    figure.suptitle(figure_text(title))
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
    return figure, grid


def has_curve(series: Series, name: str) -> bool:
    return any(all(name in record.history for record in records) for _, records in series)


def curves(series: Series, name: str, title: str) -> Figure:
    figure, ((by_iteration, by_time),) = new_figure(title, 1, 2)
    histories = [r.history for _, records in series for r in records if name in r.history]
    values = np.concatenate([history[name] for history in histories])
    positive = values[(values > 0) & (values < np.inf)]
    spans_decades = len(positive) == len(values) and positive.max() > 100 * positive.min()
    is_log = len(positive) > 0 and (name in _ERRORS or (name != "psnr" and spans_decades))
    by_time.sharey(by_iteration)
    for axes, across in (by_iteration, "iteration"), (by_time, "seconds"):
        lines = draw(axes, series, across, name, is_log)
        ends = [history[across][-1] for history in histories if across in history]
        # A fast run would be a vertical line beside a slow one.
        is_wide = bool(ends) and max(ends) > 20 * min(ends)
        axes.set(xlabel=_AXIS_LABELS[across], xscale="log" if is_wide else "linear")
        axes.tick_params("x", which="minor", labelbottom=False)  # They would run into each other.
    by_iteration.set_ylabel(_AXIS_LABELS.get(name) or figure_text(name))
    if is_log:
        by_iteration.set_yscale("log")
        # A run that diverges would flatten all the others.
        starts = [h[name][0] for h in histories if "iteration" in h and 0 < h[name][0] < np.inf]
        if starts and by_iteration.get_ylim()[1] > (ceiling := 1e4 * min(starts)):
            by_iteration.set_ylim(positive.min() / 2, ceiling)
    add_legend(figure, lines)
    return figure


def draw(axes: Axes, series: Series, across: str, up: str, is_log: bool = False) -> dict[str, Any]:
    """The lines by label. Each solver keeps its colour from figure to figure."""
    lines = {}
    for k, (label, records) in enumerate(series):
        if not all({across, up} <= record.history.keys() for record in records):
            continue
        x, (low, middle, high) = band([(r.history[across], r.history[up]) for r in records], is_log)
        style: dict[str, Any] = {"color": f"C{k % 10}", "ls": _DASHES[k % len(_DASHES)], "lw": 1.2}
        if len(x) == 1:
            style |= {"marker": _MARKERS[k % len(_MARKERS)], "ms": 4, "ls": ""}
            axes.vlines(x, low, high, style["color"], lw=0.8)
        elif len(records) > 1:
            axes.fill_between(x, low, high, color=style["color"], alpha=0.18, lw=0)
        (lines[label],) = axes.plot(x, middle, **style)
    return lines


def band(runs: Sequence[tuple[Any, Any]], is_log: bool) -> tuple[np.ndarray, np.ndarray]:
    """Places, and at each the mean less its deviation, the mean, and the mean plus its deviation.

    On a logarithmic axis they are those of the logarithms. A run that has ended keeps its last
    value, for without it the mean would jump up to that of the slower runs.
    """
    if len(runs) == 1:
        return np.array(runs[0][0]), np.array([runs[0][1]] * 3, float)
    if all(len(x) == 1 for x, _ in runs):
        places = np.mean([x for x, _ in runs], 0)
    else:
        places = np.unique(np.concatenate([x for x, _ in runs]))
        places = places[places >= max(x[0] for x, _ in runs)]
        places = places[np.unique(np.linspace(0, len(places) - 1, _BAND_POINTS).astype(int))]
    with np.errstate(all="ignore"):  # A zero, or a run that diverged, leaves a gap in the line.
        values = np.array([np.interp(places, x, np.log(y) if is_log else y) for x, y in runs])
        edges = values.mean(0) + np.outer([-1, 0, 1], values.std(0, ddof=1))
        return places, np.exp(edges) if is_log else edges


def add_legend(figure: Figure, lines: dict[str, Any]) -> None:
    """Below the plots, in as many columns as fit. The figure grows by its height."""
    letters_across, inches_per_row = 120, 0.17
    columns = max(1, letters_across // (max(map(len, lines), default=0) + 8))
    labels = [figure_text(label) for label in lines]
    figure.legend(lines.values(), labels, loc="outside lower center", ncols=columns, frameon=False)
    figure.set_figheight(figure.get_figheight() + inches_per_row * -(-len(lines) // columns))
