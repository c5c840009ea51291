"""Forward plus backward on an 8 x 1 x 128 x 128 batch, at equal forward accuracy."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from benchmarks import measuring
from benchmarks.denoisers import deepinv_layer, exact
from benchmarks.measuring import against, least_time, print_table, rms, time_to
from torch import Tensor

import tvrecon
from tvrecon.datasets import add_noise, load_image

WEIGHT = 0.1
Layer = Callable[[Tensor, Tensor], Tensor]


def unrolled(x: Tensor, weight: Tensor, iterations: int, checkpoint: bool = False) -> Tensor:
    options = {"iterations": iterations, "checkpoint": checkpoint}
    return tvrecon.nn.TVDenoise(gradient="unrolled", **options)(x, weight)


def training_step() -> None:
    tiles = load_image("boat")[128:384].reshape(2, 128, 4, 128).swapaxes(1, 2).reshape(8, 128, 128)
    clean, noisy = (torch.tensor(a[:, None]).float() for a in (tiles, add_noise(tiles, 0.1)))
    error = partial(rms, exact(noisy.numpy()[:, 0], WEIGHT, 2e-6)[:, None])

    def step(layer: Layer) -> None:
        x, weight = noisy.clone().requires_grad_(), torch.tensor(WEIGHT, requires_grad=True)
        (layer(x, weight) - clean).square().mean().backward()

    @torch.no_grad()
    def forward(layer: Callable[..., Tensor], iterations: int) -> np.ndarray:
        return layer(noisy, torch.tensor(WEIGHT), iterations).numpy()

    default = tvrecon.nn.TVDenoise()
    accuracy = error(default(noisy, WEIGHT).numpy())
    layers: dict[str, Layer] = {"`TVDenoise`, implicit": default}
    others = {
        "`TVDenoise`, unrolled": unrolled,
        "`TVDenoise`, unrolled with `checkpoint`": partial(unrolled, checkpoint=True),
        "deepinv's `TVDenoiser`": deepinv_layer,
    }
    for name, layer in others.items():
        count = time_to(partial(forward, layer), error, accuracy)[0]
        layers[f"{name}, {count} iterations"] = partial(layer, iterations=count)
    times = [least_time(partial(step, layer), repeats=5) for layer in layers.values()]
    peaks = [measuring.extra_memory(partial(step, layer)) for layer in layers.values()]
    print_table(
        [f"At a forward RMS error of {accuracy:.1e}", "Time", "Extra memory"],
        (
            [name, against(seconds, times[0]), f"{peak / 2**20:.0f} MiB"]
            for name, seconds, peak in zip(layers, times, peaks, strict=True)
        ),
    )


if __name__ == "__main__":
    measuring.run_parts(["deepinv"], training_step)
