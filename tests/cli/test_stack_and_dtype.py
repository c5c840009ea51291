import csv
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from tests.io.support import levels, notes_of, refusal_of
from tests.support.commands import names_in, reported, tvrecon
from tests.support.data import rms
from tvrecon import denoise
from tvrecon.api.report import Report
from tvrecon.batch.entries import Solve, done
from tvrecon.batch.plan import Job
from tvrecon.evaluation import psnr

VOLUME = levels((12, 16, 18), "u2")
STACK = "--stack", "--weight", 0.1


def write_slices(volume=VOLUME, name="in/z{}.tif"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    for k, plane in enumerate(volume):
        tifffile.imwrite(name.format(k), plane, description=f"slice {k}", metadata=None)


def read_slices(name="out/z{}.tif", count=12):
    return np.stack([Image.open(name.format(k)) for k in range(count)])


@pytest.mark.parametrize("memory", ["1G", "1M"])
def test_slices_are_one_volume_in_natural_order(memory):
    volume = levels((12, 64, 72), "u2")
    write_slices(volume)
    entries = reported("denoise", "in", "out", *STACK, "--memory", memory)
    assert names_in("out") == names_in("in") and len(entries) == 12
    assert rms(read_slices() / 65535, denoise(volume, 0.1, tol=1e-4)) < 1.1e-3
    assert Image.open("out/z10.tif").tag_v2[270] == "slice 10"


def test_each_folder_is_its_own_volume_and_may_be_colour_or_time():
    colour = levels((3, 16, 18, 3))
    write_slices(name="in/a/z{}.tif")
    write_slices(colour, "in/b/z{}.tif")
    tvrecon("denoise", "in", "out", *STACK, "-r", "--format", "png")
    wanted = denoise(colour, 0.1, channel_axis=-1, channels="rgb").clip(0, 1)
    assert rms(read_slices("out/b/z{}.png", 3) / 255, wanted) < 2e-3
    tvrecon("denoise", "in/a", "out", *STACK, "--axes", "TYX")
    assert rms(read_slices() / 65535, denoise(VOLUME, 0.1, batch_axis=0)) < 1e-3


def test_a_resumed_stack_writes_only_what_is_missing_from_the_whole_volume():
    write_slices()
    tvrecon("denoise", "in", "out", "--stack", "--same-weight")
    whole = read_slices()
    Path("out/z5.tif").unlink()
    assert "11 skipped" in tvrecon("denoise", "in", "out", "--stack").stderr
    assert_array_equal(read_slices(), whole)


def test_slices_that_make_no_volume():
    write_slices()
    tifffile.imwrite("in/z5.tif", VOLUME[5, :8])
    said = tvrecon("denoise", "in", "out", *STACK, status=1).stderr
    assert said.count("The slices differ") == 1 and "z5.tif uint16 of shape (8, 18)" in said
    assert not names_in("out")
    assert "folder" in tvrecon("denoise", "in/z1.tif", "out", *STACK, status=2).stderr


def test_names_that_count_two_things_get_a_note():
    for channel in "12":
        write_slices(VOLUME[:2], f"in/c{channel}_z{{}}.tif")
    assert "More than one number" in tvrecon("denoise", "in", "out", *STACK).stderr


@pytest.mark.parametrize("memory", ["1G", "1M"])
def test_float32_has_the_inputs_units_and_is_not_rounded(memory, rng):
    counts = rng.poisson(2, (12, 64, 72)).astype("u2")
    tifffile.imwrite("a.tif", counts, imagej=True, metadata={"axes": "ZYX", "unit": "um"})
    flags = "--dtype", "float32", "--memory", memory
    notes_of("a.tif", "b.tif", *flags, weight="1/65535")
    with tifffile.TiffFile("b.tif") as tiff:
        assert tiff.asarray().dtype == "f4" and tiff.imagej_metadata["unit"] == "um"
        assert rms(tiff.asarray(), denoise(counts.astype(float), 1.0, tol=1e-3)) < 0.02
    notes_of("a.tif", "b.npy", *flags)
    assert_array_equal(np.load("b.npy"), counts.astype("f4"), strict=True)


def test_float32_is_not_clipped_and_evaluate_knows_its_units():
    stored = (levels((16, 16, 3)) > 128).astype("u1") * 255
    Image.fromarray(stored).save("a.png")
    notes_of("a.png", "b.tif", "--dtype", "float32", weight=0.2)
    wanted = denoise(stored, 0.2, channel_axis=-1, channels="rgb")
    assert wanted.max() > 1.01
    assert_allclose(tifffile.imread("b.tif"), 255 * wanted, atol=1e-3)
    assert "units" in tvrecon("evaluate", "b.tif", "a.png", "--csv", "scores.csv").stderr
    (row,) = csv.DictReader(Path("scores.csv").read_text("utf-8-sig").splitlines())
    assert float(row["psnr"]) == pytest.approx(psnr(wanted, stored / 255), abs=0.01)


def test_a_format_that_cannot_hold_floats_says_what_to_do():
    Image.fromarray(levels((8, 8))).save("a.png")
    assert "--format tiff" in refusal_of("a.png", "b.png", "--dtype", "float32")
    flags = "--dtype", "float32", "--format", "jpeg"
    assert "JPEG cannot hold" in tvrecon("denoise", "a.png", "out", *flags, status=2).stderr


def test_any_field_of_a_report_reaches_the_json():
    @dataclass(frozen=True)
    class Extended(Report):
        models: tuple = ()
        is_checked: bool = True

    class Model:
        def as_json(self):
            return {"kind": "white"}

    reports = [
        Extended(
            np.array(w),
            np.array(w) * 10,
            np.array([True]),
            None,
            "fused",
            models=(Model(),) * len(w),
        )
        for w in ([1], [2, 6])
    ]
    entry = done(Job(Path("a"), Path("b")), [Solve(report, "joint") for report in reports], ())
    figures = json.loads(json.dumps(entry.as_json()))
    assert (figures["weight"], figures["iterations"], figures["is_checked"]) == (3, 60, True)
    assert figures["models"] == [{"kind": "white"}] * 3 and figures["error_bound"] is None
