"""Chambolle and Pock's Algorithms 1, 4 and 5 (2016)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from tvrecon.geometry import Point, towards
from tvrecon.problems.saddle import SaddleProblem
from tvrecon.solvers.base import Pair, TwoSequenceSolver, first_steps, require_positive


class ChambollePockState(NamedTuple):
    x: Point
    y: Point
    before: Tensor  # the previous value of the variable that is extrapolated
    x_mean: Tensor
    y_mean: Tensor
    tau: float
    sigma: float
    theta: float
    mass: float = 0.0  # the sum of the mean's weights, in units of the latest


@dataclass(frozen=True, kw_only=True)
class ChambollePock(TwoSequenceSolver):
    """CP: Algorithm 1 without strong convexity, 4 with it on one side, and 5 with it on both.

    An f1 that has no closed-form step is taken by its gradient. ``iterate="average"`` is the
    ergodic mean; ``zero_moduli`` forces Algorithm 1.

    Attributes
    ----------
    tau0, sigma0 : float, optional
        The first steps. Given one, the other is the largest that it allows. Both are
        ``1 / norm`` by default. Algorithm 5 has no free step.
    """

    tau0: float | None = None
    sigma0: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(tau0=self.tau0, sigma0=self.sigma0)

    def moduli(self, problem: SaddleProblem) -> tuple[float, float]:
        mu_f, mu_g = super().moduli(problem)
        # The mirrored Algorithm 4 lengthens the primal step, which a gradient step cannot bear.
        return (mu_f, mu_g) if problem.f.has_prox else (0.0, 0.0)

    def init(self, problem: SaddleProblem) -> ChambollePockState:
        f, g = problem.f, problem.g
        g.require_step()
        if f.has_prox:
            f.require_step()
        mu_f, mu_g = self.moduli(problem)
        if mu_f and mu_g:
            q = problem.norm**2 / (mu_f * mu_g)
            s = (1 + math.sqrt(1 + 4 * q)) / (2 * q)
            tau, sigma, theta = s / mu_f, s / mu_g, 1 / (1 + s)
        else:
            lipschitz = 0.0 if f.has_prox else f.lipschitz
            tau, sigma = first_steps(problem.norm, self.tau0, self.sigma0, self.balance, lipschitz)
            theta = 1.0
        x, y = problem.x0, problem.y0
        points = f.geometry.point(x), g.geometry.point(y)
        return ChambollePockState(*points, x if mu_f else y, x, y, tau, sigma, theta)

    def step(self, problem: SaddleProblem, state: ChambollePockState) -> ChambollePockState:
        x, y, before, x_mean, y_mean, tau, sigma, theta, mass = state
        f, g, operator = problem.f, problem.g, problem.operator
        mu_f, mu_g = self.moduli(problem)
        mass = 1 + theta * mass

        if mu_f:  # Algorithms 4 and 5
            y_next = g.step(y, -operator.apply(towards(before, x.value, 1 + theta)), sigma)
            x_next = f.step(x, operator.apply_adjoint(y_next.value), tau)
            before = x.value
            if not mu_g:
                theta = 1 / math.sqrt(1 + mu_f * tau)
                tau, sigma = theta * tau, sigma / theta
        elif mu_g:  # Algorithm 4, mirrored
            x_next = f.step(x, operator.apply_adjoint(towards(before, y.value, 1 + theta)), tau)
            y_next = g.step(y, -operator.apply(x_next.value), sigma)
            before = y.value
            theta = 1 / math.sqrt(1 + mu_g * sigma)
            tau, sigma = tau / theta, theta * sigma
        else:  # Algorithm 1
            arguments = x, operator.apply_adjoint(y.value), tau
            x_next = f.step(*arguments) if f.has_prox else f.gradient_step(*arguments, at=x.value)
            y_next = g.step(y, -operator.apply(towards(x.value, x_next.value, 2.0)), sigma)

        x_mean, y_mean = (
            towards(x_mean, x_next.value, 1 / mass),
            towards(y_mean, y_next.value, 1 / mass),
        )
        return ChambollePockState(x_next, y_next, before, x_mean, y_mean, tau, sigma, theta, mass)

    def pairs(self, state: ChambollePockState) -> tuple[Pair, Pair]:
        return (state.x_mean, state.y_mean), (state.x.value, state.y.value)
