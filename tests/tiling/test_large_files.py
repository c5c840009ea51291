import shutil
import sys
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

from tests.support.commands import names_in, reported, tvrecon
from tests.support.data import blocks, rms
from tvrecon import denoise
from tvrecon.tiling import tiles

VOLUME = blocks((40, 64, 56)).astype(np.float32)
SMALL = "--weight", 0.1, "--memory", "1M"


def assert_solves(result, source=VOLUME, **options):
    assert rms(result, denoise(source, 0.1, tol=1e-4, **options)) <= 1.1e-3


def leftovers():
    return [path.name for path in Path().glob(".tvrecon-*")]


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_keeps_its_format_chunks_and_attributes(version):
    zarr.create_array(
        "in.zarr", data=VOLUME, chunks=(1, 64, 56), zarr_format=version, attributes={"scan": 7}
    )
    entry = reported("denoise", "in.zarr", "out.zarr", *SMALL)["in.zarr"]
    result = zarr.open_array("out.zarr", mode="r")
    assert entry["converged"] and entry["error_bound"] <= 1e-3 and not leftovers()
    assert (result.metadata.zarr_format, result.chunks) == (version, (1, 64, 56))
    assert result.attrs["scan"] == 7
    assert_solves(result[:])


def test_a_sharded_zarr():
    zarr.create_array("in.zarr", data=VOLUME, chunks=(4, 16, 8), shards=(8, 32, 56))
    tvrecon("denoise", "in.zarr", "out.zarr", *SMALL)
    assert_solves(zarr.open_array("out.zarr", mode="r")[:])


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_has_its_axes_and_voxel_size_used_and_its_pyramid_made_anew(version):
    image = np.stack([VOLUME[:12], VOLUME[12:24]])
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    datasets = [
        {
            "path": path,
            "coordinateTransformations": [
                {"type": "scale", "scale": [1, 1.5, s, s]},
                {"type": "translation", "translation": [0, 0, s / 2, s / 2]},
            ],
        }
        for path, s in (("0", 0.5), ("1", 1.0))
    ]
    metadata = {"multiscales": [{"axes": axes, "datasets": datasets}]}
    metadata = {"ome": metadata} if version == 3 else metadata
    group = zarr.open_group("in.zarr", mode="w", zarr_format=version, attributes=metadata)
    group.create_array("0", data=image, chunks=(1, 4, 32, 32))
    group.create_array("1", data=image[..., ::2, ::2], chunks=(1, 4, 32, 32))
    tvrecon("denoise", "in.zarr", "out.zarr", *SMALL)
    result = zarr.open_group("out.zarr", mode="r")
    assert dict(result.attrs) == metadata
    assert_solves(result["0"][:], image, batch_axis=0, spacing=(3, 1, 1))
    assert rms(result["1"][:], result["0"][:].reshape(2, 12, 32, 2, 28, 2).mean((3, 5))) < 1e-6


@pytest.mark.parametrize(
    "layout",
    [{}, {"compression": "zlib"}, {"tile": (32, 32)}, {"bigtiff": True, "byteorder": ">"}],
    ids=["mapped", "paged", "tiled", "big"],
)
def test_a_tiff_larger_than_the_memory(layout):
    tifffile.imwrite("in.tif", VOLUME, photometric="minisblack", **layout)
    tvrecon("denoise", "in.tif", "out.tif", *SMALL)
    assert_solves(tifffile.imread("out.tif"))


def test_a_large_hyperstack_keeps_its_depth_and_metadata():
    stack = (np.stack([VOLUME[:16], VOLUME[16:32]], 1).clip(0, 1) * 65535).astype(np.uint16)
    tifffile.imwrite(
        "in.tif", stack, imagej=True, resolution=(2, 2), metadata={"axes": "ZCYX", "spacing": 1.0}
    )
    tvrecon("denoise", "in.tif", "out.tif", *SMALL)
    with tifffile.TiffFile("out.tif") as file:
        assert file.series[0].axes == "ZCYX" and file.imagej_metadata["spacing"] == 1
        assert_solves(file.asarray() / 65535, stack, batch_axis=1, spacing=(2, 1, 1))


