"""Each library's TV denoiser as a function of (channels, *space), weight and iterations."""

from functools import partial

import deepinv
import numpy as np
import pyproximal
import torch
from skimage.restoration import denoise_tv_chambolle

import tvrecon


def ours(image: np.ndarray, weight: float, iterations: int, **options: object) -> np.ndarray:
    return tvrecon.denoise(
        image, weight, channel_axis=0, channels="separate", tol=0, max_iter=iterations, **options
    )


def scikit_image(image: np.ndarray, weight: float, iterations: int) -> np.ndarray:
    return np.stack([denoise_tv_chambolle(plane, weight, 0, iterations) for plane in image])


def deepinv_layer(x: torch.Tensor, weight: float | torch.Tensor, iterations: int) -> torch.Tensor:
    # A fresh instance, since one starts from the result of its last call.
    return deepinv.models.TVDenoiser(n_it_max=iterations, crit=0)(x, weight)


@torch.no_grad()
def deepinv_tv(image: np.ndarray, weight: float, iterations: int) -> np.ndarray:
    return deepinv_layer(torch.from_numpy(image)[None], weight, iterations)[0].numpy()


def pyproximal_tv(image: np.ndarray, weight: float, iterations: int) -> np.ndarray:
    tv = pyproximal.TV(image.shape[1:], weight, niter=iterations, rtol=0)
    return np.stack([tv.prox(plane.ravel(), 1.0).reshape(plane.shape) for plane in image])


def exact(image: np.ndarray, weight: float, tol: float) -> np.ndarray:
    return tvrecon.denoise(
        image.astype(float), weight, channel_axis=0, channels="separate", tol=tol
    )


DENOISERS = {
    "tvrecon": ours,
    "tvrecon, one thread": partial(ours, threads=1),
    "tvrecon, torch": partial(ours, backend="torch"),
    "scikit-image": scikit_image,
    "deepinv": deepinv_tv,
    "pyproximal": pyproximal_tv,
}
