"""Whole commands, beside the first release and beside the floor that the codecs set."""

import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from io import BytesIO
from pathlib import Path

import numpy as np
from benchmarks import measuring
from benchmarks.measuring import duration, print_table
from PIL import Image
from scipy import ndimage

from tvrecon._util.resources import usable_cores
from tvrecon.datasets import add_noise, load_image

ROOT, RELEASE = Path(__file__).parents[2], "8e20357"
PICTURES = "astronaut", "coffee", "chelsea", "rocket"
_WORK = tempfile.TemporaryDirectory()
WORK = Path(_WORK.name)


@cache
def release() -> Path:
    archive = subprocess.run(
        ["git", "archive", RELEASE, "tvrecon"], cwd=ROOT, check=True, capture_output=True
    )
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(WORK / "release", filter="data")
    return WORK / "release"


def run(source: Path, *arguments: object) -> tuple[float, int]:
    """The seconds and the peak memory of a new Python, with the package in ``source``."""
    shutil.rmtree(WORK / "out", ignore_errors=True)
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=WORK,
        env=os.environ | {"PYTHONPATH": str(source)},
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    return time.perf_counter() - started, 1024 * usage.ru_maxrss


def both(folder: Path, repeats: int) -> np.ndarray:
    """The least seconds and memory of the release and of this code. A first run compiles."""
    command = "-m", "tvrecon", "denoise", folder, "out"
    runs = [[run(source, *command) for source in (release(), ROOT)] for _ in range(1 + repeats)]
    return np.min(runs[1:], 0)


def written(name: str, count: int, picture: Callable[[int], np.ndarray], suffix: str) -> Path:
    (folder := WORK / name).mkdir()
    for index in range(count):
        levels = (picture(index).clip(0, 1) * 255).round().astype(np.uint8)
        Image.fromarray(levels).save(folder / f"{index}{suffix}", quality=92)
    return folder


def photograph(index: int) -> np.ndarray:
    """4000 x 3000, with noise that is coarser than a pixel, as a camera's is."""
    levels = (255 * load_image(PICTURES[index % len(PICTURES)], color=True)).astype(np.uint8)
    scene = np.asarray(Image.fromarray(levels).resize((4000, 3000), Image.Resampling.BICUBIC))
    white = np.random.default_rng(index).standard_normal(scene.shape, np.float32)
    return scene / np.float32(255) + 0.06 * ndimage.gaussian_filter(white, (0.7, 0.7, 0.4))


def small(index: int) -> np.ndarray:
    scene = load_image(PICTURES[index % len(PICTURES)], color=True)[index % 40 :, index % 150 :]
    return add_noise(scene[:256, :256], 25 / 255, seed=index)


def recoding(folder: Path) -> float:
    """Pillow's bare decoding and encoding, on every core."""

    def recode(path: Path) -> None:
        with Image.open(path) as image:
            image.save(BytesIO(), image.format, quality=92)

    started = time.perf_counter()
    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(recode, folder.iterdir()))
    return time.perf_counter() - started


def show(what: str, rows: list[tuple[str, float, float, str]], unit: Callable = duration) -> None:
    print_table(
        [what, "First release", "Now", "Ratio", "Floor"],
        ([name, unit(old), unit(new), f"{new / old:.2f}", floor] for name, old, new, floor in rows),
    )


def per_file(folder: Path, repeats: int) -> np.ndarray:
    figures, count = both(folder, repeats), len(list(folder.iterdir()))
    show(
        "Each file",
        [(folder.name, *figures[:, 0] / count, f"Pillow: {duration(recoding(folder) / count)}")],
    )
    return figures


def photographs() -> None:
    figures = per_file(written("8 JPEGs of 12 megapixels", 8, photograph, ".jpg"), 2)
    show("Peak memory", [("The same", *figures[:, 1], "")], lambda size: f"{size / 1e9:.2f} GB")


def thumbnails() -> None:
    per_file(written("300 colour PNGs of 256²", 300, small, ".png"), 2)
    per_file(written("300 grey PNGs of 256²", 300, lambda k: small(k)[..., 1], ".png"), 2)


def start() -> None:
    figures = both(written("one", 1, small, ".png"), 5)
    torch = min(run(ROOT, "-c", "import torch")[0] for _ in range(5))
    floor = f"{figures[1, 0] / torch:.2f} of `import torch`, {duration(torch)}"
    show("Start to end", [("One PNG of 256²", *figures[:, 0], floor)])


if __name__ == "__main__":
    measuring.run_parts(["pillow"], photographs, thumbnails, start)
