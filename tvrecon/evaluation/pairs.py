"""PSNR and SSIM of a folder of results against a folder of references."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import numpy as np

from tvrecon._util.arrays import full_scale
from tvrecon.errors import InputError, explain
from tvrecon.evaluation.quality import psnr, ssim
from tvrecon.io.folders import readable_images
from tvrecon.io.formats import format_named, read_picture, suffix_of
from tvrecon.io.picture import Picture


@dataclass(frozen=True)
class Score:
    name: str
    psnr: float = math.nan
    ssim: float | None = None
    problem: str = ""
    note: str = ""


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
        by_stem.setdefault(_stem(name), []).append(name)
    scores, unmatched = [], dict(known)
    for name, path in found.items():
        stem = _stem(name)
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


def _stem(name: Path) -> Path:
    suffix = suffix_of(name.name)
    return name.with_name(name.name.removesuffix(suffix)) if format_named(suffix) else name


def _score(name: str, result: Path, reference: Path, data_range: float) -> Score:
    """Of a file with several images, the mean of theirs."""
    try:
        results, references = read_picture(result).images, read_picture(reference).images
        if len(results) != len(references):
            raise InputError(
                f"It holds {len(results)} images, and its reference {len(references)}."
            )
        ratios, similarities, note = [], [], ""
        for first, second in zip(results, references, strict=True):
            images, divisor = [first.shades(), second.shades()], _divisor(first, second)
            if divisor != 1:
                images[0] /= divisor
                note = (
                    f"Its floats were taken to be in its reference's units, where 1 is {divisor}."
                )
            if (top := full_scale(second.pixels.dtype)) > 1 and data_range > 1:
                note = f"White is 1. For levels, give --data-range {data_range:g}/{top}."
            channel_axis = next((second.axes.index(a) for a in "SC" if a in second.axes), None)
            ratios.append(psnr(images[0], images[1], data_range))
            if max(images[1].shape) >= 7:  # the side of SSIM's window
                similarities.append(
                    ssim(images[0], images[1], data_range, channel_axis=channel_axis)
                )
        return Score(name, fmean(ratios), fmean(similarities) if similarities else None, note=note)
    except (InputError, OSError, MemoryError) as error:
        return Score(name, problem=explain(error))


def _divisor(result: Picture, reference: Picture) -> int:
    """Floats beside integers may run to 1, or to 255 as ``--dtype float32`` writes them."""
    top = reference.white or full_scale(reference.pixels.dtype)
    if result.pixels.dtype.kind != "f" or top == 1:
        return 1
    size, expected = (np.abs(picture.shades()).mean() for picture in (result, reference))
    return top if size > expected * math.sqrt(top) > 0 else 1
