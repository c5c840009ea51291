"""ABPD-PGS unrolled into a network."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from tvrecon._util import checks
from tvrecon._util.arrays import as_float, dtype_name
from tvrecon._util.checks import Bounds
from tvrecon.errors import InputError
from tvrecon.functions import Box, Function, L21Ball, LeastSquares
from tvrecon.functions.base import Number
from tvrecon.inverse.measurement import NormalisedOperator
from tvrecon.operators.blocks import Identity
from tvrecon.operators.wrappers import as_operator
from tvrecon.problems.saddle import SaddleProblem
from tvrecon.solvers import ABPDPGS
from tvrecon.tv.layout import CHANNEL_MODES
from tvrecon.tv.task import TVModel
from tvrecon.tv.tensors import model_ball, model_gradient

Network = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class _LearnedProx(Function):
    network: Network
    box: Box

    def prox(self, z: Tensor, step: Number) -> Tensor:
        better = self.network(z)
        if better.shape != z.shape:
            raise InputError(f"prox must keep the shape {tuple(z.shape)}. Pad its convolutions.")
        return self.box.prox(better.to(z.dtype))


class UnrolledABPD(nn.Module):
    """A fixed number of ABPD-PGS steps on ``1/2 |operator(x) - measurement|^2 + weight TV(x)``.

    Each iteration has learnable factors on its primal step, its dual step and its weight. They
    start at one, so that an untrained ``net`` without ``prox`` returns what
    ``solve(net.problem(measurement), net.solver, tol=0, max_iter=iterations)`` does.

    Parameters
    ----------
    operator
        What `tvrecon.reconstruct` takes; None for denoising.
    shape : tuple of int
        The (channels, *space) of an unknown image. The operator is checked, and its norm is
        bounded, on this shape. Other sizes work where that bound still holds, as for a blur.
    iterations : int
    weight : float
    prox : Module, or a sequence with one for each iteration, optional
        Takes the place of the primal proximal step: it maps a batch of images to a better one.
    learnable : bool
        Whether the factors are trained. ``prox`` is trained either way.
    channels, isotropic, spacing, bounds
        As in `tvrecon.denoise`. A complex image has its two parts as channels inside, which is
        what ``prox`` sees; with ``bounds`` the image is real.

    Examples
    --------
    >>> from tvrecon.operators import Blur
    >>> net = UnrolledABPD(Blur.gaussian(1.0), (1, 16, 16), iterations=5, weight=0.01)
    >>> net(torch.rand(2, 1, 16, 16)).shape
    torch.Size([2, 1, 16, 16])
    """

    def __init__(
        self,
        operator: Any,
        shape: Sequence[int],
        iterations: int = 10,
        weight: float = 0.1,
        *,
        prox: nn.Module | Sequence[nn.Module] | None = None,
        learnable: bool = True,
        channels: str = "joint",
        isotropic: bool = True,
        spacing: Sequence[float] | None = None,
        bounds: Bounds = None,
    ) -> None:
        super().__init__()
        checks.require_count("iterations", iterations, 1)
        checks.require_number("weight", weight, positive=True)
        checks.require_choice("channels", channels, CHANNEL_MODES)
        if len(shape) < 3 or (channels == "rgb" and shape[0] != 3):
            raise InputError(
                f"shape is (channels, height, width), such as (3, 64, 64), not {shape}."
            )
        if isinstance(prox, type):
            raise InputError(f"prox is a class. Give an instance: prox={prox.__name__}(...).")
        if isinstance(prox, Sequence | nn.ModuleList) and len(prox) != iterations:
            raise InputError(
                f"Give one prox network, or one for each of the {iterations} iterations."
            )
        self.prox = nn.ModuleList(prox) if isinstance(prox, Sequence) else prox
        self.physics, self._operator = None, None
        if isinstance(operator, nn.Module):
            self.physics = operator  # a submodule, so that .to() reaches it
        else:
            self._operator = Identity() if operator is None else as_operator(operator)
        self.iterations, self.separate = iterations, channels == "separate"
        steps = checks.spacing_of(spacing, len(shape) - 1)
        self.model = TVModel(steps, isotropic, channels == "rgb", *checks.box(bounds))

        example = next(iter(self.physics.buffers()), None) if self.physics is not None else None
        unknown = torch.zeros(1, *shape, device=None if example is None else example.device)
        with torch.no_grad():
            measurement = self.operator.apply(unknown)
            unknown = unknown if bounds is not None else self.operator.apply_adjoint(measurement)
        if unknown.is_complex() and channels != "joint":
            raise InputError("A complex image needs channels='joint'.")
        self.is_complex = unknown.is_complex()
        self.norm = NormalisedOperator(self.operator, unknown, (1, *shape), measurement).gain
        self.channel_count = shape[0]
        self.set_extra_state(torch.tensor(weight, dtype=torch.float64))
        self.log_factors = nn.Parameter(torch.zeros(iterations, 3), requires_grad=learnable)

    def get_extra_state(self) -> Tensor:
        """The learned factors mean nothing without the weight that they multiply."""
        return torch.tensor(self.initial_weight, dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.initial_weight = float(state)
        # The first primal step is 1 / L_f, and the dual can cross its ball in a few steps.
        self.solver = ABPDPGS(gamma0=self.norm**2, beta0=1 / self.initial_weight, iterate="last")

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, weight={self.initial_weight:g}"

    @property
    def operator(self) -> Any:
        return self._operator or as_operator(self.physics)

    def problem(self, measurement: Tensor, operator: Any = None) -> SaddleProblem:
        """The problem that the untrained network iterates on."""
        operator = self.operator if operator is None else as_operator(operator)
        operator = _OnChannels(operator, self.is_complex)
        data_term = LeastSquares(operator, measurement, self.norm)
        start, axes = data_term.back_projection / self.norm**2, len(self.model.spacing)
        if start.ndim != axes + 2 or start.shape[1] != self.channel_count * (1 + self.is_complex):
            raise InputError(
                f"The measurement must be of a batch (B, {self.channel_count}, ...) with "
                f"{axes + 2} axes. It gives images of shape {tuple(start.shape)}."
            )
        # What the operator does not see, such as missing pixels, starts at the best constant.
        seen = operator.normal(torch.ones_like(start)) / self.norm**2
        mean, share = (t.mean(tuple(range(-axes, 0)), keepdim=True) for t in (start, seen))
        start = start + (1 - seen) * mean / torch.where(share > 1e-3, share, torch.inf)
        box = Box(self.model.low, self.model.high)
        ball = model_ball(self.model, self.initial_weight, separate_channels=self.separate)
        return SaddleProblem(
            model_gradient(self.model), box.prox(start), f1=data_term, f2=box, g2=ball, batched=True
        )

    def forward(self, measurement: Tensor, operator: Any = None) -> Tensor:
        """From a batch of measurements to (B, C, *space).

        ``operator`` stands in for the network's own in this call, as a mask for each sample does.
        Its norm must be no larger.
        """
        if not isinstance(measurement, Tensor) or measurement.numel() == 0:
            raise InputError("The measurement must be a torch tensor that is not empty.")
        problem = self.problem(as_float(measurement), operator)
        state, box, ball = self.solver.init(problem), problem.f.simple, problem.g.simple
        assert isinstance(box, Box) and isinstance(ball, L21Ball)
        for k, factors in enumerate(self.log_factors.to(problem.x0.dtype).exp()):
            network = self.prox[k] if isinstance(self.prox, nn.ModuleList) else self.prox
            problem.f.simple = box if network is None else _LearnedProx(network, box)
            problem.g.simple = L21Ball(ball.radius * factors[2], ball.dim)
            step = state.schedule.step(state.gamma, state.beta)
            step = step._replace(
                primal_step=step.primal_step * factors[0], dual_step=step.dual_step * factors[1]
            )
            state = self.solver.iterate_with(problem, state, step)
        x = state.v.value
        if self.is_complex:
            return torch.complex(*x.chunk(2, 1))
        is_half = dtype_name(measurement) in ("float16", "bfloat16")
        return x.to(measurement.dtype) if is_half else x


@dataclass(frozen=True, eq=False)
class _OnChannels:
    """An operator on real batches, which hold a complex image's parts as channels."""

    operator: Any
    is_complex: bool

    def _image(self, x: Tensor) -> Tensor:
        return torch.complex(*x.chunk(2, 1)) if self.is_complex else x

    def _channels(self, x: Tensor) -> Tensor:
        x = torch.cat([x.real, x.imag], 1) if self.is_complex else x.real
        return x.to(torch.promote_types(x.dtype, torch.float32))  # Autocast may have lowered it.

    def apply(self, x: Tensor) -> Tensor:
        return self.operator.apply(self._image(x))

    def apply_adjoint(self, y: Tensor) -> Tensor:
        return self._channels(self.operator.apply_adjoint(y))

    def normal(self, x: Tensor) -> Tensor:
        return self._channels(self.operator.normal(self._image(x)))
