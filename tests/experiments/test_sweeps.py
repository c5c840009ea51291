"""What can vary, how variants are labelled, and that a sweep has to change something."""

import pytest
import torch

from tests.cli.test_denoise import save
from tests.support.data import crop
from tvrecon import InputError, experiments, solve
from tvrecon.experiments.config import load_config
from tvrecon.problems import ElasticNet
from tvrecon.solvers import ABPDPGS, ChambollePock

NET = "problem: {type: elastic-net, size: 6}\nstop: {max_iter: 30}\n"


def residual(solver, seed=0):
    return solve(ElasticNet.random(6, seed=seed), solver, tol=0, max_iter=30).residual


def test_each_seed_and_each_value_of_an_option_is_a_row_with_its_columns(run):
    rows = run(
        NET + "sweep: {seed: [4, 5]}\n"
        "solvers: [{name: abpd-pgs-restart, sweep: {period: [5, 9]}}, abpd-pgs, cp]"
    ).rows
    assert [(row["seed"], row["period"]) for row in rows[3:7]] == [
        (4, None),
        (5, 5),
        (5, 9),
        (5, None),
    ]
    assert rows[5]["label"] == "abpd-pgs-restart (period=9)"
    assert rows[5]["kkt_relative"] == pytest.approx(residual(ABPDPGS(period=9), seed=5))


def test_what_tuning_chose_has_a_column(run):
    (row,) = run(NET + "solvers: [{name: cp, tune: {balance: [0.01, 1.5, 100]}}]").rows
    best = min([0.01, 1.5, 100], key=lambda balance: residual(ChambollePock(balance=balance)))
    assert (row["balance"], row["seed"]) == (best, 0)


@pytest.mark.parametrize(
    ("solvers", "labels"),
    [
        ("{name: cp, balance: 0.1}, {name: cp, balance: 10}", "cp (balance=0.1); cp (balance=10)"),
        ("{name: cp, iterate: last}, cp", "cp (iterate=last); cp"),
        ("{name: cp, iterate: last}, {name: cp, label: Mine}", "cp (iterate=last); Mine"),
        ("cp, {name: cp, tune: {balance: [1, 2]}}", "cp; cp (balance tuned)"),
        ("{name: cp, label: A, tau0: 1, sweep: {balance: [1, 2]}}", "A (balance=1); A (balance=2)"),
        ("{name: cp, label: A, tau0: 1}, {name: cp, label: A, tau0: 2}", "A (tau0=1); A (tau0=2)"),
        ("{name: cp, iterate: last}, apd", "cp; apd"),
    ],
)
def test_a_variants_label_names_its_options(solvers, labels, here):
    (here / "c.yaml").write_text(NET + f"solvers: [{solvers}]")
    assert "; ".join(entry.label for entry in load_config("c.yaml").solvers) == labels


def test_an_option_that_changes_nothing_is_pointed_out(run, here):
    run(NET + "solvers: [{name: apd, sweep: {zero_moduli: [false, true], balance: [1, 2]}}]")
    assert (here / "out/tables.md").read_text().count("gave the same results") == 2


def test_a_folder_gives_the_cases_that_its_pictures_give_alone(run, here):
    for name in "coins", "camera":
        save(f"set/{name}.png", crop(name, 12))
    (here / "set/notes.txt").touch(), (here / "set/._camera.png").touch()
    config = "problem: {type: tv-denoising, image: %s, mu: 9}\nsolvers: [cp]\nstop: {max_iter: 9}"
    rows = run(config % "set/").rows
    assert [row["image"] for row in rows] == ["set/camera.png", "set/coins.png"]
    assert "image = coins.png" in (here / "out/tables.md").read_text()
    again = experiments.run("out/resolved.yaml", "again")
    assert [row["psnr"] for row in again] == [row["psnr"] for row in rows]
    assert run(config % "set/coins.png").rows == rows[1:]  # Equal times: the run was kept.


PICTURE = "type: tv-reconstruction, image: camera, crop: 12, weight: 0.01, operator: "


@pytest.mark.parametrize(
    ("problem", "field", "values"),
    [
        (PICTURE + "blur", "keep", "[0.1, 0.9]"),
        (PICTURE + "mask", "blur_sigma", "[1, 2]"),
        (PICTURE + "fourier", "factor", "[2, 3]"),
        (PICTURE + "downsample", "angles", "[5, 9]"),
        (PICTURE + "tomography", "keep", "[0.1, 0.9]"),
        (PICTURE + "blur, psf: psf.png", "blur_sigma", "[1, 2]"),
        (PICTURE + "blur, noise_std: 0", "seed", "[0, 1]"),
        ("type: tv-denoising, image: camera, crop: 12, mu: 9", "color", "[false, true]"),
        ("type: matrix-game", "seed", "[0, 1]"),
    ],
)
def test_a_sweep_that_changes_nothing_is_refused(problem, field, values, run, here):
    save("psf.png", crop("camera", 3))
    with pytest.raises(InputError, match=f"line 2: {field} has no effect"):
        run(f"problem: {{{problem}}}\nsweep: {{{field}: {values}}}\nsolvers: [cp]")
    assert not (here / "out").exists()


def test_a_field_that_matters_in_some_cases_may_be_swept(run):
    sweep = "sweep: {operator: [blur, mask], keep: [0.3, 0.9]}"
    rows = run(f"problem: {{{PICTURE}blur}}\n{sweep}\nsolvers: [cp]\nstop: {{max_iter: 5}}").rows
    assert rows[0]["psnr"] == rows[1]["psnr"] and rows[2]["psnr"] < rows[3]["psnr"]


def test_a_plugins_fields_are_judged_also_inside_its_closures(run):
    def shifted(shift: float = 0.0, unused: int = 0):
        problem = ElasticNet.random(8)
        return experiments.Case(problem, torch.zeros(8), to_image=lambda x: x + shift)

    experiments.register_problem("shifted", shifted)
    config = "problem: {type: shifted}\nsolvers: [cp]\nstop: {max_iter: 5}\nsweep: "
    assert len({row["psnr"] for row in run(config + "{shift: [0, 1]}").rows}) == 2
    with pytest.raises(InputError, match="unused has no effect"):
        run(config + "{shift: [0, 1], unused: [0, 1]}")
