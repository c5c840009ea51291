"""A deepinv ``Denoiser`` and ``Prior`` that stand in for its ``TVDenoiser`` and ``TVPrior``."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from tvrecon.extras import require
from tvrecon.functions.total_variation import model_dual
from tvrecon.imaging.layout import Layout
from tvrecon.imaging.statistics import huber_deltas
from tvrecon.nn.denoise import TVDenoise
from tvrecon.operators.gradient import model_gradient

__all__ = ["TVDenoiser", "TVPrior"]
_deepinv = require("deepinv", "deepinv")


class TVDenoiser(_deepinv.models.Denoiser):  # type: ignore[name-defined]
    """``denoiser(x, sigma)`` is TV denoising with the weight ``sigma``, as deepinv's own is.

    The keywords are those of `tvrecon.nn.TVDenoise`. As in deepinv, channels are separate.
    """

    def __init__(self, *, channels: str = "separate", **options: Any) -> None:
        super().__init__()
        self.layer = TVDenoise(channels=channels, **options)

    def forward(self, x: Tensor, sigma: Any = None, ths: Any = None, **_unused: Any) -> Tensor:
        return self.layer(x, sigma if ths is None else ths)


class TVPrior(_deepinv.optim.Prior):  # type: ignore[name-defined]
    """The total variation, with its value, a subgradient, and a proximal map that has no memory.

    The keywords are those of `tvrecon.nn.TVDenoise`. As in deepinv, channels are separate.
    """

    def __init__(self, *, channels: str = "separate", **options: Any) -> None:
        super().__init__()
        self.explicit_prior = True
        self.layer = TVDenoise(channels=channels, **options)

    def fn(self, x: Tensor, *_arguments: Any, **_unused: Any) -> Tensor:
        layer = self.layer
        layout = Layout(tuple(x.shape), 1, 0, layer.channels)
        data, model = layout.to_task(x), layout.model(layer.isotropic, layer.spacing)
        deltas = huber_deltas(data, layer.huber_delta) if layer.regularizer == "huber" else None
        terms = model_dual(model, torch.ones_like(data.flatten(1)[:, 0]), deltas).conjugate_terms(
            model_gradient(model).apply(data)
        )
        return terms.reshape(len(x), -1).sum(1)

    def grad(self, x: Tensor, *_arguments: Any, **_unused: Any) -> Tensor:
        # The inherited one would set requires_grad on the caller's tensor.
        with torch.inference_mode(False), torch.enable_grad():
            point = x if x.requires_grad else x.clone().requires_grad_()
            return torch.autograd.grad(self.fn(point).sum(), point, create_graph=point is x)[0]

    def prox(self, x: Tensor, *_arguments: Any, gamma: Any = 1.0, **_unused: Any) -> Tensor:
        return self.layer(x, gamma)
