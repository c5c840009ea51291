"""Commands and calls beside the first release, and beside the floor where one is known."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from io import BytesIO
from pathlib import Path

import numpy as np
from benchmarks import measuring, real_noise
from benchmarks.measuring import duration, print_table, rms
from benchmarks.speed import boat
from PIL import Image

import tvrecon
from tvrecon._util.resources import usable_cores
from tvrecon.datasets import add_noise, load_image
from tvrecon.io.formats.pillow import QUALITY

ROOT, RELEASE = Path(__file__).parents[2], "8e20357"
PICTURES = "astronaut", "coffee", "chelsea", "rocket"
_WORK = tempfile.TemporaryDirectory()
WORK = Path(_WORK.name)
# A child's peak memory starts from its parent's, so a small process stands between.
MEASURED_CHILD = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
TIMED_CALL = """
import json, sys, time, numpy, tvrecon
image, options, times = numpy.load("in.npy"), json.loads(sys.argv[1]), []
while len(times) < 2 or sum(times[1:]) < 1.5:
    started = time.perf_counter()
    result = tvrecon.denoise(image, **options)
    times.append(time.perf_counter() - started)
numpy.savez("call.npz", result=result, seconds=min(times))
"""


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
    done = subprocess.run(
        [sys.executable, "-c", MEASURED_CHILD, sys.executable, *map(str, arguments)],
        cwd=WORK,
        env=os.environ | {"PYTHONPATH": str(source)},
        check=True,
        capture_output=True,
    )
    seconds, kibibytes = done.stdout.split()[-2:]
    return float(seconds), 1024 * int(kibibytes)


def both(folder: Path, repeats: int) -> np.ndarray:
    """The least seconds and memory of the release and of this code. A first run compiles."""
    command = "-m", "tvrecon", "denoise", folder, "out"
    runs = [[run(source, *command) for source in (release(), ROOT)] for _ in range(1 + repeats)]
    return np.min(runs[1:], 0)


def written(name: str, count: int, picture: Callable[[int], np.ndarray], suffix: str) -> Path:
    (folder := WORK / name).mkdir()
    for index in range(count):
        levels = (picture(index).clip(0, 1) * 255).round().astype(np.uint8)
        Image.fromarray(levels).save(folder / f"{index}{suffix}", quality=QUALITY)
    return folder


def photograph(index: int) -> np.ndarray:
    """4000 x 3000, from a crop of a real high-ISO photograph and its mirror images."""
    crop = real_noise.load(real_noise.files(real_noise.MEASURED[index % 2], "noisy")[index])
    return np.pad(crop, ((0, 3000 - len(crop)), (0, 4000 - crop.shape[1]), (0, 0)), "symmetric")


def small(index: int) -> np.ndarray:
    scene = load_image(PICTURES[index % len(PICTURES)], color=True)[index % 40 :, index % 150 :]
    return add_noise(scene[:256, :256], 25 / 255, seed=index)


def recoding(folder: Path) -> float:
    """Pillow's bare decoding and encoding, on every core."""

    def recode(path: Path) -> None:
        with Image.open(path) as image:
            image.save(BytesIO(), image.format, quality=QUALITY)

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


def calls() -> None:
    """Each error is the RMS distance from a long solve in float64."""

    def call(source: Path, options: dict) -> tuple[float, np.ndarray]:
        run(source, "-c", TIMED_CALL, json.dumps({"weight": 0.1, **options}))
        with np.load(WORK / "call.npz") as found:
            return float(found["seconds"]), found["result"]

    def row(name: str, exact: np.ndarray, **options: object) -> list[str]:
        # In turns, so that a busy moment of the machine hits both alike.
        turns = [[call(source, options) for source in (release(), ROOT)] for _ in range(3)]
        old, new = (min(turn[side][0] for turn in turns) for side in (0, 1))
        errors = (f"{rms(result, exact):.1e}" for _, result in turns[0])
        return [name, duration(old), duration(new), f"{old / new:.1f}×", *errors]

    def rows() -> Iterator[list[str]]:
        tv = tvrecon.denoise(image.astype(float), 0.1, tol=1e-5)
        fixed = partial(tvrecon.denoise, image, 0.1, tol=0)
        count = next(k for k in range(1, 200) if rms(fixed(max_iter=k), tv) <= 1e-3)
        yield row(f"The kernel, {count} iterations to 1e-3", tv, tol=0, max_iter=count)
        yield row("TV, with its proof", tv)
        yield row('`solver="abpd-pgs-restart"`', tv, solver="abpd-pgs-restart")
        tgv = tvrecon.denoise(image.astype(float), 0.1, regularizer="tgv", tol=1e-6)
        yield row("TGV", tgv, regularizer="tgv")

    np.save(WORK / "in.npy", image := boat()[0])
    headings = "First release", "Now", "Gain", "Its error", "Error now"
    print_table(["boat, 512², weight 0.1", *headings], rows())


if __name__ == "__main__":
    measuring.run_parts(["pillow"], calls, photographs, thumbnails, start)
