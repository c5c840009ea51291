"""The figures of one case."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm

from tvrecon._util.arrays import to_numpy
from tvrecon.dynamics import flow_matrix, gauss_seidel_matrix, integrate_flow, spectral_radius
from tvrecon.evaluation.sheets import literal, picture_sheet
from tvrecon.experiments.cases import Case
from tvrecon.experiments.outcome import Outcome
from tvrecon.experiments.runs import Record
from tvrecon.problems import QuadraticGame

Labelled = list[tuple[str, Record]]
_FLOWS = {"naive": False, "with velocity correction": True}
_DASHES = "-", "--", "-."  # for print in black and white
_PICTURES_PER_ROW = 4
_FLOW_TIME = 8.0


def case_figures(
    outcome: Outcome, case: Case, runs: Labelled, title: str
) -> Iterator[tuple[str, Figure]]:
    wanted, problem = outcome.config.figures, case.problem
    if any(record.history for _, record in runs):
        yield "convergence", _convergence(runs, outcome.residual_name, title)
    if case.reference is not None:
        yield "pictures", _pictures(case, runs, title)
    if "iterates" in wanted and any(record.history for _, record in runs):
        yield "iterates", _iterates(runs, title)
    if "spectra" in wanted and isinstance(problem, QuadraticGame):
        yield "spectra", _spectra(problem, title)
    if "flows" in wanted and isinstance(problem, QuadraticGame):
        yield "flows", _flows(problem, title)


def _figure(title: str, rows: int, columns: int, height: float = 3.8) -> tuple[Figure, np.ndarray]:
    figure = Figure((11, height), layout="constrained")
    figure.suptitle(literal(title), fontsize=11)
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
    return figure, grid


def _draw(axes: object, runs: Labelled, across: str, up: str) -> list:
    """A line for each run, in a colour that stays with its solver from figure to figure."""
    return [
        axes.plot(  # type: ignore[attr-defined]
            record.history[across],
            record.history[up],
            f"C{k % 10}{_DASHES[k % len(_DASHES)]}",
            lw=1.2,
        )[0]
        for k, (_, record) in enumerate(runs)
        if up in record.history
    ]


def _legend(figure: Figure, lines: list, runs: Labelled) -> None:
    labels = [literal(label) for label, record in runs if record.history]
    figure.legend(lines, labels, loc="outside right center", frameon=False, fontsize=9)


def _convergence(runs: Labelled, residual: str, title: str) -> Figure:
    figure, grid = _figure(title, 1, 2)
    counts = [record.iterations for _, record in runs if record.iterations]
    histories = [record.history[residual] for _, record in runs if record.history]
    positive = [value for history in histories for value in history if 0 < value < np.inf]
    is_positive, floor = bool(positive), min(positive, default=0)
    # A run that diverges would flatten all the others.
    ceiling = 1e4 * min((history[0] for history in histories if history[0] > 0), default=0)
    for axes, across, name in zip(
        grid.flat, ("iteration", "seconds"), ("iteration", "solver time (s)"), strict=True
    ):
        lines = _draw(axes, runs, across, residual)
        # A fast run would be a vertical line beside a slow one.
        axes.set(xlabel=name, xscale="log" if max(counts) > 20 * min(counts) else "linear")
        axes.set_yscale("log" if is_positive else "linear")
        if is_positive and axes.get_ylim()[1] > ceiling > 0:
            axes.set_ylim(floor / 2, ceiling)
    grid[0, 0].set_ylabel("KKT residual" if residual == "kkt" else "relative KKT residual")
    _legend(figure, lines, runs)
    return figure


def _iterates(runs: Labelled, title: str) -> Figure:
    recorded = {key for _, record in runs for key in record.history}
    figure, grid = _figure(title, 3, 2, height=7)
    for (row, column), axes in np.ndenumerate(grid):
        name = f"{'xy'[column]}{row + 1}"
        axes.set_visible(name in recorded)
        axes.set(xlabel="iteration" if row == 2 else "", ylabel=name)
        _draw(axes, runs, "iteration", name)
    _legend(figure, list(grid[0, 0].lines), runs)
    return figure


def _pictures(case: Case, runs: Labelled, title: str) -> Figure:
    panels = [("reference", case.reference), ("input", case.observed)]
    panels += [(f"{label}\n{r.psnr:.2f} dB", r.image) for label, r in runs if r.image is not None]
    shown = [
        (caption, _plane(to_numpy(picture))) for caption, picture in panels if picture is not None
    ]
    return picture_sheet(
        [shown[k : k + _PICTURES_PER_ROW] for k in range(0, len(shown), _PICTURES_PER_ROW)], title
    )


def _plane(picture: np.ndarray) -> np.ndarray:
    if picture.ndim == 3 and len(picture) == 3:
        return np.moveaxis(picture, 0, -1)
    while picture.ndim > 2:
        picture = picture[len(picture) // 2]
    return np.atleast_2d(picture)


def _spectra(game: QuadraticGame, title: str) -> Figure:
    figure, ((plane, radii),) = _figure(title, 1, 2)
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
    plane.legend(fontsize=8)
    radii.legend(fontsize=8)
    return figure


def _flows(game: QuadraticGame, title: str) -> Figure:
    figure, ((naive, corrected, decay),) = _figure(title, 1, 3)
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
        axes.set(title=f"Flow, {name}", xlabel="x1", ylabel="y1")
    energy = to_numpy(flow.energy(0 * game.x0, 0 * game.y0))
    decay.semilogy(times, energy, "C1", label="APDG flow")
    decay.semilogy(times, energy[0] * np.exp(-times), "k--", lw=0.8, label="$e^{-t}$ bound")
    decay.set(title="Lyapunov function", xlabel="t")
    decay.legend(fontsize=8)
    return figure
