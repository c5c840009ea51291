"""Small inputs whose right answers are known in closed form."""

import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.data import blocks, crop, noisy, rms
from tvrecon import ConvergenceWarning, InputError, denoise


def step(slices):
    return np.repeat([0.0, 1.0], slices // 2)[:, None, None] * np.ones((1, 4, 4))


@pytest.mark.parametrize(
    ("image", "weight", "answer"),
    [
        ([0, 1], 0.1, [0.1, 0.9]),
        ([0, 1], 0.5, [0.5, 0.5]),
        ([0, 1], 1e6, [0.5, 0.5]),
        ([-1, -1, 1, 1], 0.2, [-0.9, -0.9, 0.9, 0.9]),
    ],
)
def test_short_signals(image, weight, answer, backend):
    result = denoise(np.array(image, float), weight, tol=1e-6, backend=backend)
    assert_allclose(result, answer, atol=2e-6)


def test_weight_zero_returns_a_copy(backend):
    image = blocks((5, 6))
    result, report = denoise(image, 0, backend=backend, full_output=True)
    assert_array_equal(result, image)
    assert not np.shares_memory(result, image)
    assert (report.iterations, report.error_bound, report.converged) == (0, 0, True)


@pytest.mark.parametrize(
    ("slices", "weight", "spacing", "low"),
    [(8, 0.2, None, 0.05), (8, 0.2, (4, 1, 1), 0.0125), (64, 4, None, 0.125)],
)
def test_a_step_loses_weight_over_length(slices, weight, spacing, low, backend):
    result = denoise(step(slices), weight, spacing=spacing, tol=1e-4, backend=backend)
    assert rms(result, low + step(slices) * (1 - 2 * low)) <= 1e-4


def test_the_iteration_limit_is_not_reached_in_silence(backend):
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        _, report = denoise(step(64), 4, max_iter=5, backend=backend, full_output=True)
    assert (report.converged, report.iterations) == (False, 5)
    assert caught[0].filename == __file__


def test_tol_zero_runs_exactly_max_iter(backend):
    _, report = denoise(step(8), 0.2, tol=0, max_iter=37, backend=backend, full_output=True)
    assert report.iterations == 37


@pytest.mark.parametrize("factor", [1e-6, 2000, 1e-30, 1e30])
def test_results_scale_with_the_data(factor, backend):
    image = noisy(crop("camera", 64), 0.1).astype("f4")
    scaled = image * np.float32(factor)
    assert rms(denoise(scaled, 0.1 * factor, backend=backend) / factor, denoise(image, 0.1)) < 1e-5
    first, second = (denoise(x, backend=backend, full_output=True)[1] for x in (image, scaled))
    assert second.weight / factor == pytest.approx(first.weight, rel=1e-3)


@pytest.mark.parametrize("weight", [0.1, "auto"])
@pytest.mark.parametrize("shape", [(), (1, 1), (1, 9), (9, 1), (2, 2), (9, 9), (2, 1, 5)])
def test_degenerate_images(shape, weight, backend, rng):
    result = denoise(rng.random(shape), weight, backend=backend)
    assert result.shape == shape and np.isfinite(result).all()
    for constant in (0.0, 0.3):
        assert_array_equal(denoise(np.full(shape, constant), weight, backend=backend), constant)


def test_one_picture_in_three_types(backend, rng):
    picture = rng.integers(0, 256, (20, 20), np.uint8)
    expected = denoise(picture / 255, 0.1, backend=backend)
    for stored in (picture, picture.astype(np.uint16) * 257):
        assert_allclose(denoise(stored, 0.1, backend=backend), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("given", "returned", "top"),
    [
        ("bool", "float32", 1),
        ("int8", "float32", 1 / 127),
        ("int16", "float32", 1 / 32767),
        ("int32", "float64", 1),
        ("uint64", "float64", 1),
        ("float16", "float16", 1),
        ("float32", "float32", 1),
    ],
)
def test_types_and_scales(given, returned, top):
    result = denoise(np.array([0, 1], given), 0.25 * top)
    assert result.dtype == returned
    assert_allclose(result / top, [0.25, 0.75], atol=3e-3)


def test_the_least_integer_is_not_clamped():
    assert denoise(np.array([-32768, -32768], "i2"), 0.1)[0] == pytest.approx(-32768 / 32767)


def read_only(image):
    image.flags.writeable = False
    return image


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x[::2, ::3],
        lambda x: x[::-1, ::-1],
        np.transpose,
        read_only,
        lambda x: x.astype(">f8"),
        lambda x: np.broadcast_to(x[:1], x.shape),
    ],
)
def test_memory_layout_does_not_matter(view, backend):
    image = view(blocks((18, 21)))
    before = image.tobytes()
    expected = denoise(np.array(image, float, order="C"), 0.1, backend=backend)
    assert_array_equal(denoise(image, 0.1, backend=backend), expected)
    assert image.tobytes() == before


