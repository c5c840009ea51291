"""Metrics, the reference optimum, stopping on time, and whole denoisers beside the solvers."""

import itertools
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

from tests.support.commands import tvrecon
from tests.support.data import crop, noisy
from tvrecon import InputError, denoise, experiments
from tvrecon.evaluation import psnr
from tvrecon.problems import ElasticNet

PICTURE = "problem: {type: tv-denoising, image: camera, crop: 24, mu: 10}\nstop: {max_iter: 20}\n"
CLEAN = crop("camera", 24)
PLUGIN = """
from tvrecon import experiments
def closeness(image, reference):
    return -{factor} * image.sub_(reference).abs().mean()
experiments.register_metric("closeness", closeness, higher_is_better=True)
"""


@pytest.mark.usefixtures("figures")
def test_a_plugins_metric_is_recorded_ranked_and_measured_again_when_it_changes():
    Path("c.yaml").write_text(PICTURE + "solvers: [cp, denoise]\nmetrics: [closeness]")
    for factor in 1, 2:
        Path("mine.py").write_text(PLUGIN.format(factor=factor))
        tvrecon("run", "c.yaml", "--out", "out", "--plugin", "mine.py")
        results = experiments.load("out")
        for row in results.rows:
            error = abs(results.image(label=row["label"]) - CLEAN).mean()
            assert row["closeness"] == pytest.approx(-factor * error, rel=1e-5)
    low, high = sorted(row["closeness"] for row in results.rows)
    text = Path("out/tables.md").read_text()
    assert f"**{high:#.4g}**" in text and f"| {low:#.4g} |" in text
    assert len(results.history(label="cp")["closeness"]) == 2
    assert Path("out/figures/01-tv-denoising_closeness.png").exists()


def test_a_metric_that_cannot_work_is_refused_before_any_run(run):
    with pytest.raises(InputError, match="asks for 'picture'"):
        experiments.register_metric("odd", lambda picture: 0)
    experiments.register_metric("vector", lambda x: x)
    experiments.register_metric("brightness", lambda image: image.mean())
    for name, words in ("vector", "one number"), ("brightness", "needs a picture"):
        with pytest.raises(InputError, match=f"line 3: .*{words}"):
            run(f"problem: {{type: matrix-game}}\nsolvers: [cp]\nmetrics: [{name}]")
    assert not Path("out").exists()


@pytest.mark.parametrize("is_given", [False, True])
def test_the_objective_gap_is_the_distance_from_cvxpys_optimum(is_given, run, rng):
    matrix, target, x = rng.standard_normal((8, 8)), 3 * rng.standard_normal(8), cp.Variable(8)
    objective = cp.sum_squares(matrix @ x - target) / 2 + cp.norm1(x) + 0.1 / 2 * cp.sum_squares(x)
    optimum = cp.Problem(cp.Minimize(objective), [cp.norm(x) <= 1]).solve()

    def known():
        problem = ElasticNet(torch.tensor(matrix), torch.tensor(target), l1=1.0, mu=0.1)
        return experiments.Case(problem, optimum=optimum if is_given else None)

    experiments.register_problem("known", known)
    config = "problem: {type: known}\nsolvers: [cp]\nstop: {max_iter: 50}\nmetrics: [objective_gap]"
    results = run(config)
    history = results.history()
    assert history["objective_gap"] == pytest.approx(history["objective"] / optimum - 1, abs=1e-7)
    assert results.rows[0]["objective_gap"] == history["objective_gap"][-1] > 1e-5
    assert len(list(Path("out/runs").glob("*.npz"))) == (1 if is_given else 2)


def test_a_time_limit_lifts_the_default_limit_on_iterations(run, monkeypatch):
    ticks = itertools.count()
    clock = type("Clock", (), {"perf_counter": lambda: next(ticks) / 1000})
    monkeypatch.setattr("tvrecon.solvers.driver.time", clock)
    stop = "stop: {max_seconds: 1.5, check_every: 5000}"
    (row,) = run(f"problem: {{type: matrix-game}}\nsolvers: [cp]\n{stop}").rows
    assert row["status"] == "max_seconds" and 1490 < row["iterations"] < 1500
    assert "after 1.5 s" in Path("out/tables.md").read_text()


def test_denoisers_give_what_their_own_calls_give(run, figures):
    solvers = "[cp, denoise, {name: denoise, weight: auto}, scikit-image]"
    rows = run(PICTURE + f"solvers: {solvers}\nmetrics: [objective_gap, duality_gap]").rows
    image = noisy(CLEAN, 0.1, 0)
    direct = denoise(image, 0.1), denoise(image), denoise_tv_chambolle(image, 0.1)
    assert [row["psnr"] for row in rows[1:]] == pytest.approx([psnr(x, CLEAN) for x in direct])
    assert rows[1]["objective_gap"] < 1e-3 < rows[3]["objective_gap"]
    assert all(r["kkt"] is r["duality_gap"] is None and r["seconds"] > 0 for r in rows[1:])
    assert (rows[2]["label"], rows[2]["weight"]) == ("denoise (weight=auto)", "auto")
    assert len(figures[1].legends[0].texts) == 4  # They are points on the objective's curves.


def test_refine_gives_what_its_own_call_gives(run):
    rows = run(PICTURE + "solvers: [refine, {name: refine, weight: auto}]").rows
    direct = (denoise(noisy(CLEAN, 0.1, 0), weight, refine=True) for weight in (0.1, "auto"))
    assert [row["psnr"] for row in rows] == pytest.approx([psnr(x, CLEAN) for x in direct])


def test_denoisers_get_the_problems_model(run):
    problem = "type: tv-denoising, image: astronaut, color: true, crop: 12, weight: 0.2"
    model = "isotropic: false, bounds: [0.3, 0.5]"
    solvers = "[abpd-pgs-adaptive, {name: denoise, tol: 1e-5}, scikit-image]"
    results = run(f"problem: {{{problem}, {model}}}\nsolvers: {solvers}\nstop: {{max_iter: 400}}")
    solved, fused = (results.image(solver=name) for name in ("abpd-pgs-adaptive", "denoise"))
    assert np.abs(solved - fused).max() < 1e-3 and results.rows[2]["status"] == "unsupported"


def test_a_denoiser_does_not_apply_to_another_problem(run):
    assert (
        run("problem: {type: matrix-game}\nsolvers: [denoise]").rows[0]["status"] == "unsupported"
    )
    assert "tv-denoising" in Path("out/tables.md").read_text()
