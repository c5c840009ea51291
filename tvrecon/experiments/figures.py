"""The figures of an experiment, and their files."""

from __future__ import annotations

import io
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm

from tvrecon._util.arrays import to_numpy
from tvrecon.dynamics import flow_matrix, gauss_seidel_matrix, integrate_flow, spectral_radius
from tvrecon.evaluation.sheets import picture_sheet
from tvrecon.experiments.cases import PROBLEMS, Case
from tvrecon.experiments.curves import Series, add_legend, curves, draw, has_curve, new_figure
from tvrecon.experiments.outcome import Group, Outcome
from tvrecon.experiments.runs import build_case
from tvrecon.experiments.spelling import figure_text
from tvrecon.problems import QuadraticGame

_FLOWS = {"naive": False, "with velocity correction": True}
_MOST_PICTURES_PER_ROW = 5
_FLOW_TIME = 8.0
_PIXELS_ACROSS = {"png": 1200, "pdf": 2400, "svg": 2400}  # In a vector file, only of pictures.


def paper_style() -> AbstractContextManager:
    """Small letters and TeX's maths. Journals refuse the Type 3 fonts that are the default."""
    return matplotlib.rc_context(
        {
            "font.size": 8,
            "axes.titlesize": 8,
            "figure.titlesize": 9,
            "mathtext.fontset": "cm",
            "pdf.fonttype": 42,
        }
    )


def as_file(figure: Figure, format: str) -> bytes:
    buffer = io.BytesIO()
    # It complains of the dates in Matplotlib's own maths fonts as it embeds them.
    logging.getLogger("fontTools.ttLib.tables._h_e_a_d").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A label may be in any script.
        figure.savefig(buffer, format=format, dpi=_PIXELS_ACROSS[format] / figure.get_figwidth())
    return buffer.getvalue()


def group_figures(outcome: Outcome, group: Group) -> Iterator[tuple[str, Figure]]:
    """Curves of all the group's cases together, and the other figures of its first case."""
    config, wanted = outcome.config, outcome.config.figures
    series = [(e.label, records) for e, records in zip(config.solvers, group.records, strict=True)]
    title = group.title
    if len(group.cases) > 1:
        title += f": mean and deviation of {len(group.cases)} runs"
    for name in outcome.residual_name, *["psnr"] * ("psnr" in wanted), *config.metrics:
        if has_curve(series, name):
            kind = "convergence" if name == outcome.residual_name else name
            yield kind, curves(series, name, title)

    fields, first = config.cases()[group.cases[0]], [(label, runs[:1]) for label, runs in series]
    factory, title = PROBLEMS[config.problem_type], config.case_title(fields)
    case = build_case(factory, config.arguments(fields), config.seed_of(fields))
    if case.reference is not None:
        yield "pictures", _pictures(case, first, title)
    if "iterates" in wanted and has_curve(first, "x1"):
        yield "iterates", _iterates(first, title)
    if "spectra" in wanted and isinstance(case.problem, QuadraticGame):
        yield "spectra", _spectra(case.problem, title)
    if "flows" in wanted and isinstance(case.problem, QuadraticGame):
        yield "flows", _flows(case.problem, title)


def _iterates(series: Series, title: str) -> Figure:
    figure, grid = new_figure(title, 3, 2, height=5)
    lines: dict[str, object] = {}
    for (row, column), axes in np.ndenumerate(grid):
        side, entry = "xy"[column], row + 1
        axes.set_visible(has_curve(series, f"{side}{entry}"))
        axes.set(xlabel="iteration $k$" if row == 2 else "", ylabel=f"${side}_{entry}$")
        lines |= draw(axes, series, "iteration", f"{side}{entry}")
    add_legend(figure, lines)
    return figure


def _pictures(case: Case, series: Series, title: str) -> Figure:
    panels = [("reference", case.reference), ("input", case.observed)]
    panels += [
        (f"{label}\n{r.psnr:.2f} dB", r.image) for label, (r,) in series if r.image is not None
    ]
    shown = [
        (caption, _plane(to_numpy(picture))) for caption, picture in panels if picture is not None
    ]
    across = math.ceil(len(shown) / math.ceil(len(shown) / _MOST_PICTURES_PER_ROW))
    rows = [shown[k : k + across] for k in range(0, len(shown), across)]
    return picture_sheet(rows, title, inches=2.2, typeset=figure_text)


def _plane(picture: np.ndarray) -> np.ndarray:
    if picture.ndim == 3 and len(picture) == 3:
        return np.moveaxis(picture, 0, -1)
    while picture.ndim > 2:
        picture = picture[len(picture) // 2]
    return np.atleast_2d(picture)


def _spectra(game: QuadraticGame, title: str) -> Figure:
    figure, ((plane, radii),) = new_figure(title, 1, 2)
    for name, corrected in _FLOWS.items():
        values = np.linalg.eigvals(flow_matrix(game.matrix, game.mu, corrected=corrected))
        plane.plot(values.real, values.imag, "o", ms=4, label=name)
    plane.axvline(0, color="k", lw=0.8)
    plane.set(title="Spectra of the flows", xlabel="real part", ylabel="imaginary part")
    steps = np.linspace(0.02, 2.3, 40) * game.mu / game.norm
    found = [spectral_radius(gauss_seidel_matrix(game.matrix, game.mu, step)) for step in steps]
    radii.plot(steps, found, "o", ms=3, label="computed")
    radii.plot(steps, 1 / (1 + steps), label=r"$1 / (1 + \alpha)$")
    radii.axvline(2 * game.mu / game.norm, color="k", lw=0.8, label=r"$2 \mu / \|A\|$")
    radii.set(title="Gauss-Seidel scheme", xlabel=r"step $\alpha$", ylabel="spectral radius")
    plane.legend(fontsize=7)
    radii.legend(fontsize=7)
    return figure


def _flows(game: QuadraticGame, title: str) -> Figure:
    figure, ((naive, corrected, decay),) = new_figure(title, 1, 3)
    flow = integrate_flow(game, _FLOW_TIME, gamma0=game.mu, beta0=game.mu, points=600)
    times, size = to_numpy(flow.t), len(game.x0)
    step = expm(flow_matrix(game.matrix, game.mu, corrected=False) * times[1])
    states = [np.ones(len(step))]
    for _ in times[1:]:
        states.append(step @ states[-1])
    naive.plot([state[0] for state in states], [state[size] for state in states], "C0")
    corrected.plot(to_numpy(flow.x[:, 0]), to_numpy(flow.y[:, 0]), "C1")
    for axes, name in zip((naive, corrected), _FLOWS, strict=True):
        axes.plot(1, 1, "ko", 0, 0, "k*")
        axes.set(title=f"Flow, {name}", xlabel="$x_1$", ylabel="$y_1$")
    energy = to_numpy(flow.energy(0 * game.x0, 0 * game.y0))
    decay.semilogy(times, energy, "C1", label="APDG flow")
    decay.semilogy(times, energy[0] * np.exp(-times), "k--", lw=0.8, label="$e^{-t}$ bound")
    decay.set(title="Lyapunov function", xlabel="$t$")
    decay.legend(fontsize=7)
    return figure
