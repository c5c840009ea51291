"""Pixels outside ``valid`` take no part, and come back unchanged."""

import cvxpy as cp
import dask
import dask.array as da
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.support import convex
from tests.support.data import blocks, randn, rms
from tvrecon import InputError, denoise

IMAGE = blocks((14, 19))
VALID = np.random.default_rng(1).random(IMAGE.shape) > 0.25
HOLED = np.where(VALID, IMAGE, np.nan)


@pytest.mark.parametrize("options", [{"backend": "fused"}, {"backend": "torch"}, {"solver": "cp"}])
def test_it_is_tv_over_the_differences_between_valid_pixels(options):
    x, missing = cp.Variable(IMAGE.size), ~VALID.ravel()
    parts = [cp.multiply(abs(d) @ missing == 0, d @ x) for d in convex.differences(IMAGE.shape)]
    convex.minimum(
        convex.misfit(x, IMAGE.ravel()) + 0.2 * cp.sum(cp.norm(cp.vstack(parts), axis=0))
    )
    result, report = denoise(HOLED, 0.2, valid=VALID, tol=1e-3, full_output=True, **options)
    assert np.isnan(result[~VALID]).all()
    assert rms(np.where(VALID, result, IMAGE).ravel(), x.value) <= report.error_bound <= 1e-3


@given(st.integers(1, 9), st.integers(1, 40), st.sampled_from(["tv", "huber"]))
def test_a_rectangle_gives_the_result_of_its_crop(height, width, regularizer):
    image, valid = blocks((12, 45, 3)), np.zeros((12, 45), bool)
    inside = slice(2, 2 + height), slice(3, 3 + width)
    valid[inside], image[0] = True, 1e30
    options = {"channel_axis": -1, "channels": "rgb", "regularizer": regularizer, "tol": 1e-5}
    result = denoise(image, 0.1, valid=valid, bounds=(0.3, 0.7), **options)
    assert rms(result[inside], denoise(image[inside], 0.1, bounds=(0.3, 0.7), **options)) < 3e-4
    assert_array_equal(result[~valid], image[~valid])


def test_separate_channels_and_samples_have_masks_of_their_own():
    masks = np.stack([VALID, ~VALID, np.zeros_like(VALID)])
    for axes in {"batch_axis": 0}, {"channel_axis": 0, "channels": "separate"}:
        together = denoise(np.stack([IMAGE] * 3), 0.1, valid=masks, tol=1e-5, **axes)
        for result, valid in zip(together, masks):
            assert rms(result, denoise(IMAGE, 0.1, valid=valid, tol=1e-5)) < 2e-5


def test_the_gradient_is_that_of_central_differences():
    def loss(x, weight):
        return (denoise(x, weight, valid=VALID, tol=1e-7) * target).sum()

    x, weight = torch.tensor(IMAGE, requires_grad=True), torch.tensor(0.1, dtype=float)
    target, direction = randn(14, 19), 1e-4 * randn(14, 19, seed=1)
    loss(x, weight.requires_grad_()).backward()
    with torch.no_grad():
        by_data = (loss(x + direction, weight) - loss(x - direction, weight)) / 2
        by_weight = (loss(x, weight + 1e-4) - loss(x, weight - 1e-4)) / 2e-4
    assert float((x.grad * direction).sum()) == pytest.approx(float(by_data), rel=0.02)
    assert float(weight.grad) == pytest.approx(float(by_weight), rel=0.02)


def test_in_tiles():
    volume = blocks((2, 30, 40, 50)).astype("f4")
    valid = np.random.default_rng(0).random(volume.shape[1:]) > 0.2
    volume[:, ~valid] = np.nan
    options = {"weight": 0.1, "valid": valid, "channel_axis": 0, "tol": 1e-3}
    with dask.config.set({"array.chunk-size": "1MiB"}):
        tiled = denoise(da.from_array(volume, 20), **options).compute()
    assert np.isnan(tiled[:, ~valid]).all()
    assert rms(tiled[:, valid], denoise(volume, **options)[:, valid]) < 2e-3


@pytest.mark.parametrize("valid", [VALID[:5], VALID * 0.5])
def test_what_is_no_mask(valid):
    with pytest.raises(InputError, match="valid must be"):
        denoise(IMAGE, 0.1, valid=valid)


def test_a_nan_inside_the_mask_is_named():
    with pytest.raises(InputError, match="NaN"):
        denoise(HOLED, 0.1, valid=np.ones_like(VALID))
