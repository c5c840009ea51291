"""PSNR and SSIM of a folder of results against a folder of references."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvrecon._util.arrays import full_scale
from tvrecon.errors import InputError, explain
from tvrecon.evaluation.quality import psnr, ssim
from tvrecon.io.folders import readable_images
from tvrecon.io.formats import read_picture


@dataclass(frozen=True)
class Score:
    name: str
    psnr: float = math.nan
    ssim: float | None = None
    problem: str = ""


def compare(
    results: Path, references: Path, *, recursive: bool = False, data_range: float = 1.0
) -> list[Score]:
    """Pair files by name, or else by name without the suffix."""
    if results.is_file() and references.is_file():
        return [_score(results.name, results, references, data_range)]
    if not (results.is_dir() and references.is_dir()):
        raise InputError(f"Give two existing folders or two files, not {results} and {references}.")
    found, known = (
        {p.relative_to(top): p for p in readable_images(top, recursive=recursive)}
        for top in (results, references)
    )
    if not found:
        raise InputError(f"There are no images in {results}.")
    by_stem: dict[Path, list[Path]] = {}
    for name in known:
        by_stem.setdefault(name.with_suffix(""), []).append(name)
    scores, unmatched = [], dict(known)
    for name, path in found.items():
        stem = name.with_suffix("")
        matches = next(([n] for n in (name, stem) if n in known), by_stem.get(stem, []))
        if len(matches) == 1:
            unmatched.pop(matches[0], None)
            scores.append(_score(str(name), path, known[matches[0]], data_range))
        else:
            scores.append(
                Score(
                    str(name), problem=f"It has {'more than one' if matches else 'no'} reference."
                )
            )
    return scores + [Score(str(name), problem="It has no result.") for name in unmatched]


def _score(name: str, result: Path, reference: Path, data_range: float) -> Score:
    try:
        first, second = read_picture(result), read_picture(reference)
        images = [
            picture.pixels / np.float64(full_scale(picture.pixels.dtype))
            for picture in (first, second)
        ]
        channel_axis = next((second.axes.index(a) for a in "SC" if a in second.axes), None)
        ratio = psnr(images[0], images[1], data_range)
        is_tiny = max(images[1].shape) < 7
        return Score(
            name,
            ratio,
            None if is_tiny else ssim(images[0], images[1], data_range, channel_axis=channel_axis),
        )
    except (InputError, OSError, MemoryError) as error:
        return Score(name, problem=explain(error))
