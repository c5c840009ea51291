"""Deblurring and inpainting as operations on a folder's pictures."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tvrecon._util.arrays import Array, as_float, to_numpy
from tvrecon.api.reconstruction import reconstruct
from tvrecon.api.report import Report
from tvrecon.batch.arrangement import Arrangement
from tvrecon.batch.operations import Operation, Outcome, check_sigma
from tvrecon.datasets.images import load_image
from tvrecon.errors import InputError, UnsupportedError
from tvrecon.io.conversion import as_displayed, as_stored
from tvrecon.io.formats import read_picture
from tvrecon.io.picture import Picture
from tvrecon.noise.weight import noise_level
from tvrecon.operators import Blur, LinearOperator, Mask

_LEAST_NOISE = 0.005  # of the image's spread: no blur is known better than that
_LEAST_LOSSY_NOISE = 0.035  # Compression leaves errors that no flat patch shows.
_FILLING_WEIGHT = 0.01  # of the image's spread


@dataclass(frozen=True, kw_only=True)
class Restoration(Operation):
    rtol: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rtol == 0 and self.max_iter is None:
            raise InputError("--rtol 0 runs exactly --max-iter iterations, so give --max-iter too.")

    @property
    def working_copies(self) -> int:
        return 120 if self.regularizer == "tgv" else 50

    def _reconstruct(
        self,
        data: np.ndarray,
        operator: LinearOperator,
        weight: Any,
        arrangement: Arrangement,
        threads: int | None,
    ) -> tuple[np.ndarray, Report]:
        if threads and threads < torch.get_num_threads():
            torch.set_num_threads(threads)
        names = "regularizer", "noise", "rtol", "max_iter"
        keywords = arrangement.keywords | {name: getattr(self, name) for name in names}
        result, report = reconstruct(
            self.on_device(data), operator, weight, full_output=True, **keywords
        )
        return to_numpy(result), report


def _load_as_displayed(path: Path) -> np.ndarray:
    """A mask or a PSF is drawn on the photograph as its user sees it."""
    shades = load_image(path)
    return as_displayed(shades, read_picture(path).exif) if shades.ndim == 2 else shades


def _turned_to_fit(array: np.ndarray, arrangement: Arrangement) -> np.ndarray:
    return as_stored(array, arrangement.exif) if array.ndim == 2 else array


def deblurring_weight(sigma: Array, spread: Array, kernel: np.ndarray) -> Array:
    """A rule fitted to photographs. It is in proportion to the image's scale."""
    return sigma * np.sqrt(sigma / spread * np.linalg.norm(kernel))


@dataclass(frozen=True, kw_only=True)
class Deblur(Restoration):
    psf: Path | None = None
    gaussian: float | None = None
    weight: float | str = "auto"
    sigma: float | None = None
    strength: float = 1.0

    verb = "Deblurred"

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.psf is None) == (self.gaussian is None):
            raise InputError("Say what the blur is: either --psf FILE or --gaussian WIDTH.")
        if self.weight == "auto" and self.noise != "gaussian":
            raise UnsupportedError(
                f"The automatic weight needs Gaussian noise. For {self.noise} noise give --weight."
            )
        _ = self.kernel

    @functools.cached_property
    def kernel(self) -> np.ndarray:
        if self.psf is None:
            return Blur.gaussian(self.gaussian or 0.0).kernel.numpy()
        kernel = _load_as_displayed(self.psf)
        if not (np.isfinite(kernel).all() and kernel.sum() > 0):
            raise InputError(
                f"{self.psf} is no point spread function: its sum must be positive and finite."
            )
        return kernel / kernel.sum()

    def check(self, picture: Picture) -> None:
        check_sigma(self.sigma, picture)

    def apply(self, data: Array, arrangement: Arrangement, threads: int | None) -> Outcome:
        data, kernel = as_float(data), _turned_to_fit(self.kernel, arrangement)
        if kernel.ndim > len(arrangement.spacing):
            raise InputError(
                f"The PSF has {kernel.ndim} axes, and the image only {len(arrangement.spacing)}."
            )
        weight, sigmas = self.weight, None
        if weight == "auto":
            groups = (
                data.reshape(-1, 1, *data.shape[2:]) if arrangement.channels == "separate" else data
            )
            spreads = np.array([float(group.std()) or 1.0 for group in groups])
            sigmas = np.array(
                [noise_level(group) if self.sigma is None else self.sigma for group in groups]
            )
            is_hidden = arrangement.is_lossy and self.sigma is None
            least = (_LEAST_LOSSY_NOISE if is_hidden else _LEAST_NOISE) * spreads
            rule = deblurring_weight(np.maximum(sigmas, least), spreads, kernel)
            weight = (self.strength * rule * groups.shape[1] ** 0.5).reshape(
                len(data), -1, *[1] * (data.ndim - 2)
            )
        blur = Blur(kernel)
        # Mirroring stands in for the outside only if the blur is symmetric. Else it is solved for.
        blur = blur if blur.is_symmetric else Blur(kernel, "valid")
        result, report = self._reconstruct(data, blur, weight, arrangement, threads)
        starts = [0 if blur.is_symmetric else (taps - 1) // 2 for taps in kernel.shape]
        inside: Any = (
            slice(k, k + size) for k, size in zip(starts, data.shape[-kernel.ndim :], strict=True)
        )
        return Outcome(result[(..., *inside)], replace(report, sigma=sigmas))


@dataclass(frozen=True, kw_only=True)
class Inpaint(Restoration):
    """Without a weight the known pixels stay exactly as they are."""

    mask: Path | None = None
    invert_mask: bool = False
    weight: float | None = None

    verb = "Inpainted"
    takes_nan = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.marked

    @functools.cached_property
    def marked(self) -> np.ndarray | None:
        if self.mask is None:
            return None
        shades = _load_as_displayed(self.mask)
        return (shades > shades.max() / 2) != self.invert_mask

    def apply(self, data: Array, arrangement: Arrangement, threads: int | None) -> Outcome:
        data, marked = as_float(data), self.marked
        if (
            marked is not None
            and (turned := _turned_to_fit(marked, arrangement)).shape == data.shape[2:]
        ):
            marked = turned
        if marked is not None and marked.shape != data.shape[2:][-marked.ndim :]:
            raise InputError(
                f"The mask has shape {marked.shape}, and the image {data.shape[2:]}. Make them "
                "equal."
            )
        known = np.isfinite(data) if marked is None else np.isfinite(data) & ~marked
        if not known.reshape(len(data), -1).any(1).all():
            raise InputError(
                "Every pixel is missing. In the mask, white is what gets filled in; see "
                "--invert-mask."
            )
        if known.all() and marked is None and self.weight is None:
            return Outcome(
                None, Report(np.zeros(1), np.zeros(1, int), np.ones(1, bool), None, "torch")
            )
        weight = self.weight
        if weight is None:
            weight = (
                _FILLING_WEIGHT * (float(data[known].std()) or 1.0)
                if self.noise == "gaussian"
                else 0.05
            )
        result, report = self._reconstruct(data, Mask(known), weight, arrangement, threads)
        if self.weight is not None:
            return Outcome(result, report)
        return Outcome(np.where(known, data, result), replace(report, weight=0 * report.weight))
