"""Qt and napari change much in a process, and Qt aborts without a display: they get their own."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest


def display():
    """What to put before a command so that it has one."""
    if shutil.which("xvfb-run"):
        return ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1280x900x24"]
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        pytest.skip("There is no display, and no xvfb-run to make one.")
    return []


def test_the_widget_in_a_real_window(here):
    if not (find_spec("napari") and any(map(find_spec, ["PyQt6", "PySide6", "PyQt5"]))):
        pytest.skip("napari or Qt is missing. Install the napari extra.")
    tests = Path(__file__).with_name("in_a_window.py")
    own_settings = {"NAPARI_CONFIG": str(here / "napari.yaml"), "XDG_CACHE_HOME": str(here)}
    done = subprocess.run(
        [*display(), sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", tests],
        env=os.environ | own_settings,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
