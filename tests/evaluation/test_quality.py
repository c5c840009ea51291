import math

import pytest
import torch
from skimage import data, metrics

from tests.support.data import crop, noisy
from tvrecon import InputError
from tvrecon.evaluation import psnr, ssim


@pytest.mark.parametrize("axis", [None, -1])
@pytest.mark.parametrize("kind", [lambda x: x, torch.as_tensor])
def test_they_agree_with_scikit_image(kind, axis):
    clean = crop("astronaut", 64, color=axis is not None)
    image = noisy(clean, 0.1)
    theirs = metrics.structural_similarity(image, clean, data_range=1, channel_axis=axis)
    assert ssim(kind(image), kind(clean), channel_axis=axis) == pytest.approx(theirs)
    theirs = metrics.peak_signal_noise_ratio(clean, image, data_range=2)
    assert psnr(kind(image), kind(clean), 2) == pytest.approx(theirs)


def test_integers_do_not_wrap():
    first, second = data.camera(), data.moon()
    assert psnr(first, second) == pytest.approx(metrics.peak_signal_noise_ratio(first, second))
    assert ssim(first, second) == pytest.approx(metrics.structural_similarity(first, second))
    assert psnr(first, first / 255) == math.inf
    assert psnr(first * 1e300, second) == -math.inf


def test_shapes_are_not_broadcast():
    with pytest.raises(InputError, match="shapes differ"):
        psnr(torch.zeros(4, 4), torch.zeros(4, 1))
