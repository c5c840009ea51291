from pathlib import Path

import pytest

from tests.support.commands import tvrecon
from tvrecon.experiments.config import bundled_configs, load_config

GOOD = """\
title: Café
problem: {type: elastic-net, size: 10, mu: 1e-2}
solvers:
  - cp
  - {name: abpd-pgs-restart, period: 20}
stop: {max_iter: 50, kkt_relative: 1e-6}
"""
ALIASES = "a0: &a0 [0, 0]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k},' * 9}]\n" for k in range(9))


@pytest.mark.parametrize("name", bundled_configs())
def test_bundled_configs_are_valid(name):
    assert load_config(name).cases()


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_as_editors_save_them(encoding, newline):
    Path("c.yaml").write_text(GOOD, encoding, newline=newline)
    config = load_config("c.yaml")
    assert (config.title, config.stop.kkt_relative, config.problem["mu"]) == ("Café", 1e-6, 0.01)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("period", "perod", "line 5: Unknown key 'perod'. Did you mean 'period'?"),
        ("solvers", "solver", "line 3: Unknown key 'solver'. Did you mean 'solvers'?"),
        ("elastic-net", "elasticnet", "line 2: There is no problem named 'elasticnet'. Did you"),
        ("- cp", "- os.system", "line 4: There is no solver named"),
        ("stop:", "title: again\nstop:", "line 6: The key 'title' is on line 1 already"),
        ("size: 10", "size: ten", "line 2: size cannot be 'ten'"),
        ("size: 10", "size: true", "size cannot be true"),
        ("size: 10", "size:10", "space after the colon"),
        ("size: 10, ", "", "needs a value for 'size'"),
        ("period: 20", "period: 1", "line 5: abpd-pgs-restart: period must be"),
        ("  - cp", "\t- cp", "not tabs"),
        ("- cp", "- cp\n  - cp", "own label"),
        ("1e-6", "1e-6, kkt: 1", "not both"),
        ("1e-6", "1e-6, max_seconds: 0", "max_seconds cannot be 0"),
        ("period: 20", "sweep: {period: [20, 1]}", "line 5: abpd-pgs-restart: period must be"),
        ("period: 20", "sweep: {perod: [20]}", "Did you mean 'period'"),
        ("period: 20", "sweep: {period: [2]}, tune: {period: [3]}", "both tuned and swept"),
        ("- cp", "- denoiser", "Did you mean 'denoise'"),
        ("- cp", "- {name: denoise, tune: {weight: [1]}}", "Use sweep"),
        ("title: Café", "sweep: {seed: [-1]}", "seed cannot be -1"),
        ("title: Café", "average: seed", "line 1: There is no mean over 'seed'"),
        ("title: Café", "sweep: {seed: [0]}\naverage: [sed]", "Did you mean 'seed'"),
        ("title: Café", "sweep: {seed: [0]}\naverage: [seed, seed]", "twice"),
        ("title: Café", "metrics: [objectiv]", "Did you mean 'objective'"),
        ("title: Café", "metrics: [psnr]", "measured already"),
        ("title: Café", "figure_format: eps", "'png', 'pdf' or 'svg'"),
        ("elastic-net, size: 10", "tv-denoising, image: ./", "line 2: There is no picture in"),
        ("title: Café", "version: 2", "Upgrade"),
        ("title: Café", "device: gpu", "not available"),
        ("Café", "!!python/object/apply:os.mkdir [out]", "not valid YAML"),
        ("elastic-net, size: 10", "tv-denoising, image: camera, weight: 1", "weight or mu"),
        ("elastic-net, size: 10", "tv-denoising, image: none.png", "none.png is neither"),
        pytest.param("Café", "x" * 200_000, "128 KiB", id="huge"),
        pytest.param("Café", "[" * 5000 + "]" * 5000, "16 levels", id="deep"),
        pytest.param("title: Café\n", ALIASES, "50000 values", id="aliases"),
        pytest.param("Café", "&a [*a]", "16 levels", id="cycle"),
        pytest.param(
            "title: Café",
            f"sweep: {{mu: &v {list(range(1, 101))}, l1: *v, size: *v}}",
            "2,000,000 runs, and the limit is 10,000",
            id="a million cases",
        ),
        pytest.param(GOOD, "", "keys and values", id="empty"),
    ],
)
def test_a_wrong_config_is_refused_before_any_work(old, new, words):
    Path("c.yaml").write_text(GOOD.replace(old, new), "utf-8")
    assert words in tvrecon("run", "c.yaml", "--out", "out", status=2).stderr
    assert not Path("out").exists()


def test_an_unknown_name():
    assert "Did you mean 'quick'" in tvrecon("run", "quik", status=2).stderr