def test_channels_last_tensor(backend):
    plain = torch.from_numpy(blocks((2, 3, 9, 10)))
    image = plain.contiguous(memory_format=torch.channels_last)
    options = {"batch_axis": 0, "channel_axis": 1, "backend": backend}
    torch.testing.assert_close(denoise(image, 0.1, **options), denoise(plain, 0.1, **options))
    assert torch.equal(image, plain)


@pytest.mark.parametrize("kind", [np.asarray, torch.as_tensor])
@pytest.mark.parametrize("weight", [0.1, "auto"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_bad_value_is_counted_and_located(value, weight, kind, backend):
    image = blocks((6, 7, 3))
    image[2, 5, 1] = value
    with pytest.raises(InputError, match=r"1 NaN or infinite value, at index \(2, 5, 1\).*inpaint"):
        denoise(kind(image), weight, channel_axis=-1, backend=backend)


def test_colour_without_channel_axis_is_a_volume_with_a_warning(backend):
    image = blocks((8, 8, 3))
    with pytest.warns(UserWarning, match="channel_axis"):
        result = denoise(image, 0.1, backend=backend)
    with warnings.catch_warnings(action="error"):
        assert_array_equal(result, denoise(image, 0.1, spacing=(1, 1, 1), backend=backend))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"weight": -1}, ">= 0"),
        ({"weight": np.nan}, "finite"),
        ({"weight": "best"}, "'auto'"),
        ({"weight": np.ones((3, 3))}, "does not fit"),
        ({"weight": 0.1, "sigma": 0.1}, "not both"),
        ({"channels": "seperate"}, "Did you mean 'separate'"),
        ({"channels": "rgb"}, "3 channels"),
        ({"channel_axis": 2}, "not an axis"),
        ({"channel_axis": 0, "batch_axis": -2}, "different"),
        ({"spacing": (1, 0)}, "positive"),
        ({"spacing": (1, 1, 1)}, "2 positive"),
        ({"bounds": (1, 0)}, "low <= high"),
        ({"tol": 0}, "max_iter"),
        ({"threads": 0}, "threads"),
        ({"solver": "abpd-pg"}, "Did you mean 'abpd-pgs'"),
        ({"solver": "cp", "backend": "fused"}, "default solver"),
        ({"huber_delta": 0.1}, "huber"),
        ({"image": "photo.png"}, "array of numbers"),
        ({"image": np.zeros((0, 4))}, "empty"),
        ({"image": np.zeros(4, complex)}, "complex"),
        ({"image": np.ma.masked_equal([1.0, 2], 2)}, "masked"),
    ],
)
def test_wrong_arguments_are_explained(arguments, words):
    with pytest.raises(InputError, match=words):
        denoise(**{"image": blocks((6, 7))} | arguments)


@pytest.mark.parametrize("count", [0, 1, 37])
@pytest.mark.parametrize("options", [{}, {"backend": "torch"}, {"solver": "cp"}], ids=str)
def test_a_fixed_count_gives_the_same_with_and_without_a_report(options, count):
    images = np.random.default_rng(0).random((2, 9, 11))
    options = options | {"batch_axis": 0, "bounds": (0.1, None), "tol": 0, "max_iter": count}
    reported, report = denoise(images, 0.2, full_output=True, **options)
    assert np.array_equal(denoise(images, 0.2, **options), reported)
    assert np.isfinite(report.error_bound).all()