def test_a_large_picture_keeps_its_alpha():
    picture = (blocks((300, 280, 4)).clip(0, 1) * 255).astype(np.uint8)
    tifffile.imwrite("in.tif", picture, photometric="rgb", extrasamples=["unassalpha"])
    tvrecon("denoise", "in.tif", "out.tif", *SMALL)
    result = tifffile.imread("out.tif")
    assert_array_equal(result[..., 3], picture[..., 3])
    expected = denoise(picture[..., :3], 0.1, channel_axis=-1, channels="rgb").clip(0, 1)
    assert rms(result[..., :3] / 255, expected) < 3e-3


def test_from_npy_through_zarr_to_tiff():
    np.save("in.npy", VOLUME)
    tvrecon("denoise", "in.npy", "out.npy", *SMALL)
    assert_solves(np.load("out.npy"))
    tvrecon("denoise", "in.npy", "copy.zarr", "--weight", 0)
    tvrecon("denoise", "copy.zarr", "copy.tif", "--weight", 0)
    assert_array_equal(tifffile.imread("copy.tif"), VOLUME)


@pytest.fixture
def interrupted(here, monkeypatch):
    """A job that was stopped after three tiles. The list grows with each tile that is solved."""
    zarr.create_array("in.zarr", data=VOLUME, chunks=(8, 32, 32))
    solved, save = [], tiles.State.save

    def counting(state, tile, *others):
        if len(solved) == 3:
            solved.append(None)
            raise KeyboardInterrupt
        save(state, tile, *others)
        solved.append((state.folder.name, str(tile)))

    monkeypatch.setattr(tiles.State, "save", counting)
    tvrecon("denoise", "in.zarr", "out.zarr", *SMALL, "--threads", 1, status=130)
    assert not Path("out.zarr").exists() and leftovers()
    return solved


def test_a_resumed_job_does_no_tile_twice(interrupted):
    tvrecon("denoise", "in.zarr", "out.zarr", *SMALL, "--threads", 1)
    assert len(interrupted) == len(set(interrupted)) > 5 and not leftovers()
    assert_solves(zarr.open_array("out.zarr", mode="r")[:])


@pytest.mark.usefixtures("interrupted")
def test_it_does_not_resume_with_other_settings_or_another_input():
    result = tvrecon("denoise", "in.zarr", "out.zarr", "--weight", 0.2, status=1)
    assert "its weight differed" in result.stderr
    zarr.open_array("in.zarr", mode="r+")[:] = 1 - VOLUME
    assert "input has changed" in tvrecon("denoise", "in.zarr", "out.zarr", *SMALL, status=1).stderr
    tvrecon("denoise", "in.zarr", "out.zarr", *SMALL, "--overwrite")
    assert_solves(zarr.open_array("out.zarr", mode="r")[:], 1 - VOLUME)


def test_too_little_disk_is_found_before_the_start(monkeypatch):
    np.save("in.npy", VOLUME)
    usage = shutil.disk_usage(".")._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert "--scratch" in tvrecon("denoise", "in.npy", "out.npy", *SMALL, status=1).stderr
    assert names_in(".") == ["in.npy"]


def test_the_missing_extra_is_named(monkeypatch):
    np.save("in.npy", VOLUME)
    monkeypatch.setitem(sys.modules, "dask", None)
    assert "[dask]" in tvrecon("denoise", "in.npy", "out.npy", *SMALL, status=1).stderr


@pytest.mark.parametrize("codec", ["Blosc", "GZip", "Zlib"])
def test_a_chunk_that_is_cut_short(codec, rng):
    pixels = rng.integers(0, 256, (64, 64), np.uint8)
    zarr.create_array(
        "in.zarr", data=pixels, zarr_format=2, compressors=getattr(numcodecs, codec)()
    )
    Path("in.zarr/0.0").write_bytes(Path("in.zarr/0.0").read_bytes()[:-40])
    assert "damaged" in tvrecon("denoise", "in.zarr", "out.zarr", status=1).stderr
    assert not leftovers()
