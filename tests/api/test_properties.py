"""What is true of every image."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from tests.support import convex
from tests.support.data import blocks, rms
from tvrecon import denoise

pytestmark = pytest.mark.filterwarnings("ignore:An array of shape")
BACKENDS = st.sampled_from(["fused", "fused", "torch"])
WEIGHTS = st.sampled_from([0.003, 0.05, 0.3, 5.0])


@st.composite
def images(draw, axes=(1, 3), dtypes=("f4", "f8")):
    """Values of about unit size, as a strided view."""
    shape = draw(arrays.array_shapes(min_dims=axes[0], max_dims=axes[1], max_side=7))
    steps = [draw(st.sampled_from([1, 2, -1])) for _ in shape]
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    values = rng.normal(size=[size * abs(step) for size, step in zip(shape, steps)])
    values = values.round(draw(st.sampled_from([0, 6]))).astype(draw(st.sampled_from(dtypes)))
    return values[tuple(slice(None, None, step) for step in steps)]


def solved(image, weight, **options):
    """The result, and its bound plus the rounding to its type."""
    result, report = denoise(image, weight, full_output=True, **options)
    rounding = 4 * np.finfo(result.dtype).eps * float(np.abs(result).max())
    return result.astype(float), report.error_bound + rounding


@given(images(), WEIGHTS, st.integers(-20, 20), BACKENDS)
def test_the_mean_is_kept_and_results_scale(image, weight, exponent, backend):
    factor = 10.0**exponent
    plain, bound = solved(image, weight, backend=backend)
    scaled, scaled_bound = solved(image * factor, weight * factor, backend=backend)
    assert abs(scaled.mean() / factor - image.mean(dtype=float)) <= 1e-5
    assert rms(scaled / factor, plain) <= bound + scaled_bound / factor + 1e-6


@given(images(dtypes=["f8"]), WEIGHTS, st.floats(-1e3, 1e3), BACKENDS)
def test_results_follow_shifts_and_transposition(image, weight, shift, backend):
    plain, bound = solved(image, weight, backend=backend)
    moved, moved_bound = solved(image.T + shift, weight, backend=backend)
    assert rms(moved.T - shift, plain) <= bound + moved_bound + 1e-12


@given(images(), WEIGHTS, st.booleans(), BACKENDS)
def test_the_bound_holds(image, weight, isotropic, backend):
    result, bound = solved(image, weight, isotropic=isotropic, backend=backend)
    exact = convex.denoised(image[None].astype(float), weight, isotropic=isotropic)[0]
    assert rms(result, exact) <= bound + 1e-6  # CVXPY's own accuracy


@given(images(axes=(2, 2), dtypes=["f4"]), WEIGHTS, st.sampled_from(["separate", "joint"]))
def test_the_range_does_not_grow(plane, weight, channels):
    image = np.stack([plane, 3 - plane[::-1], plane**2])
    result, bound = solved(image, weight, channel_axis=0, channels=channels)
    low, high = image.min((1, 2), keepdims=True), image.max((1, 2), keepdims=True)
    assert rms(result, result.clip(low, high)) <= bound


@given(arrays.arrays(arrays.integer_dtypes(sizes=(8, 16)), arrays.array_shapes(max_dims=2)))
def test_integers_are_divided_by_their_maximum(image):
    result, bound = solved(image, 0.05)
    expected, other_bound = solved(image / np.iinfo(image.dtype).max, 0.05)
    assert rms(result, expected) <= bound + other_bound


@given(images(axes=(1, 3)))
def test_the_automatic_weight_is_finite_on_anything(image):
    result, report = denoise(image, full_output=True)
    assert np.isfinite(result).all() and 0 <= report.weight < np.inf


def test_a_data_array_comes_back_as_one():
    xarray = pytest.importorskip("xarray")
    image = xarray.DataArray(
        blocks((9, 11)), {"x": np.arange(11) / 2}, ("y", "x"), "height", {"units": "m"}
    )
    result = denoise(image, 0.1, valid=image > 0)
    xarray.testing.assert_identical(
        result, image.copy(data=denoise(image.data, 0.1, valid=image.data > 0))
    )
