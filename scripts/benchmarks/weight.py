"""The automatic weight: beside other tools' defaults, against the best weight, and its cost."""

from collections.abc import Iterable
from functools import partial

import cv2
import numpy as np
from benchmarks import measuring, real_noise
from benchmarks.measuring import against, duration, least_time, print_table
from benchmarks.real_noise import CLEAN, MEASURED, Pair, colour_options
from scipy import optimize
from skimage.restoration import denoise_tv_chambolle

import tvrecon
from tvrecon.datasets import add_noise, load_image
from tvrecon.evaluation import psnr


def best_psnr(noisy: np.ndarray, clean: np.ndarray) -> float:
    """At the one weight that is best for this picture, found by looking at the truth."""
    level, options = float(np.std(noisy - clean)), colour_options(noisy)

    def loss(logarithm: float) -> float:
        weight = level * float(np.exp(logarithm))
        return -psnr(tvrecon.denoise(noisy, weight, tol=level / 50, **options), clean)

    return -optimize.minimize_scalar(loss, bounds=np.log([0.2, 15]), options={"xatol": 0.06}).fun


def scikit_image(noisy: np.ndarray) -> np.ndarray:
    return denoise_tv_chambolle(noisy, channel_axis=-1 if noisy.ndim == 3 else None)


def opencv(noisy: np.ndarray) -> np.ndarray:
    """Non-local means, which takes 8 bits by default."""
    levels = (noisy.clip(0, 1) * 255).round().astype(np.uint8)
    if noisy.ndim == 2:
        return cv2.fastNlMeansDenoising(levels) / 255
    return cv2.fastNlMeansDenoisingColored(np.ascontiguousarray(levels[..., ::-1]))[..., ::-1] / 255


def row(name: str, pairs: list[Pair], results: Iterable[np.ndarray]) -> list[str]:
    def ratios(images: Iterable[np.ndarray]) -> np.ndarray:
        return np.array([psnr(x, clean) for x, (_, clean) in zip(images, pairs, strict=True)])

    inputs = [noisy for noisy, _ in pairs]
    before, ours = ratios(inputs), ratios(results)
    best = np.maximum([best_psnr(*pair) for pair in pairs], ours)
    peers = [ratios(map(peer, inputs)) for peer in (scikit_image, opencv)]
    figures = [column.mean() for column in (before, *peers, ours, best - ours)]
    return [name, *(f"{x:.2f}" for x in (*figures, (best - ours).max(), (ours - before).min()))]


HEADINGS = [
    "Mean PSNR (dB)",
    "Input",
    "scikit-image",
    "OpenCV",
    "tvrecon",
    "Mean loss",
    "Worst loss",
    "Least gain",
]


def real() -> None:
    print_table(
        HEADINGS,
        (row(n, real_noise.measured_pairs(n), real_noise.by_the_command(n)) for n in MEASURED),
    )


def white() -> None:
    def rows() -> Iterable[list[str]]:
        for name in CLEAN:
            for level in 10, 25, 50:
                pairs = real_noise.white_pairs(name, level / 255)
                results = (tvrecon.denoise(noisy, **colour_options(noisy)) for noisy, _ in pairs)
                yield row(f"{name}, σ = {level}", pairs, results)

    print_table(HEADINGS, rows())


def clean() -> None:
    def change(name: str) -> list[str]:
        images = map(real_noise.load, real_noise.files(name))
        ratios = [psnr(tvrecon.denoise(x, **colour_options(x)), x) for x in images]
        return [name, f"{np.median(ratios):.1f}", f"{min(ratios):.1f}"]

    print_table(["With no noise added (dB)", "Median", "Least"], map(change, CLEAN))


def cost() -> None:
    def times(side: int) -> list[str]:
        picture = np.pad(load_image("camera"), (0, side - 512), "symmetric")
        noisy = add_noise(picture, 25 / 255, seed=1).astype(np.float32)
        weight = tvrecon.denoise(noisy, full_output=True)[1].weight
        auto, fixed = (
            least_time(partial(tvrecon.denoise, noisy, w), repeats=5) for w in ("auto", weight)
        )
        peer = least_time(partial(scikit_image, noisy))
        return [f"{side}²", duration(auto), duration(fixed), against(peer, auto)]

    headings = ["Grey, σ = 25", "Automatic", "At the weight it chose", "scikit-image's default"]
    print_table(headings, map(times, (512, 4096)))


if __name__ == "__main__":
    measuring.run_parts(["scikit-image", "opencv-python-headless"], cost, real, white, clean)
