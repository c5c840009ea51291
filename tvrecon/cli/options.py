"""The arguments that several commands share."""

from __future__ import annotations

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from tvrecon.errors import InputError
from tvrecon.tv.data_terms import DATA_TERMS
from tvrecon.tv.regularisers import REGULARISERS

Channels = StrEnum("Channels", ["separate", "joint", "rgb"])
OutputType = StrEnum("OutputType", ["float32"])
Regularizer = StrEnum("Regularizer", list(REGULARISERS))  # type: ignore[misc]
NoiseModel = StrEnum("NoiseModel", list(DATA_TERMS))  # type: ignore[misc]
TV, GAUSSIAN = Regularizer("tv"), NoiseModel("gaussian")

Input = Annotated[Path, typer.Argument(metavar="INPUT", help="An image, or a folder of images.")]
Output = Annotated[
    Path, typer.Argument(metavar="OUTPUT", help="A file for an image, a folder for a folder.")
]
Weight = Annotated[
    str, typer.Option(metavar="W|auto", help="More smooths more; in units where white is 1.")
]
Sigma = Annotated[
    str | None,
    typer.Option(metavar="S", help="The noise's standard deviation if known, such as 25/255."),
]
Strength = Annotated[str, typer.Option(metavar="FACTOR", help="Multiplies the automatic weight.")]
ChannelsOption = Annotated[
    Channels | None,
    typer.Option(
        "--channels", help="By default rgb for photographs, and separate for other channels."
    ),
]
Axes = Annotated[
    str | None,
    typer.Option(metavar="LETTERS", help="What a stack's axes are, such as TYX or ZCYX."),
]
RegularizerOption = Annotated[
    Regularizer, typer.Option("--regularizer", help="huber and tgv avoid staircases.")
]
NoiseOption = Annotated[NoiseModel, typer.Option("--noise", help="The kind of noise.")]
MaxIter = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="Stop after this many iterations.")
]
Rtol = Annotated[
    float | None,
    typer.Option(min=0, metavar="R", help="The relative KKT residual to stop at. By default 1e-3."),
]
Recursive = Annotated[bool, typer.Option("--recursive", "-r", help="Go into subfolders.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace existing outputs, which are otherwise skipped.")
]
Format = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Convert to png, tiff, jpeg, npy, nifti or another format."),
]
Dtype = Annotated[
    OutputType | None,
    typer.Option("--dtype", help="Write the input's units without rounding or clipping."),
]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE.json", help="Write each file's status and figures.")
]
Threads = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="By default, every usable core.")
]
Device = Annotated[str, typer.Option(metavar="D", help="A torch device, such as cuda.")]
Memory = Annotated[
    str | None, typer.Option(metavar="SIZE", help="Such as 512M. By default 80% of what is free.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Send the work to this Dask cluster.")
]


def number(flag: str, text: str, alternative: str = "") -> float:
    """A number >= 0, which may be written as a fraction such as 25/255."""
    numerator, slash, denominator = text.partition("/")
    try:
        value = float(numerator) / (float(denominator) if slash else 1)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not 0 <= value < math.inf:
        raise InputError(
            f"{flag} must be a number >= 0, such as 0.1 or 25/255{alternative}, not {text!r}."
        )
    return value


def optional_number(flag: str, text: str | None) -> float | None:
    return None if text is None else number(flag, text)


def model_settings(
    channels: Channels | None,
    axes: str | None,
    regularizer: Regularizer,
    noise: NoiseModel,
    max_iter: int | None,
    device: str,
) -> dict:
    return {
        "channels": channels and channels.value,
        "axes": axes and axes.upper(),
        "regularizer": regularizer.value,
        "noise": noise.value,
        "max_iter": max_iter,
        "device": device,
    }


def weight_settings(weight: str, sigma: str | None, strength: str) -> dict:
    settings = {
        "sigma": optional_number("--sigma", sigma),
        "strength": number("--strength", strength),
    }
    if weight.lower() == "auto":
        return settings | {"weight": "auto"}
    if sigma is not None or settings["strength"] != 1:
        flag = "--strength" if sigma is None else "--sigma"
        raise InputError(
            f"{flag} only serves the automatic weight. Give {flag} or --weight, not both."
        )
    return settings | {"weight": number("--weight", weight, ", or auto")}
