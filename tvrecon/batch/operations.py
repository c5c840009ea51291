"""What can be done to each picture of a folder."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from tvrecon.arrays import Array, full_scale, require_device, to_numpy, to_tensor
from tvrecon.batch.arrangement import Arrangement, check_axes
from tvrecon.errors import InputError
from tvrecon.imaging.denoising import check_weight, denoise
from tvrecon.imaging.report import Report
from tvrecon.io.picture import Picture

_FLAT_SHARE = 0.02  # of the input's range
_FEW_LEVELS = 32


@dataclass(frozen=True, kw_only=True)
class Operation(ABC):
    """Settings that are the same for every file. They are the report's ``settings``."""

    channels: str | None = None
    axes: str | None = None
    regularizer: str = "tv"
    noise: str = "gaussian"
    max_iter: int | None = None
    device: str = "cpu"

    verb: ClassVar[str]
    takes_nan: ClassVar[bool] = False

    def __post_init__(self) -> None:
        """Wrong settings are one usage error, and not a failure of each file."""
        check_axes(self.axes)
        if self.device != "cpu":
            require_device(self.device)

    @property
    @abstractmethod
    def working_copies(self) -> int:
        """How many float copies of a picture a solve needs at its peak, roughly."""

    @property
    def is_fused(self) -> bool:
        """Whether it runs on the fused kernels, and so also in tiles."""
        return False

    @abstractmethod
    def apply(
        self, data: Array, arrangement: Arrangement, threads: int | None
    ) -> tuple[Array, Report]:
        """The result for an arranged array; None if the pixels stay as they are."""

    def check(self, picture: Picture) -> None:  # noqa: B027 (most operations take any picture)
        """Raise if the settings make no sense for this picture."""

    def remarks(self, before: np.ndarray, after: np.ndarray) -> tuple[str, ...]:
        """What the user should know about a result. ``before`` is in the file's own type."""
        return ()

    def on_device(self, data: np.ndarray) -> Array:
        return data if self.device == "cpu" else to_tensor(data).to(self.device)


@dataclass(frozen=True, kw_only=True)
class Denoise(Operation):
    weight: float | str | tuple[float, ...] = "auto"  # a tuple has one for each separate channel
    sigma: float | None = None
    strength: float = 1.0
    tol: float | None = None
    solver: str | None = None

    verb = "Denoised"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tol == 0 and self.max_iter is None:
            raise InputError("--tol 0 runs exactly --max-iter iterations, so give --max-iter too.")
        check_weight(
            self.weight,
            self.sigma,
            self.strength,
            self.noise == "gaussian" and self.regularizer != "tgv",
        )
        if self.solver is not None:
            from tvrecon.solvers.names import as_solver

            as_solver(self.solver)

    @property
    def is_fused(self) -> bool:
        is_plain = self.noise == "gaussian" and self.regularizer != "tgv"
        return is_plain and self.solver is None and self.device == "cpu"

    @property
    def working_copies(self) -> int:
        return 6 if self.is_fused else 60

    def check(self, picture: Picture) -> None:
        check_sigma(self.sigma, picture)

    def remarks(self, before: np.ndarray, after: np.ndarray) -> tuple[str, ...]:
        span, top = float(before.max()) - float(before.min()), full_scale(before.dtype)
        is_chosen_by_user = self.weight != "auto" or self.sigma is not None
        if is_chosen_by_user and float(np.ptp(after)) * top < _FLAT_SHARE * span:
            units = f" They are in units where {top} is 1: write 5/{top} for 5 levels." * (top > 1)
            return (f"It came out flat, so --weight or --sigma is too large.{units}",)
        if before.dtype.kind in "ui" and 0 < span < _FEW_LEVELS:
            return ("It has few levels, so rounding distorts the result. Save it as float first.",)
        return ()

    def keywords(self, arrangement: Arrangement) -> dict[str, Any]:
        """The arguments of `denoise`."""
        weight: Any = self.weight
        if isinstance(weight, tuple):
            fits = arrangement.channels == "separate" and arrangement.shape[1] == len(weight)
            weight = (
                np.reshape(weight, (1, -1, *[1] * len(arrangement.spacing)))
                if fits
                else np.mean(weight)
            )
        names = "sigma", "strength", "regularizer", "noise", "tol", "max_iter", "solver"
        return {"weight": weight, **arrangement.keywords} | {
            name: getattr(self, name) for name in names
        }

    def choice(self, picture: Picture, threads: int | None) -> Report:
        """The report of the automatic weight, without a solve."""
        arrangement = Arrangement(picture, self.axes, self.channels)
        unsolved = replace(self, tol=0, max_iter=0, solver=None)
        return unsolved.apply(arrangement.arranged(picture.pixels), arrangement, threads)[1]

    def apply(
        self, data: Array, arrangement: Arrangement, threads: int | None
    ) -> tuple[Array, Report]:
        result, report = denoise(
            self.on_device(data), threads=threads, full_output=True, **self.keywords(arrangement)
        )
        return to_numpy(result) if np.any(report.weight) else None, report


def check_sigma(sigma: float | None, picture: Picture) -> None:
    top = full_scale(picture.pixels.dtype)
    if sigma is not None and top > 1 and sigma >= 1:
        raise InputError(
            f"--sigma is in units where white is 1, so {sigma:g} is more than the whole range of "
            f"this {picture.pixels.dtype.itemsize * 8}-bit image. For {sigma:g} grey levels write "
            f"--sigma {sigma:g}/{top}."
        )
