"""Accelerated Bregman primal-dual proximal splitting."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from tvrecon.geometry import Point, towards
from tvrecon.problems.saddle import Objective, SaddleProblem
from tvrecon.solvers.abpd import ABPD, ABPDState
from tvrecon.solvers.schedule import Scalar, Schedule


@dataclass(frozen=True, kw_only=True)
class ABPDPS(ABPD):
    """ABPD-PS, with or without restarts: proximal steps on the whole of f and of g.

    It takes the settings of `ABPD` and `TwoSequenceSolver`. Its leading pair is extrapolated
    and may lie outside the domains of f and g.
    """

    def constants(self, problem: SaddleProblem) -> Schedule:
        problem.f.require_step()
        problem.g.require_step()
        return Schedule(problem.norm, mu_f=problem.f.modulus, mu_g=problem.g.modulus)

    def a_priori_period(self, schedule: Schedule) -> int:
        return schedule.proximal_restart_period()

    def iterate_once(self, problem: SaddleProblem, state: ABPDState) -> ABPDState:
        x, v, y, w, gamma, beta, schedule = state[:7]
        step = schedule.step(gamma, beta)
        alpha, eta = step.alpha, step.eta

        coupling = problem.operator.apply_adjoint(w.value)
        x_next, v_next = _implicit_step(
            problem.f, x, v, coupling, alpha, gamma, schedule.mu_f * alpha
        )
        v_bar = towards(v.value, v_next.value, 1 + 1 / eta)

        coupling = -problem.operator.apply(v_bar)
        y_next, w_next = _implicit_step(
            problem.g, y, w, coupling, eta * alpha, beta, schedule.mu_g * alpha
        )
        return state._replace(
            x=x_next, v=v_next, y=y_next, w=w_next, gamma=step.next_gamma, beta=step.next_beta
        )


def _implicit_step(
    side: Objective,
    x: Tensor,
    v: Point,
    coupling: Tensor,
    alpha: Scalar,
    gamma: Scalar,
    mu_alpha: Scalar,
) -> tuple[Tensor, Point]:
    """The primal's step. The dual's is the same with ``eta alpha`` for the first alpha.

    So its proximal coefficient has eta squared, where the paper's remark prints eta.
    """
    geometry = side.geometry
    if not geometry.quadratic:
        # On the simplex f is linear, and x stays inside if v does: the step can be taken in v.
        v_next = side.step(v, coupling, alpha / gamma)
        return towards(x, v_next.value, alpha / (1 + alpha)), v_next
    delta = mu_alpha + gamma * (1 + alpha)
    x_tilde = towards(x, v.value, gamma * alpha / delta)
    x_next = side.step(geometry.point(x_tilde), coupling, alpha**2 / delta).value
    return x_next, geometry.point(towards(x, x_next, 1 + 1 / alpha))
