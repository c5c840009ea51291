import io

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw
from scipy import ndimage

from tests.support.data import blocks, crop, noisy
from tvrecon import denoise
from tvrecon.evaluation import psnr

SIGMA = 25 / 255


def loss(image, clean, where=..., **options):
    """In dB, against the best of many weights around the automatic one."""
    image = image.astype("f4")
    result, report = denoise(image, full_output=True, **options)
    weights = report.weight * 1.15 ** np.arange(-6, 7)
    best = max(psnr(denoise(image, w, **options)[where], clean[where]) for w in weights)
    assert psnr(result[where], clean[where]) > psnr(image[where], clean[where])
    return best - psnr(result[where], clean[where])


@pytest.mark.parametrize("sigma", [15, 50])
def test_it_is_near_the_best_weight(sigma):
    cleans = [crop(name, 256) for name in ("camera", "moon", "gravel", "text", "chelsea")]
    assert np.mean([loss(noisy(clean, sigma / 255), clean) for clean in cleans]) < 0.15


def test_colour():
    clean = crop("astronaut", 192, color=True)
    assert loss(noisy(clean, SIGMA), clean, channel_axis=-1, channels="rgb") < 0.15


def test_a_volume():
    clean = ndimage.gaussian_filter(blocks((40, 40, 40), 0), 0.7)
    assert loss(noisy(clean, SIGMA), clean) < 0.15


def test_clipped_noise():
    clean = crop("hubble", 256)
    assert loss(noisy(clean, SIGMA).clip(0, 1), clean) < 0.3


def test_a_constant_border_is_not_taken_for_a_quiet_image():
    clean = crop("camera", 160)
    framed, inside = np.pad(noisy(clean, SIGMA), 80, constant_values=0.5), (slice(80, -80),) * 2
    assert loss(framed, np.pad(clean, 80), inside) < 0.15


def as_jpeg(image):
    file = io.BytesIO()
    Image.fromarray((image.clip(0, 1) * 255).round().astype("u1")).save(file, "JPEG", quality=60)
    return np.asarray(Image.open(file)) / 255


def test_correlated_noise_is_found():
    clean, small = crop("camera", 384), crop("camera", 192)
    assert loss(as_jpeg(noisy(clean, SIGMA)), clean) < 0.7
    assert loss(ndimage.zoom(noisy(small, SIGMA), 2), ndimage.zoom(small, 2)) < 0.7


@pytest.mark.parametrize("name", ["camera", "moon", "phantom", "rocket"])
def test_a_clean_image_is_nearly_untouched(name):
    clean = crop(name, 400).astype("f4")
    assert psnr(denoise(clean), clean) > 40


def test_the_choice_is_reported_repeatable_and_scaled_by_strength():
    image = noisy(crop("camera", 256), SIGMA).astype("f4")
    first = denoise(image, full_output=True)[1]
    assert first.sigma == pytest.approx(SIGMA, rel=0.07)
    assert denoise(torch.from_numpy(image), threads=1, full_output=True)[1].weight == first.weight
    assert denoise(image, strength=2, full_output=True)[1].weight == 2 * first.weight


def test_a_given_sigma_replaces_the_estimate():
    image = noisy(crop("camera", 128), SIGMA)
    true, low, none = (denoise(image, sigma=s, full_output=True)[1] for s in (SIGMA, 0.03, 0))
    assert true.sigma == SIGMA
    assert none.weight == 0 < low.weight < true.weight / 3


def test_separate_channels_get_their_own_weights():
    clean = crop("camera", 128)
    image = np.stack([noisy(clean, 0.02), noisy(clean, 0.2)])
    report = denoise(image, channel_axis=0, channels="separate", full_output=True)[1]
    assert report.channel_weights[1] > 8 * report.channel_weights[0]


def test_a_page_of_clean_text_is_not_taken_for_clipped_noise():
    page = Image.new("L", (400, 260), 255)
    for top in range(0, 260, 13):
        ImageDraw.Draw(page).text((top % 7, top), "The quick brown fox jumps over dogs. " * 3, 0)
    assert denoise(np.asarray(page), full_output=True)[1].weight < 0.005
