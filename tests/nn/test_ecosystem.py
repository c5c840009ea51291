"""torchvision and deepinv."""

import deepinv
import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms import v2

from tests.support.data import blocks, rms
from tvrecon import denoise, reconstruct
from tvrecon.nn import DenoiseTransform, UnrolledABPD
from tvrecon.nn.deepinv import TVDenoiser, TVPrior

X = torch.from_numpy(blocks((2, 3, 12, 12))).float()


def test_the_transform_denoises_images_and_passes_the_rest():
    pixels = (X[0].clamp(0, 1) * 255).byte()
    expected = (denoise(pixels, 0.1, channel_axis=0, channels="rgb") * 255).round().byte()
    mask, pipeline = tv_tensors.Mask(pixels[0]), v2.Compose([DenoiseTransform(0.1), v2.Identity()])
    image, same, label = pipeline(tv_tensors.Image(pixels), mask, 7)
    assert isinstance(image, tv_tensors.Image) and torch.equal(image, expected)
    assert same is mask and label == 7
    video = pipeline(tv_tensors.Video(torch.stack([pixels, 255 - pixels])))
    assert torch.equal(video[0], expected)
    picture = pipeline(Image.fromarray(torch.cat([pixels, pixels[:1]]).permute(1, 2, 0).numpy()))
    assert np.array_equal(
        np.moveaxis(np.asarray(picture), -1, 0), torch.cat([expected, pixels[:1]])
    )


def test_the_adapters_agree_with_deepinvs_own():
    theirs = deepinv.models.TVDenoiser(n_it_max=3000, crit=1e-8)(X, 0.1)
    assert rms(TVDenoiser(tol=1e-4)(X, 0.1), theirs) < 3e-4
    assert rms(TVPrior(tol=1e-4).prox(X, gamma=0.1), theirs) < 3e-4
    assert_close(TVPrior()(X), deepinv.optim.TVPrior()(X))
    x, direction = X.double(), torch.randn(X.shape, generator=torch.Generator().manual_seed(0))
    ahead, behind = (deepinv.optim.TVPrior()(x + step * direction).sum() for step in (1e-6, -1e-6))
    slope = (TVPrior().grad(x.clone()) * direction).sum()
    assert_close(slope, (ahead - behind) / 2e-6, rtol=1e-4, atol=1e-4)


@pytest.fixture
def physics():
    mask = torch.rand(3, 12, 12, generator=torch.Generator().manual_seed(0)) < 0.7
    return deepinv.physics.Inpainting((3, 12, 12), mask.float())


@pytest.mark.parametrize("plug_and_play", [False, True])
def test_inside_deepinvs_optimiser(physics, plug_and_play):
    model = deepinv.optim.optim_builder(
        "PGD",
        prior=deepinv.optim.PnP(TVDenoiser(tol=1e-4)) if plug_and_play else TVPrior(tol=1e-4),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 1.0, "lambda": 0.1, "g_param": 0.1},
        max_iter=150,
    )
    exact = reconstruct(physics.A(X), physics, 0.1, channels="separate", rtol=1e-5)
    assert rms(model(physics.A(X), physics), exact) < 2e-3


def test_inside_deepinvs_unfolded_model(physics):
    model = deepinv.optim.PGD(
        unfold=True,
        prior=TVPrior(),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": [1.0] * 3, "lambda": [0.3] * 3},
        trainable_params=["lambda"],
        max_iter=3,
    )
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.02), []
    for _ in range(4):
        optimiser.zero_grad()
        losses.append((model(physics.A(X), physics) - X).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[0] > losses[1] > losses[2] > losses[3]


def test_physics_in_an_unrolled_network(physics):
    net = UnrolledABPD(physics, (3, 12, 12), 30, 0.05).double()
    assert physics.mask.dtype == torch.float64
    assert rms(net(physics.A(X.double())).detach(), X) < rms(physics.A(X), X) / 2
