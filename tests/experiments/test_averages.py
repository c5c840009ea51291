"""Means over pictures and seeds, in the summary, the tables and the curves."""

import re
import shutil
import statistics
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.support.commands import names_in, tvrecon
from tvrecon import InputError, experiments
from tvrecon.experiments.curves import band
from tvrecon.experiments.outcome import mean_and_deviation
from tvrecon.experiments.runs import Record
from tvrecon.experiments.spelling import figure_text, latex_text
from tvrecon.experiments.tables import _rounded

CONFIG = """\
problem: {type: tv-denoising, crop: 12}
sweep: {image: [camera, coins], mu: [5, 20], seed: [0, 1]}
average: [image, seed]
solvers: [{name: cp, iterate: last, label: '$\\alpha$ & β'}, abpd-pgs]
stop: {max_iter: 60, kkt_relative: 0.1}
"""


def table():
    lines = Path("out/tables.md").read_text("utf-8").splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line[:1] == "|"]


def test_the_summary_and_the_table_hold_the_means_of_the_rows(run):
    results = run(CONFIG)
    assert [(row["mu"], row["n_runs"]) for row in results.summary] == [(5, 4)] * 2 + [(20, 4)] * 2
    heading, _, *body = table()
    shown = [dict(zip(heading, cells)) for cells in body if cells[1]]
    for mean, cells in zip(results.summary, shown, strict=True):
        assert not {"image", "seed"} & mean.keys()
        rows = [r for r in results.rows if (r["mu"], r["label"]) == (mean["mu"], mean["label"])]
        for name in "iterations", "kkt_relative", "psnr", "ssim", "seconds":
            values = [row[name] for row in rows]
            expected = statistics.mean(values), statistics.stdev(values)
            assert (mean[f"{name}_mean"], mean[f"{name}_std"]) == pytest.approx(expected)
        converged = sum(row["status"] == "converged" for row in rows)
        assert mean["n_converged"] == converged
        is_bound = cells["Iterations"] == f"> {mean['iterations_mean']:.0f} ({converged}/4)"
        assert is_bound == (converged < 4)
        text = f"{mean['psnr_mean']:.2f} ± {mean['psnr_std']:.2f}"
        best = max(row["psnr_mean"] for row in results.summary if row["mu"] == mean["mu"])
        is_best = round(best, 2) == round(mean["psnr_mean"], 2)
        assert cells["PSNR"] == (f"**{text}**" if is_best else text)
        assert text in Path("out/report.html").read_text("utf-8")
    assert {row["n_converged"] == 4 for row in results.summary} == {True, False}


def test_the_band_is_the_spread_of_the_histories(run, figures):
    results = run(CONFIG.replace(", kkt_relative: 0.1", "") + "figures: [psnr]")
    which = {"mu": 5, "label": "abpd-pgs"}
    psnr = [
        results.history(image=i, seed=s, **which)["psnr"]
        for i in ("camera", "coins")
        for s in (0, 1)
    ]
    axes = next(f for f in figures if f.axes[0].get_ylabel() == "PSNR (dB)").axes[0]
    assert_allclose(axes.lines[1].get_ydata(), np.mean(psnr, 0))
    corners = axes.collections[1].get_paths()[0].vertices
    assert np.ptp(corners[corners[:, 0] == 60, 1]) == pytest.approx(2 * np.std(psnr, 0, ddof=1)[-1])


def test_a_run_that_has_ended_keeps_its_last_value_in_a_band():
    places, (low, middle, high) = band([([1, 2], [1, 1e-2]), ([1, 2, 3], [1, 1, 1e-4])], True)
    assert_allclose([places, middle], [[1, 2, 3], [1, 0.1, 1e-3]])
    assert_allclose([middle / low, high / middle], [[1, 10**2**0.5, 10**2**0.5]] * 2)


def test_there_is_no_mean_over_the_survivors():
    good = Record("converged", 10, psnr=30.0)
    assert mean_and_deviation([good], "psnr") == (30, None)
    assert mean_and_deviation([good, Record("diverged", 5)], "iterations") == (None, None)
    assert mean_and_deviation([good, Record("unsupported")], "psnr") == (None, None)


@given(st.floats(1e-200, 1e200), st.floats(0, 3), st.sampled_from([-1, 1]), st.integers(2, 6))
def test_a_rounded_mean_reads_as_its_value(size, spread, sign, digits):
    shown, text = _rounded(sign * size, spread * size, None, digits)
    mean, deviation, power = re.fullmatch(r"\(?(\S+) ± ([\d.]+)\)?(e-?\d+)?", text).groups("")
    assert float(mean + power) == shown
    error = 0.53 * size * 10 ** (1 - digits)
    assert abs(shown - sign * size) <= error >= abs(float(deviation + power) - spread * size)


def test_results_are_read_back_as_they_were_returned(run):
    results = run(CONFIG.replace("label: '$", "label: '=$"))
    assert results.rows == experiments.run("c.yaml", "out")
    row = results.rows[-3]
    which = {key: row[key] for key in ("image", "mu", "seed", "label")}
    assert results.history(**which)["kkt"][-1] == row["kkt"]
    clean = experiments.cases.clean_image(row["image"], False, 12)
    error = np.mean((results.image(**which) - clean) ** 2)
    assert -10 * np.log10(error) == pytest.approx(row["psnr"], abs=1e-4)
    with pytest.raises(InputError, match="4 runs have"):
        results.history(mu=5, label="abpd-pgs")
    with pytest.raises(InputError, match="results.csv is missing"):
        experiments.load("nowhere")
    assert run(CONFIG.replace("average: [image, seed]", "")).summary == []


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        (r"CP, $\tau = 2$", r"CP, $\tau = 2$"),
        ("mu = 1, tau0=2, emu = 3", r"$\mu$ = 1, $\tau_0$=2, emu = 3"),
        ("$5 or $6", r"\$5 or \$6"),
        (r"$\input{a}$", r"\$\textbackslash{}input\{a\}\$"),
        ("$a%$", r"\$a\%\$"),
        ("$^^5c$", r"\$\textasciicircum{}\textasciicircum{}5c\$"),
    ],
)
def test_a_formula_is_set_as_maths_and_all_else_stays_text(text, latex):
    assert latex_text(text) == latex
    assert (r"\$" in figure_text(text)) == (r"\$" in latex)


def test_vector_figures_replace_the_others_and_the_latex_compiles():
    small = CONFIG.replace("[5, 20]", "[5]").replace("[camera, coins]", "[camera]")
    for format, start in ("svg", b"<?xml"), ("pdf", b"%PDF"):
        Path("c.yaml").write_text(small + f"figure_format: {format}", "utf-8")
        assert "±" in tvrecon("run", "c.yaml", "--out", "out").stdout
        names = names_in("out/figures")
        assert names == [f"01-mu-5_{kind}.{format}" for kind in ("convergence", "pictures")]
        content = Path("out/figures", names[0]).read_bytes()
        assert content.startswith(start) and b"/Type3" not in content
    assert Path("out/report.html").read_text("utf-8").count("data:image/png;base64,iVBOR") == 2
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    command = "pdflatex", "-interaction=nonstopmode", "-halt-on-error", "report.tex"
    done = subprocess.run(command, cwd="out", capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
