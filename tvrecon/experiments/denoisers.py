"""Whole denoisers that can stand beside the solvers. Each is one call with its own stop."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from tvrecon._util.arrays import Array, to_numpy
from tvrecon.api.denoising import denoise
from tvrecon.errors import UnsupportedError


class Denoiser(ABC):
    @abstractmethod
    def __call__(self, noisy: Array, model: dict[str, Any]) -> tuple[Array, int | None]:
        """The result, and its iterations if they are known. ``model`` is `Case.model`."""


@dataclass(frozen=True)
class Denoise(Denoiser):
    """`tvrecon.denoise`, by default at the problem's weight."""

    weight: PositiveFloat | Literal["auto"] | None = None
    tol: PositiveFloat | None = None
    threads: PositiveInt | None = None
    fixed: ClassVar[dict[str, Any]] = {}

    def __call__(self, noisy: Array, model: dict[str, Any]) -> tuple[Array, int | None]:
        given = {name: value for name, value in vars(self).items() if value is not None}
        result, report = denoise(noisy, **model | given | self.fixed, full_output=True)
        return result, report.iterations


class Refine(Denoise):
    fixed: ClassVar[dict[str, Any]] = {"refine": True}


@dataclass(frozen=True)
class ScikitImage(Denoiser):
    """``denoise_tv_chambolle`` with its defaults. It takes colours apart, and knows no bounds."""

    weight: PositiveFloat | None = None
    eps: PositiveFloat = 2e-4
    max_num_iter: PositiveInt = 200

    def __call__(self, noisy: Array, model: dict[str, Any]) -> tuple[Array, int | None]:
        from skimage.restoration import denoise_tv_chambolle

        if not model.get("isotropic", True):
            raise UnsupportedError("scikit-image has only isotropic TV.")
        result = denoise_tv_chambolle(
            to_numpy(noisy),
            self.weight or model["weight"],
            self.eps,
            self.max_num_iter,
            channel_axis=model.get("channel_axis"),
        )
        low, high = model.get("bounds") or (None, None)
        return result if low is high is None else np.clip(result, low, high), None


DENOISERS = {"denoise": Denoise, "refine": Refine, "scikit-image": ScikitImage}
