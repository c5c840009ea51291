"""Tran-Dinh's accelerated smoothed gap reduction, ASGARD+ (Algorithm 1)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from tvrecon.geometry import towards
from tvrecon.problems.saddle import SaddleProblem
from tvrecon.solvers.base import Pair, TwoSequenceSolver, require_euclidean_steps, require_positive

_SMALLEST_BETA = 1e-30  # It decays geometrically, and its inverse has to fit in float32.


class ASGARDState(NamedTuple):
    x: Tensor
    y: Tensor
    x_hat: Tensor
    y_tilde: Tensor
    tau: float
    beta: float


@dataclass(frozen=True, kw_only=True)
class ASGARDPlus(TwoSequenceSolver):
    """ASGARD+. ``iterate="average"`` is its stated output: the last x and the averaged y.

    Attributes
    ----------
    beta0 : float, optional
        The first smoothing parameter. By default the norm of A or, where only f is strongly
        convex, the smallest value that the theorem allows, ``0.382 norm^2 / mu_f``.
    """

    beta0: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(beta0=self.beta0)

    def init(self, problem: SaddleProblem) -> ASGARDState:
        require_euclidean_steps("ASGARD+", problem)
        mu_f, mu_g = self.moduli(problem)
        tau = 1 / math.sqrt(1 + problem.norm**2 / (mu_f * mu_g)) if mu_f and mu_g else 1.0
        default = 0.382 * problem.norm**2 / mu_f if mu_f and not mu_g else problem.norm
        x, y = problem.x0, problem.y0
        return ASGARDState(x, y, x, y, tau, (self.beta0 or default) * self.balance)

    def step(self, problem: SaddleProblem, state: ASGARDState) -> ASGARDState:
        x, _, x_hat, y_tilde, tau, beta = state
        f, g, operator = problem.f, problem.g, problem.operator
        mu_f, mu_g = self.moduli(problem)
        tau_next = _next_tau(tau, mu_f, mu_g)
        beta_next = max(beta / (1 + tau_next), _SMALLEST_BETA)
        lipschitz, lipschitz_next = (problem.norm**2 / (mu_g + b) for b in (beta, beta_next))
        m = (lipschitz_next + mu_f) / (lipschitz + mu_f)
        eta = (1 - tau) * tau / (tau**2 + m * tau_next)

        y_next = g.step(g.geometry.point(problem.y0), -operator.apply(x_hat), 1 / beta).value
        x_next = f.step(
            f.geometry.point(x_hat), operator.apply_adjoint(y_next), 1 / lipschitz
        ).value
        x_hat, y_tilde = towards(x, x_next, 1 + eta), towards(y_tilde, y_next, tau)
        return ASGARDState(x_next, y_next, x_hat, y_tilde, tau_next, beta_next)

    def pairs(self, state: ASGARDState) -> tuple[Pair, Pair]:
        return (state.x, state.y_tilde), (state.x, state.y)


def _next_tau(tau: float, mu_f: float, mu_g: float) -> float:
    if mu_f and mu_g:
        return tau
    if mu_f or mu_g:
        return tau / 2 * (math.sqrt(tau**2 + 4) - tau)
    root = tau  # of t^3 + t^2 + tau^2 t - tau^2, which is convex: Newton descends to it
    for _ in range(8):
        root -= (root**3 + root**2 + tau**2 * (root - 1)) / (3 * root**2 + 2 * root + tau**2)
    return root
