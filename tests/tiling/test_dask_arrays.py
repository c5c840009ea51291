import dask
import dask.array as da
import numpy as np
import pytest

import tvrecon
from tests.support import convex
from tests.support.data import blocks, rms
from tvrecon._util.windows import whole


@pytest.fixture(autouse=True)
def small_tasks(tmp_path):
    """So little memory for each task that these arrays are cut into several tiles."""
    with dask.config.set({"array.chunk-size": "96KiB", "temporary-directory": str(tmp_path)}):
        yield


@pytest.fixture
def tiles_used(monkeypatch):
    from tvrecon.tiling import tiles

    seen, advance = set(), tiles.advance

    def recording(sample, tile, *others):
        assert tile != whole(sample.data.space)
        seen.add(tuple(part.start for part in tile))
        return advance(sample, tile, *others)

    monkeypatch.setattr(tiles, "advance", recording)
    return seen


def bright_slice():
    volume = np.zeros((40, 16, 18), np.float32)
    volume[19] = 1
    return volume


def noise():
    return np.random.default_rng(0).normal(size=(40, 16, 18)).astype(np.float32)


def assert_agrees(image, chunks, weight, **options):
    expected, alone = tvrecon.denoise(image, weight, full_output=True, **options)
    lazy = da.from_array(image, chunks)
    result, report = tvrecon.denoise(lazy, weight, full_output=True, **options)
    assert isinstance(result, da.Array) and result.chunks == lazy.chunks
    assert result.dtype == expected.dtype and np.all(report.converged)
    assert report.backend == "fused"
    assert rms(result.compute(), expected) <= np.max(report.error_bound + alone.error_bound) + 1e-7
    return report, alone


@pytest.mark.parametrize("chunk", [1, 7, 16])
@pytest.mark.parametrize("weight", [0.1, 2])
@pytest.mark.parametrize("make", [bright_slice, noise])
def test_tiled_and_whole_solves_agree_within_their_bounds(make, weight, chunk, tiles_used):
    volume = make()
    report, _ = assert_agrees(volume, (chunk, 16, 16), weight)
    assert report.error_bound <= 0.01 * min(weight, volume.std())
    assert len(tiles_used) > 1


def test_the_global_bound_holds_against_cvxpy(tiles_used):
    image = blocks((30, 26))
    with dask.config.set({"array.chunk-size": "6KiB"}):
        result, report = tvrecon.denoise(da.from_array(image, 7), 0.3, full_output=True)
    assert rms(result.compute(), convex.denoised(image[None], 0.3)[0]) <= report.error_bound
    assert len(tiles_used) > 3


def test_a_fixed_number_of_iterations_gives_the_whole_images_iterates(tiles_used):
    image, options = blocks((150, 140)), {"tol": 0, "max_iter": 37}
    result = tvrecon.denoise(da.from_array(image, 50), 0.5, **options)
    assert rms(result.compute(), tvrecon.denoise(image, 0.5, **options)) < 1e-12
    assert len(tiles_used) > 1


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((90, 80, 3), {"channel_axis": -1, "channels": "rgb"}),
        ((2, 120, 110), {"channel_axis": 0, "channels": "separate"}),
        ((120, 3, 110), {"batch_axis": 1}),
        ((24, 30, 26), {"spacing": (3, 1, 1), "bounds": (0.2, 0.8), "isotropic": False}),
        ((130, 120), {"regularizer": "huber"}),
        ((20_000,), {}),
    ],
)
def test_every_model(shape, options):
    assert_agrees(blocks(shape).astype(np.float32), 32, 0.1, **options)


def test_a_weight_map_and_integers():
    image = (blocks((130, 120)).clip(0, 1) * 255).astype(np.uint8)
    assert_agrees(image, 40, np.linspace(0.02, 0.2, 120) * np.ones((130, 1)))


def test_a_tolerance_beyond_float32():
    report, _ = assert_agrees(blocks((120, 100)).astype(np.float32), 50, 0.05, tol=3e-6)
    assert report.error_bound <= 3e-6


def test_the_automatic_weight_is_that_of_the_whole():
    report, alone = assert_agrees(blocks((30, 40, 36)).astype(np.float32), 16, "auto")
    assert report.weight == pytest.approx(alone.weight, rel=1e-5)


def test_a_nan_is_placed_and_leaves_no_scratch(tmp_path):
    image = blocks((200, 200))
    image[150, 3] = np.nan
    with pytest.raises(tvrecon.InputError, match=r"1 NaN.*\(150, 3\)"):
        tvrecon.denoise(da.from_array(image, 64), 0.1)
    assert not list(tmp_path.iterdir())


def test_a_model_without_a_proof_is_refused():
    with pytest.raises(tvrecon.UnsupportedError, match="compute"):
        tvrecon.denoise(da.zeros((8, 8)), 0.1, regularizer="tgv")


def test_masked_values_are_refused():
    with pytest.raises(tvrecon.InputError, match="masked"):
        tvrecon.denoise(da.ma.masked_greater(da.from_array(blocks((8, 8))), 0.5), 0.1)
