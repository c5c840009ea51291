"""A sheet that shows one image at several strengths, and what each removes."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from tvrecon._util.arrays import as_float
from tvrecon.api.denoising import denoise
from tvrecon.batch.arrangement import Arrangement
from tvrecon.batch.means import Means
from tvrecon.batch.memory import Allowance, Claim
from tvrecon.batch.operations import Denoise
from tvrecon.evaluation.sheets import Panel, as_png, picture_sheet
from tvrecon.io.conversion import as_displayed
from tvrecon.io.formats import read_picture

STRENGTHS = 0.5, 1.0, 1.5, 2.5
_SIDE, _DEPTH, _MARGIN = 256, 16, 16


def _middle(sizes: tuple[int, ...], sides: list[int]) -> tuple[slice, ...]:
    starts = (max(size - side, 0) // 2 for size, side in zip(sizes, sides, strict=True))
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))


def preview_sheet(source: Path, operation: Denoise, means: Means) -> bytes:
    """A PNG of the middle of the image, or of its first time point's middle slice."""
    with Claim(Allowance(means.memory_size()), operation.working_copies) as claim:
        picture = read_picture(source, claim.admit)
    operation.check(picture)
    arrangement = Arrangement(picture, operation.axes, operation.channels)
    data, keywords = (
        as_float(arrangement.arranged(picture.pixels)[:1]),
        operation.keywords(arrangement),
    )
    weight, is_automatic = keywords["weight"], operation.weight == "auto"
    if is_automatic:
        report = replace(operation, strength=1.0).choice(picture, means.threads)
        weights = report.weight if report.channel_weights is None else report.channel_weights
        weight = weights[0].reshape(1, -1, *[1] * (data.ndim - 2))
        keywords = replace(operation, sigma=None, strength=1.0).keywords(arrangement)

    space = data.shape[2:]
    crop = data[
        (..., *_middle(space, ([_DEPTH] * len(space) + [_SIDE + 2 * _MARGIN] * 2)[-len(space) :]))
    ]

    def shown(values: np.ndarray) -> np.ndarray:
        plane = values[0] if values.ndim > 3 else values[0][:, None]
        while plane.ndim > 3:
            plane = plane[:, plane.shape[1] // 2]
        plane = plane[(..., *_middle(plane.shape[1:], [_SIDE] * 2))]
        return as_displayed(
            np.moveaxis(plane, 0, -1) if len(plane) == 3 else plane[0], picture.exif
        )

    before = shown(crop)
    low, high = (0, 1) if picture.pixels.dtype == np.uint8 else np.percentile(before, (0.5, 99.5))
    results = [shown(denoise(crop, **keywords | {"weight": weight * k})) for k in STRENGTHS]
    spread = 6 * float(np.std(before - results[-1])) or 1.0
    top: list[Panel] = [("input", (before - low) / (high - low or 1))]
    bottom: list[Panel] = [("", np.ones_like(before))]
    for strength, result in zip(STRENGTHS, results, strict=True):
        flag = f"--weight {np.mean(weight) * strength:.3g}"
        top.append(
            (
                f"--strength {strength:g}  or  {flag}" if is_automatic else flag,
                (result - low) / (high - low or 1),
            )
        )
        bottom.append(("removed", 0.5 + (before - result) / spread))
    title = f"{source.name}: what is removed should look like noise, with no outlines in it"
    return as_png(picture_sheet([top, bottom], title, inches=3.0), dpi=120)
