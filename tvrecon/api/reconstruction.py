"""`reconstruct`: an image from a linear measurement of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tvrecon._util import checks
from tvrecon._util.arrays import (
    Array,
    as_float,
    astype,
    dtype_name,
    is_dask,
    is_tensor,
    result_dtype,
    to_numpy,
    to_tensor,
)
from tvrecon._util.checks import Bounds
from tvrecon._util.devices import full_precision
from tvrecon.api.report import make_report
from tvrecon.backends.settings import Settings
from tvrecon.errors import InputError, TVReconError, UnsupportedError
from tvrecon.inverse.measurement import NormalisedOperator
from tvrecon.inverse.problem import InverseProblem
from tvrecon.inverse.saddle import Formulation, TVReconstruction
from tvrecon.inverse.solving import BACKEND, solve_reconstruction
from tvrecon.operators.base import LinearOperator
from tvrecon.operators.sampling import Mask
from tvrecon.operators.wrappers import as_operator, is_physics
from tvrecon.tv.layout import Layout, named_axes


def reconstruct(
    measurement: Array,
    operator: Any,
    weight: Any,
    *,
    bounds: Bounds = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    full_output: bool = False,
    channel_axis: int | None = None,
    batch_axis: int | None = None,
    channels: str = "joint",
    isotropic: bool = True,
    spacing: Sequence[float] | None = None,
    regularizer: str = "tv",
    noise: str = "gaussian",
    huber_delta: float | None = None,
    solver: Any = None,
) -> Any:
    """Deblur, inpaint, or invert any other linear measurement.

    Returns the minimiser, over ``bounds``, of::

        1/2 |operator(x) - measurement|^2 + sum(weight |grad x|)

    Steps and restarts are chosen here, and do not depend on the scale of the data or operator.
    Autograd follows the iterations, so its memory grows with their number.

    Parameters
    ----------
    measurement : NumPy array or torch tensor
        Real or complex. Integers are scaled as in `denoise`.
    operator
        One of `tvrecon.operators`, a dense or sparse matrix, or an object with deepinv's ``A``
        and ``A_adjoint``, whose unknown is (batch, channels, ...).
    weight : float or array
    bounds : (low, high), optional
        With bounds the image is real, even if the operator is complex.
    rtol : float, optional
        The relative KKT residual at which each sample stops; 1e-3 by default. 0 runs exactly
        ``max_iter`` iterations.
    max_iter : int, optional
        Reaching it before a positive ``rtol`` gives a `ConvergenceWarning`.
    full_output : bool
        Return a `Report` too. Its ``error_bound`` is None: no distance is proved.
    channel_axis, batch_axis : int, optional
        Of the measurement and of the result. The operator sees them in front, batch first.
    channels, isotropic, spacing, regularizer, noise, huber_delta
        As in `denoise`.
    solver : str or Solver, optional
        By default ABPD-PGS: on the fused kernels in turn with the data term's proximal map, where
        that has a closed form and no gradient is needed, and otherwise with the adaptive restart.

    Examples
    --------
    >>> import numpy as np
    >>> from tvrecon.operators import Mask
    >>> row = np.array([2.0, np.nan, 2.0, 2.0])
    >>> reconstruct(row, Mask(~np.isnan(row)), 0.01).round(2)
    array([2., 2., 2., 2.])
    """
    if is_dask(measurement):
        raise UnsupportedError("Only denoise works in tiles. Pass measurement.compute().")
    if isinstance(weight, str):
        raise UnsupportedError(
            f"reconstruct needs a number or a map as its weight, not {weight!r}. For Gaussian "
            "noise of deviation s on an image in [0, 1], start from 5 s^2 + s / 20."
        )
    checks.require_number("rtol", rtol)
    checks.require_count("max_iter", max_iter, 0)
    if rtol == 0 and max_iter is None:
        raise InputError("rtol=0 runs exactly max_iter iterations, so give max_iter too.")
    if type(measurement).__name__ == "TensorList":
        raise UnsupportedError(
            "deepinv's stacked physics gives a TensorList. Join the measurements into one tensor, "
            "and give tvrecon.operators.Linear a function that does the same."
        )
    measurement = checks.as_array(measurement, "measurement", complex_ok=True)
    if is_physics(operator):
        if batch_axis not in (None, 0) or channel_axis not in (None, 1):
            raise InputError(
                "deepinv's unknown is (batch, channels, ...). Leave out batch_axis and "
                "channel_axis."
            )
        batch_axis, channel_axis = 0, 1
    request = Request(
        as_operator(operator),
        weight,
        channel_axis,
        batch_axis,
        channels,
        isotropic,
        spacing,
        bounds,
        regularizer,
        noise,
        huber_delta,
    )
    stays_tensor = is_tensor(measurement) or (is_tensor(weight) and weight.requires_grad)
    data = to_tensor(as_float(measurement))

    with (
        torch.set_grad_enabled(torch.is_grad_enabled() and stays_tensor),
        full_precision(data.device),
    ):
        problem, layout, weights = request.pose(data)
        x, figures = solve_reconstruction(problem, Settings(rtol, max_iter, solver))
        x = x.movedim(list(range(len(layout.leading))), layout.leading)
        if x.is_complex():
            x = x.to(torch.promote_types(data.dtype, torch.complex64))
        else:
            x = x.to(data.real.dtype).clamp(*checks.box(bounds))
            x = x if data.is_complex() else astype(x, result_dtype(dtype_name(measurement)))
    result = x if stays_tensor else to_numpy(x)
    report = make_report(layout, BACKEND, weight=weights, **figures)
    return (result, report) if full_output else result


@dataclass(frozen=True)
class Request:
    """The model that the arguments of `reconstruct` describe."""

    operator: LinearOperator
    weight: Any
    channel_axis: int | None = None
    batch_axis: int | None = None
    channels: str = "joint"
    isotropic: bool = True
    spacing: Sequence[float] | None = None
    bounds: Bounds = None
    regularizer: str = "tv"
    noise: str = "gaussian"
    huber_delta: float | None = None

    def build(
        self, data: Tensor, formulation: Formulation = "auto"
    ) -> tuple[TVReconstruction, Layout, Tensor]:
        """As `pose`, for the paper's solvers."""
        problem, layout, weights = self.pose(data)
        return TVReconstruction(problem, formulation), layout, weights

    def pose(self, data: Tensor) -> tuple[InverseProblem, Layout, Tensor]:
        """The problem for a measurement, the layout of its result, and each sample's weight."""
        named = named_axes(data.ndim, self.channel_axis, self.batch_axis)
        axes = [axis for axis in reversed(named) if axis is not None]
        front, operator = list(range(len(axes))), self.operator
        if isinstance(operator, Mask):
            operator = _for_moved_axes(operator, data, axes)
            known = operator.mask.to(data.device) != 0
            if _broadcasts(known, data.movedim(axes, front)):
                data = data.movedim(axes, front).where(known, 0).movedim(front, axes)
        checks.require_finite(data, "measurement")
        data = data.movedim(axes, front)

        try:
            with torch.no_grad():
                unknown = operator.apply_adjoint(data)
            if data.dtype == torch.float64 and unknown.dtype == torch.float32:
                data = data.float()  # The operator works in single precision only.
            unknown = unknown if self.bounds is None else unknown.real
            if self.batch_axis is not None and len(unknown) != len(data):
                raise InputError(
                    "The operator does not keep the batch axis. For deepinv's physics give the "
                    "measurement one, as in y[None, None]. Otherwise leave out batch_axis."
                )
            layout = Layout(
                unknown.movedim(front, axes).shape,
                self.channel_axis,
                self.batch_axis,
                self.channels,
            )
            shape = (layout.samples, layout.channels, *layout.space)
            normalised = NormalisedOperator(operator, unknown, shape, data)
        except TVReconError:
            raise
        except (RuntimeError, ValueError, IndexError, TypeError) as error:
            raise InputError(
                f"The operator cannot take a {dtype_name(data)} measurement of shape "
                f"{tuple(data.shape)}: {error}"
            ) from error
        if unknown.is_complex() and layout.channels > 1 and self.channels != "joint":
            raise UnsupportedError("Complex images with several channels need channels='joint'.")
        weights = layout.task_weight(self.weight, data)
        model = layout.model(
            self.spacing,
            isotropic=self.isotropic,
            bounds=self.bounds,
            regularizer=self.regularizer,
            noise=self.noise,
            huber_delta=self.huber_delta,
        )
        problem = InverseProblem.of(
            normalised, data, model, weights, separate_channels=layout.group > 1
        )
        return problem, layout, weights


def _broadcasts(mask: Tensor, data: Tensor) -> bool:
    sizes = zip(reversed(mask.shape), reversed(data.shape), strict=False)
    return mask.ndim <= data.ndim and all(size in (1, other) for size, other in sizes)


def _for_moved_axes(operator: Mask, data: Tensor, axes: list[int]) -> Mask:
    """A mask with all of the measurement's axes moves along with them."""
    if operator.mask.ndim == data.ndim and _broadcasts(operator.mask, data):
        return Mask(operator.mask.movedim(axes, list(range(len(axes)))))
    return operator
