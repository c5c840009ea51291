"""The automatic weight: what it loses against the best weight, and what it costs."""

import io
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from benchmarks import measuring
from benchmarks.measuring import duration, least_time, print_table
from PIL import Image
from scipy import ndimage, optimize
from skimage.restoration import denoise_tv_chambolle

import tvrecon
from tvrecon.datasets import add_noise, load_image
from tvrecon.datasets.images import BUNDLED
from tvrecon.evaluation import psnr

GREY = ["boat", "peppers", *(name for name in BUNDLED if name not in ("phantom", "retina"))]
COLOUR = [
    "astronaut",
    "chelsea",
    "coffee",
    "immunohistochemistry",
    "motorcycle",
    "peppers",
    "rocket",
]
SIGMA = 25 / 255
Pair = tuple[np.ndarray, np.ndarray]  # noisy, clean


def best_psnr(denoise: Callable[[float], np.ndarray], clean: np.ndarray) -> float:
    found = optimize.minimize_scalar(
        lambda log_weight: -psnr(denoise(float(np.exp(log_weight))), clean),
        bounds=np.log([0.003, 1]),
        options={"xatol": 0.03},
    )
    return -found.fun


def as_bytes(image: np.ndarray) -> np.ndarray:
    return (image.clip(0, 1) * 255).round().astype(np.uint8)


def white(clean: np.ndarray, sigma: float = SIGMA) -> Pair:
    return add_noise(clean, sigma, seed=1), clean


def clipped(clean: np.ndarray) -> Pair:
    return as_bytes(white(clean)[0]) / 255, clean


def jpeg(clean: np.ndarray, quality: int) -> Pair:
    file = io.BytesIO()
    Image.fromarray(as_bytes(white(clean)[0])).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file)) / 255, clean


def upscaled(clean: np.ndarray) -> Pair:
    noisy, clean = white(clean[:256, :256])
    return ndimage.zoom(noisy, 2), ndimage.zoom(clean, 2)


def demosaiced(clean: np.ndarray) -> Pair:
    """The green of a Bayer sensor: every other pixel is the mean of its neighbours."""
    is_green = np.indices(clean.shape).sum(0) % 2
    kernel = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4
    noisy, clean = (ndimage.convolve(a * is_green, kernel, mode="mirror") for a in white(clean))
    return noisy, clean


def losses() -> None:
    kinds = {f"white, σ = {level}": partial(white, sigma=level / 255) for level in (15, 25, 50)}
    kinds |= {"clipped to 8 bits": clipped, "demosaiced": demosaiced, "upscaled twice": upscaled}
    kinds |= {f"JPEG at quality {q}": partial(jpeg, quality=q) for q in (75, 40)}

    def row(kind: str) -> list[str]:
        lost, gained = {}, []
        for name in GREY:
            noisy, clean = kinds[kind](load_image(name)[:512, :512])
            noisy = noisy.astype(np.float32)
            chosen = psnr(tvrecon.denoise(noisy), clean)
            lost[name] = max(0, best_psnr(partial(tvrecon.denoise, noisy), clean) - chosen)
            gained.append(chosen - psnr(noisy, clean))
        worst = max(lost, key=lost.__getitem__)
        mean = np.mean(list(lost.values()))
        return [kind, f"{np.mean(gained):.1f}", f"{mean:.2f}", f"{lost[worst]:.2f} ({worst})"]

    headings = [f"Noise, on {len(GREY)} pictures", "Mean gain (dB)", "Mean loss", "Worst loss"]
    print_table(headings, map(row, kinds))


def colour() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in COLOUR:
            clean = load_image(name, color=True)
            noisy = as_bytes(white(clean)[0])
            Image.fromarray(noisy).save(source := Path(folder, f"{name}.png"))
            target = source.with_stem(f"{name}-out")
            subprocess.run(["tvrecon", "denoise", source, target], check=True, capture_output=True)
            peer = partial(denoise_tv_chambolle, noisy, channel_axis=-1)
            rows.append((psnr(load_image(target, color=True), clean), best_psnr(peer, clean)))
    rows.append(np.mean(rows, 0))
    print_table(
        ["PSNR (dB) at σ = 25", "`tvrecon denoise`", "scikit-image, best weight", "Gain"],
        (
            [name, f"{ours:.2f}", f"{peer:.2f}", f"{ours - peer:.2f}"]
            for name, (ours, peer) in zip([*COLOUR, "mean"], rows, strict=True)
        ),
    )


def cost() -> None:
    def row(side: int) -> list[str]:
        clean = np.pad(load_image("boat"), (0, side - 512), "symmetric")
        noisy = white(clean)[0].astype(np.float32)
        weight = tvrecon.denoise(noisy, full_output=True)[1].weight
        auto, fixed = (
            least_time(partial(tvrecon.denoise, noisy, w), repeats=5) for w in ("auto", weight)
        )
        return [f"{side}²", duration(auto), duration(fixed), f"{auto / fixed:.2f}"]

    print_table(["boat", "Automatic", "At the weight it chose", "Ratio"], map(row, (512, 4096)))


if __name__ == "__main__":
    measuring.run_parts(["scikit-image"], cost, colour, losses)
