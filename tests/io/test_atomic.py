import os
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from tests.cli.test_denoise import save
from tests.support.commands import names_in, tvrecon
from tvrecon.io.atomic import atomic_file, remove_abandoned

WRITER = """
import pathlib, sys
from tvrecon.io.atomic import atomic_file
with atomic_file(pathlib.Path("out/b.png")) as file:
    print("writing", flush=True)
    sys.stdin.read()
"""
LONG_AGO = 10**18  # ns


def test_a_partial_file_is_removed_once_its_writer_is_killed_and_not_before():
    save("in/a.png")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER], **pipes) as writer:
        assert writer.stdout.readline() == b"writing\n"
        tvrecon("denoise", "in", "out", "--weight", 0)
        assert len(names_in("out")) == 2
        writer.kill()
    Path("out/.mine.part").touch()
    assert "1 skipped" in tvrecon("denoise", "in", "out", "--weight", 0).stderr
    assert names_in("out") == [".mine.part", "a.png"]


def test_tidying_up_spares_this_process_too(here):
    with atomic_file(here / "a") as file:
        remove_abandoned(here)
        file.write(b"whole")
    assert (here / "a").read_bytes() == b"whole"


@pytest.mark.parametrize(
    ("date", "target", "is_kept"),
    [
        (None, "b.jpg", True),
        ("2020:01:02 03:04:05", "b.jpg", False),
        ("2020:01:02 03:04:05", "b.bmp", True),
        ("0000:00:00 00:00:00", "b.tif", True),
    ],
)
def test_the_time_of_modification_is_kept_where_the_output_has_no_date(date, target, is_kept):
    exif = Image.Exif()
    exif.get_ifd(34665).update({36867: date} if date else {})
    exif[271] = "Maker"
    save("a.jpg", exif=exif.tobytes())
    os.utime("a.jpg", ns=(LONG_AGO, LONG_AGO))
    tvrecon("denoise", "a.jpg", target, "--weight", 0)
    assert (Path(target).stat().st_mtime_ns == LONG_AGO) == is_kept
