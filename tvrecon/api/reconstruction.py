"""`reconstruct`: an image from a linear measurement of it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypedDict, Unpack, overload

import numpy as np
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
    like,
    result_dtype,
    to_numpy,
    to_tensor,
)
from tvrecon._util.checks import Bounds
from tvrecon._util.devices import full_precision
from tvrecon.api.report import Report, make_report
from tvrecon.backends.settings import Settings
from tvrecon.errors import InputError, TVReconError, UnsupportedError
from tvrecon.inverse.measurement import NormalisedOperator
from tvrecon.inverse.problem import InverseProblem
from tvrecon.inverse.saddle import Formulation, TVReconstruction
from tvrecon.inverse.solving import solve_reconstruction
from tvrecon.inverse.spectra import Spectrum, spectrum_of
from tvrecon.inverse.weight import choose_weight
from tvrecon.operators.base import LinearOperator
from tvrecon.operators.sampling import FourierSampling, Mask
from tvrecon.operators.wrappers import as_operator, is_physics
from tvrecon.tv.data_terms import DATA_TERMS
from tvrecon.tv.layout import Layout, named_axes


class _Options(TypedDict, total=False):
    bounds: Bounds
    rtol: float | None
    max_iter: int | None
    channel_axis: int | None
    batch_axis: int | None
    channels: str
    isotropic: bool
    spacing: Sequence[float] | None
    regularizer: str
    noise: str
    huber_delta: float | None
    solver: Any


@overload
def reconstruct(
    measurement: Tensor,
    operator: Any,
    weight: Any = "auto",
    *,
    full_output: Literal[False] = False,
    **options: Unpack[_Options],
) -> Tensor: ...
@overload
def reconstruct(
    measurement: Tensor,
    operator: Any,
    weight: Any = "auto",
    *,
    full_output: Literal[True],
    **options: Unpack[_Options],
) -> tuple[Tensor, Report]: ...
@overload
def reconstruct(
    measurement: np.ndarray,
    operator: Any,
    weight: Any = "auto",
    *,
    full_output: Literal[False] = False,
    **options: Unpack[_Options],
) -> np.ndarray: ...
@overload
def reconstruct(
    measurement: np.ndarray,
    operator: Any,
    weight: Any = "auto",
    *,
    full_output: Literal[True],
    **options: Unpack[_Options],
) -> tuple[np.ndarray, Report]: ...
@overload
def reconstruct(
    measurement: Any,
    operator: Any,
    weight: Any = "auto",
    *,
    full_output: bool = False,
    **options: Unpack[_Options],
) -> Any: ...
def reconstruct(
    measurement: Array,
    operator: Any,
    weight: Any = "auto",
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

    The steps are chosen here, and do not depend on the scale of the data or operator. Gradients
    for the measurement, the weight and the operator's tensors are those of the minimiser, and
    their memory does not grow with the iterations.

    Parameters
    ----------
    measurement : NumPy array or torch tensor
        Real or complex. Integers are scaled as in `denoise`.
    operator
        One of `tvrecon.operators`, a dense or sparse matrix, or an object with deepinv's ``A``
        and ``A_adjoint``, whose unknown is (batch, channels, ...).
    weight : float, array or "auto"
        ``"auto"`` takes the weight that best predicts a held-out tenth of the measurement.
    bounds : (low, high), optional
        With bounds the image is real, even if the operator is complex. For Poisson noise they
        are ``(0, None)`` by default.
    rtol : float, optional
        Each sample stops when its objective is estimated to be within this share of the optimum;
        1e-3 by default. 0 runs exactly ``max_iter`` iterations, which autograd then follows.
    max_iter : int, optional
        Reaching it before a positive ``rtol`` gives a `ConvergenceWarning`.
    full_output : bool
        Return a `Report` too. Its ``error_bound`` is None: no distance is proved.
    channel_axis, batch_axis : int, optional
        Of the measurement and of the result. The operator sees them in front, batch first.
    channels, isotropic, spacing, regularizer, noise, huber_delta
        As in `denoise`.
    solver : str or Solver, optional
        One of the paper's methods, in place of the default one and far slower. It stops when the
        relative KKT residual is ``rtol``, and autograd follows its iterations.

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
    if isinstance(weight, str) and weight != "auto":
        raise InputError(f"weight must be a number >= 0, a map, or 'auto', not {weight!r}.")
    checks.require_choice("noise", noise, list(DATA_TERMS))
    if bounds is None and DATA_TERMS[noise].least == 0:
        bounds = 0, None  # Counts come from an intensity.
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
    if isinstance(operator, np.ndarray | Tensor) and dtype_name(operator) == "bool":
        warnings.warn(
            "The operator is an array of bools, and is taken as a matrix. If it is a mask, give "
            "tvrecon.operators.Mask(mask).",
            stacklevel=2,
        )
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
    result, report = request.solve(measurement, Settings(rtol, max_iter, solver))
    return (result, report) if full_output else result


class Posed(NamedTuple):
    problem: InverseProblem
    layout: Layout  # of the result
    weights: Tensor  # in the user's units
    sigma: Tensor | None = None  # These two are found along with an automatic weight.
    spectrum: Spectrum | None = None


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
    saturated: Array | None = None
    """Bools like the measurement: where the true value is only known to be at least that."""
    strength: float = 1.0
    """Multiplies the automatic weight, after that is raised to ``least_weight``."""
    least_weight: Any = 0.0

    def solve(self, measurement: Array, settings: Settings) -> tuple[Array, Report]:
        weight = self.weight
        stays_tensor = is_tensor(measurement) or (is_tensor(weight) and weight.requires_grad)
        data, follows = to_tensor(as_float(measurement)), torch.is_grad_enabled() and stays_tensor
        with torch.set_grad_enabled(follows), full_precision(data.device):
            problem, layout, weights, sigma, spectrum = self.pose(
                data, split=settings.solver is None
            )
            x, figures, backend = solve_reconstruction(problem, settings, spectrum)
            x = x.movedim(list(range(len(layout.leading))), layout.leading)
            if x.is_complex():
                x = x.to(torch.promote_types(data.dtype, torch.complex64))
            else:
                x = x.to(data.real.dtype).clamp(*checks.box(self.bounds))
                x = x if data.is_complex() else astype(x, result_dtype(dtype_name(measurement)))
        report = make_report(layout, backend, weight=weights, sigma=sigma, **figures)
        return x.contiguous() if stays_tensor else to_numpy(x), report

    def build(
        self, data: Tensor, formulation: Formulation = "auto"
    ) -> tuple[TVReconstruction, Layout, Tensor]:
        """As `pose`, for the paper's solvers."""
        problem, layout, weights = self.pose(data)[:3]
        return TVReconstruction(problem, formulation), layout, weights

    def pose(self, data: Tensor, *, split: bool = False) -> Posed:
        """The problem for a measurement.

        With ``split``, separate channels become samples, unless the operator mixes them. Each
        then has its own steps and its own automatic weight.
        """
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
        if isinstance(operator, FourierSampling) and operator.real_pairs and data.is_complex():
            data = torch.view_as_real(data.resolve_conj())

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
            if isinstance(operator, FourierSampling) and unknown.ndim < len(axes) + operator.ndim:
                raise InputError(
                    "The coils are no channels, since they all see one image. Give k-space and "
                    "the maps as (coils, rows, columns), and leave out channel_axis."
                )
            layout = Layout(
                unknown.movedim(front, axes).shape,
                self.channel_axis,
                self.batch_axis,
                self.channels,
            )
            normalised = _normalised(operator, unknown, layout, data, split=split)
            data = normalised.measured_part(data, unknown)
        except TVReconError:
            raise
        except (RuntimeError, ValueError, IndexError, TypeError) as error:
            raise InputError(
                f"The operator cannot take a {dtype_name(data)} measurement of shape "
                f"{tuple(data.shape)}: {error}"
            ) from error
        channels = normalised.shape[1]
        if unknown.is_complex() and channels > 1 and self.channels != "joint":
            raise UnsupportedError("Complex images with several channels need channels='joint'.")
        is_automatic = isinstance(self.weight, str)
        weights = layout.task_weight(1.0 if is_automatic else self.weight, data)
        model = layout.model(
            self.spacing,
            isotropic=self.isotropic,
            bounds=self.bounds,
            regularizer=self.regularizer,
            noise=self.noise,
            huber_delta=self.huber_delta,
        )
        is_separate = layout.group > 1 and channels > 1
        problem = InverseProblem.of(normalised, data, model, weights, separate_channels=is_separate)
        if self.saturated is not None:
            saturated = to_tensor(self.saturated).to(data.device).movedim(axes, front)
            ceiling = problem.data.where(saturated.reshape(problem.data.shape), torch.inf)
            problem = replace(problem, ceiling=ceiling)
        if not is_automatic:
            return Posed(problem, layout, weights)
        spectrum = spectrum_of(problem.operator, problem.start)
        weights, sigma = choose_weight(problem, spectrum)
        weights = self.strength * weights.maximum(like(self.least_weight, weights))
        return Posed(problem.with_weight(weights), layout, weights, sigma, spectrum)


def _normalised(
    operator: LinearOperator, unknown: Tensor, layout: Layout, data: Tensor, *, split: bool
) -> NormalisedOperator:
    if split and layout.group > 1:
        with suppress(InputError, RuntimeError):  # which say that it mixes them
            apart = (layout.samples * layout.group, 1, *layout.space)
            return NormalisedOperator(operator, unknown, apart, data)
    shape = (layout.samples, layout.channels, *layout.space)
    return NormalisedOperator(operator, unknown, shape, data)


def _broadcasts(mask: Tensor, data: Tensor) -> bool:
    sizes = zip(reversed(mask.shape), reversed(data.shape), strict=False)
    return mask.ndim <= data.ndim and all(size in (1, other) for size, other in sizes)


def _for_moved_axes(operator: Mask, data: Tensor, axes: list[int]) -> Mask:
    """A mask with all of the measurement's axes moves along with them."""
    if operator.mask.ndim == data.ndim and _broadcasts(operator.mask, data):
        return Mask(operator.mask.movedim(axes, list(range(len(axes)))))
    return operator
