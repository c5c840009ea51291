"""Refining: what it gains over TV, and its quality and time beside the bm3d package."""

from functools import partial

import numpy as np
from benchmarks import measuring, real_noise
from benchmarks.measuring import PICTURES, against, duration, least_time, print_table, timed
from benchmarks.real_noise import CLEAN, MEASURED, Pair, colour_options

import tvrecon
from tvrecon.datasets import add_noise, load_image
from tvrecon.evaluation import psnr
from tvrecon.evaluation.sheets import picture_sheet

SIGMA = 25 / 255
CROPS = {"astronaut": (70, 170), "chelsea": (80, 120), "text": (40, 150), "cell": (320, 370)}
CROP_SIDE = 110


def gains() -> None:
    def row(name: str, pairs: list[Pair], plain: list, refined: list) -> list[str]:
        tv, better = (
            np.array([psnr(x, clean) for x, (_, clean) in zip(images, pairs, strict=True)])
            for images in (plain, refined)
        )
        gain = better - tv
        return [
            name,
            f"{tv.mean():.2f}",
            f"{better.mean():.2f}",
            f"{gain.mean():+.2f}",
            f"{gain.min():+.2f}",
        ]

    def measured(name: str) -> list[str]:
        results = (real_noise.by_the_command(name, *flags) for flags in ([], ["--refine"]))
        return row(name, real_noise.measured_pairs(name), *results)

    def white(name: str) -> list[str]:
        pairs = real_noise.white_pairs(name, SIGMA)
        results = (
            [tvrecon.denoise(noisy, refine=refine, **colour_options(noisy)) for noisy, _ in pairs]
            for refine in (False, True)
        )
        return row(f"{name}, σ = 25", pairs, *results)

    rows = [*map(measured, MEASURED), *map(white, CLEAN)]
    print_table(["Mean PSNR (dB)", "TV", "Refined", "Mean gain", "Least gain"], rows)


def speed() -> None:
    import bm3d  # It is told the noise's level, and tvrecon is not.

    def row(name: str, colour: bool) -> list[str]:
        clean = load_image(name, color=colour)
        noisy = add_noise(clean, SIGMA, seed=1).astype(np.float32)
        ours = partial(tvrecon.denoise, noisy, refine=True, **colour_options(noisy))
        peer = partial(bm3d.bm3d_rgb if colour else bm3d.bm3d, noisy, SIGMA)
        result, (first, theirs) = ours(), timed(peer)
        seconds = least_time(ours, repeats=5)
        ratios = (f"{psnr(x, clean):.2f}" for x in (result, theirs))
        return [
            f"{name}, 512²",
            duration(seconds),
            against(least_time(peer, first, 2), seconds),
            *ratios,
        ]

    headings = ["σ = 25", "tvrecon", "bm3d", "tvrecon (dB)", "bm3d (dB)"]
    print_table(headings, (row("camera", False), row("astronaut", True)))


def picture() -> None:
    """Draws the manual's figure anew."""
    columns = []
    for name, corner in CROPS.items():
        clean = load_image(name, color=True)
        noisy, options = add_noise(clean, SIGMA, seed=1), colour_options(clean)
        images = noisy, *(tvrecon.denoise(noisy, refine=r, **options) for r in (False, True))
        crop = tuple(slice(start, start + CROP_SIDE) for start in corner)
        panels = zip(("noisy", "TV", "refined"), images, strict=True)
        columns.append([(f"{title}, {psnr(x, clean):.1f} dB", x[crop]) for title, x in panels])
    figure = picture_sheet(list(zip(*columns, strict=True)), inches=3.1)
    figure.savefig(PICTURES / "refined.jpg", dpi=110, pil_kwargs={"quality": 90})


if __name__ == "__main__":
    measuring.run_parts(["bm3d"], speed, gains, picture)
