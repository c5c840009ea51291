from pathlib import Path

import pytest

from tvrecon import experiments


@pytest.fixture
def figures(monkeypatch):
    """The figures that are made, which are then not rendered: that takes most of a test's time."""
    made = []
    monkeypatch.setattr("tvrecon.experiments.reports.as_file", lambda f, _: made.append(f) or b"")
    return made


@pytest.fixture
def run(figures):
    """Runs a config, given as text, into the folder out, and reads that back."""

    def run(text):
        Path("c.yaml").write_text(text, "utf-8")
        experiments.run("c.yaml", "out")
        return experiments.load("out")

    return run
