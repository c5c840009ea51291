"""`denoise`: the one plain function for the common job."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from tvrecon.arrays import Array, astype, dtype_name, is_dask, is_tensor, like, to_numpy, to_tensor
from tvrecon.errors import InputError, UnsupportedError
from tvrecon.imaging import arguments
from tvrecon.imaging.arguments import Bounds
from tvrecon.imaging.layout import Layout
from tvrecon.imaging.report import make_report
from tvrecon.imaging.solving import NonFiniteDataError, Settings, solve_task
from tvrecon.imaging.statistics import huber_deltas, means
from tvrecon.model import DenoisingTask


def denoise(
    image: Array,
    weight: Any = "auto",
    *,
    sigma: float | None = None,
    channel_axis: int | None = None,
    batch_axis: int | None = None,
    channels: str = "joint",
    isotropic: bool = True,
    spacing: Sequence[float] | None = None,
    bounds: Bounds = None,
    regularizer: str = "tv",
    noise: str = "gaussian",
    tol: float | None = None,
    max_iter: int | None = None,
    solver: Any = None,
    backend: str = "auto",
    threads: int | None = None,
    full_output: bool = False,
    strength: float = 1.0,
    huber_delta: float | None = None,
) -> Any:
    """Remove noise by total variation, to a proven accuracy.

    Returns the minimiser, over ``bounds``, of::

        1/2 |x - image|^2 + sum(weight |grad x|)

    where ``grad`` is the forward difference, zero at the last index, divided by ``spacing``.

    Parameters
    ----------
    image : NumPy array, torch tensor or Dask array
        With any number of spatial axes; never written to. bool and 8- and 16-bit integers are
        divided by their type's maximum and come back as float32. Wider integers are taken at
        face value, in float64. A tensor that requires grad gets the implicit gradient.
    weight : float, array or "auto"
        More weight smooths more. An array is a map per pixel, or one weight per sample.
        ``"auto"`` minimises an estimate of the error against the unknown clean image.
    sigma : float, optional
        The noise's standard deviation in the scaled image's units, for ``"auto"``.
    channel_axis, batch_axis : int, optional
        Every other axis is spatial. Samples along ``batch_axis`` are solved as if alone.
    channels : {"joint", "separate", "rgb"}
        One norm over all channels; each channel by itself, as in scikit-image; or one norm over
        half the luminance and two chromas, which is best for photographs.
    isotropic : bool
        False sums the sizes of the differences along each axis.
    spacing : sequence of float, optional
        The distance between neighbours along each spatial axis.
    bounds : (low, high), optional
        Either may be None. Without it nothing is clipped.
    regularizer : {"tv", "huber", "tgv"}
        The last two avoid TV's staircases on slopes.
    noise : {"gaussian", "poisson", "impulse"}
        The data term: squared error, Kullback-Leibler divergence, or absolute error.
    tol : float, optional
        The RMS distance to the exact minimiser that the duality gap must prove. By default 1% of
        the smaller of the mean weight and the image's standard deviation. 0 runs exactly
        ``max_iter`` iterations. For TGV, Poisson and impulse noise no distance is proved, and it
        is a relative KKT residual.
    max_iter : int, optional
        Reaching it before a positive ``tol`` gives a `ConvergenceWarning`.
    solver : str or Solver, optional
        Run this one, such as ``"abpd-pgs-restart"``, in place of the fastest.
    backend : {"auto", "fused", "torch", "compiled"}
        Compiled CPU kernels; tensor operations on any device; or those under ``torch.compile``.
    threads : int, optional
        For the fused kernels; by default every usable core. The result does not depend on it.
    full_output : bool
        Return a `Report` too.
    strength : float
        Multiplies the automatic weight.
    huber_delta : float, optional
        The size of gradient below which ``"huber"`` is quadratic. By default 5% of the image's
        standard deviation.

    Returns
    -------
    image
        Of the input's kind, shape and device.
    report : Report
        Only with ``full_output``.

    Examples
    --------
    >>> import numpy as np
    >>> result, report = denoise(np.array([-1.0, -1, 1, 1]), 0.2, tol=1e-4, full_output=True)
    >>> result.round(3)
    array([-0.9, -0.9,  0.9,  0.9])
    >>> report.error_bound <= 1e-4
    True
    """
    image = image if is_dask(image) else arguments.as_array(image)
    layout = Layout(image.shape, channel_axis, batch_axis, channels)
    model = layout.model(isotropic, spacing, bounds)
    settings = Settings(tol, max_iter, solver, backend, threads, layout.group)
    settings.check()
    arguments.check_penalty(regularizer, noise, huber_delta)
    is_provable = noise == "gaussian" and regularizer != "tgv"
    is_automatic = check_weight(weight, sigma, strength, is_provable)
    if channel_axis is None and spacing is None:
        _warn_if_colour(layout)
    if is_dask(image):
        if not is_provable or solver is not None or backend not in ("auto", "fused"):
            raise UnsupportedError(
                "A Dask array is denoised by the fused kernels: for Gaussian noise, 'tv' or "
                "'huber', and the default solver. For anything else pass image.compute()."
            )
        from tvrecon.imaging.chunked import LargeJob, denoise_dask

        job = LargeJob(model, regularizer == "huber", huber_delta, sigma, strength, tol, max_iter)
        result, report = denoise_dask(image, weight, layout, job, settings)
        return (result, report) if full_output else result

    if is_tensor(weight) and weight.requires_grad:
        image = to_tensor(image)
    data = layout.to_task(arguments.as_float(image))
    if not is_tensor(data):
        data = np.ascontiguousarray(data)
    if is_automatic or not is_provable:
        arguments.require_finite(image)
    deltas = huber_deltas(data, huber_delta) if regularizer == "huber" else None
    sigmas = None
    if is_automatic:
        from tvrecon.imaging.auto_weight import choose_weights

        chosen, sigmas = choose_weights(data, model, deltas, sigma, threads)
        weights = like(chosen * strength, astype(data[:0], "float64"))
    else:
        weights = layout.task_weight(weight, data)
    task = DenoisingTask(data, weights, model, deltas)

    if is_provable:
        x, figures = _solve_with_proof(task, settings, image)
        used = settings.backend_for(data)
    else:
        from tvrecon.imaging.variational import denoise_without_proof

        x, figures, used = denoise_without_proof(task, settings, regularizer, noise)
    result = astype(layout.from_task(x), arguments.result_dtype(dtype_name(image)))
    if not full_output:
        return result
    figures = {name: to_numpy(values) for name, values in figures.items()}
    return result, make_report(layout, used, weight=means(weights), sigma=sigmas, **figures)


def _solve_with_proof(
    task: DenoisingTask, settings: Settings, image: Array
) -> tuple[Array, dict[str, Array]]:
    solve = solve_task
    if is_tensor(task.data):
        from tvrecon.imaging.custom_op import solve_tensors as solve
    try:
        x, _, _, iterations, error_bound, converged = solve(task, settings)
    except NonFiniteDataError:
        pass
    else:
        return x, {"iterations": iterations, "error_bound": error_bound, "converged": converged}
    arguments.require_finite(image)
    raise InputError("The image has values beyond the range of float64. Scale it down.")


def check_weight(weight: Any, sigma: float | None, strength: float, is_provable: bool) -> bool:
    """Whether the weight is to be chosen automatically."""
    arguments.require_number("sigma", sigma)
    arguments.require_number("strength", strength)
    if not isinstance(weight, str):
        if sigma is not None or strength != 1:
            name = "strength" if sigma is None else "sigma"
            raise InputError(
                f"{name} only serves weight='auto'. Give {name} or a weight, not both."
            )
        return False
    if weight != "auto":
        raise InputError(f"weight must be a number >= 0, a map, or 'auto', not {weight!r}.")
    if not is_provable:
        raise UnsupportedError(
            "The automatic weight needs Gaussian noise and the regularizer 'tv' or 'huber'. Give "
            "a weight: about the noise level for TGV, 0.7 for impulse noise, and for Poisson "
            "noise one over the square root of a typical count."
        )
    return True


def _warn_if_colour(layout: Layout) -> None:
    sizes = [layout.shape[axis] for axis in layout.spatial_axes]
    if len(sizes) == 3 and (sizes[2] == 3 or (sizes[2] == 4 and min(sizes[:2]) >= 16)):
        warnings.warn(
            f"An array of shape {layout.shape} is denoised as a volume. If its last axis holds "
            "colours, pass channel_axis=-1; if it is a volume, pass spacing=(1, 1, 1).",
            stacklevel=3,
        )
