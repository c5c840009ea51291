"""What ABPD-PS and ABPD-PGS share: their state, settings and restarts."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from torch import Tensor

from tvrecon.errors import InputError
from tvrecon.geometry import Point
from tvrecon.problems.saddle import SaddleProblem
from tvrecon.solvers import adaptive
from tvrecon.solvers.base import Pair, TwoSequenceSolver, choose, require_positive
from tvrecon.solvers.schedule import Scalar, Schedule


class ABPDState(NamedTuple):
    """The averages (x, y), the leading pair (v, w), and the scalars."""

    x: Tensor
    v: Point
    y: Tensor
    w: Point
    gamma: Scalar
    beta: Scalar
    schedule: Schedule
    iteration: int = 0
    period: int | None = None
    epoch: adaptive.Epoch | None = None
    best: Pair | None = None  # the better pair, where a review has just found it


@dataclass(frozen=True, kw_only=True)
class ABPD(TwoSequenceSolver):
    """Settings of both methods.

    Attributes
    ----------
    gamma0, beta0 : float or "norm"
        The first scaling parameters; ``"norm"`` is the norm of A.
    period : int, "a-priori", "adaptive" or None
        None never restarts. A number K restarts as in the paper: the K-th step of each period
        is discarded, and counted. ``"a-priori"`` takes K from the paper's theorem.
        ``"adaptive"`` restarts by the KKT residual and chooses gamma0 and beta0 itself.
    """

    gamma0: float | Literal["norm"] = 1.0
    beta0: float | Literal["norm"] = 1.0
    period: int | Literal["a-priori", "adaptive"] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        starts = {"gamma0": self.gamma0, "beta0": self.beta0}
        require_positive(**{name: value for name, value in starts.items() if value != "norm"})
        is_count = isinstance(self.period, int) and self.period >= 2
        if not is_count and self.period not in (None, "a-priori", "adaptive"):
            raise InputError(
                "period must be a whole number >= 2, 'a-priori' or 'adaptive', not "
                f"{self.period!r}."
            )

    @abstractmethod
    def constants(self, problem: SaddleProblem) -> Schedule:
        """The problem's constants as this method sees them, after checking that it applies."""

    @abstractmethod
    def a_priori_period(self, schedule: Schedule) -> int: ...

    @abstractmethod
    def iterate_once(self, problem: SaddleProblem, state: ABPDState) -> ABPDState: ...

    def init(self, problem: SaddleProblem) -> ABPDState:
        gamma0, beta0 = (problem.norm if s == "norm" else s for s in (self.gamma0, self.beta0))
        schedule = replace(
            self.constants(problem), gamma0=gamma0 / self.balance, beta0=beta0 * self.balance
        )
        period = self.a_priori_period(schedule) if self.period == "a-priori" else self.period
        if self.zero_moduli:
            schedule = replace(schedule, mu_f=0.0, mu_g=0.0)
        if period != "adaptive":
            return _start(problem, schedule, problem.x0, problem.y0)._replace(period=period)
        epoch = adaptive.first_epoch(problem, self.balance)
        schedule = adaptive.rebalanced(schedule, epoch)
        return _start(problem, schedule, problem.x0, problem.y0)._replace(epoch=epoch)

    def step(self, problem: SaddleProblem, state: ABPDState) -> ABPDState:
        iteration = state.iteration + 1
        if state.period and iteration % state.period == 0:
            fresh = _start(problem, state.schedule, state.x, state.y)
            return fresh._replace(iteration=iteration, period=state.period)
        state = self.iterate_once(problem, state)._replace(iteration=iteration, best=None)
        if state.epoch and iteration % adaptive.CHECK_INTERVAL == 0:
            return self._restart_if_due(problem, state, state.epoch)
        return state

    def _restart_if_due(
        self, problem: SaddleProblem, state: ABPDState, epoch: adaptive.Epoch
    ) -> ABPDState:
        due, pair, epoch = adaptive.review(problem, epoch, self.pairs(state), state.iteration)
        fresh = _start(problem, adaptive.rebalanced(state.schedule, epoch), *pair)
        if due.numel() == 1:
            return (fresh if due else state)._replace(
                iteration=state.iteration, epoch=epoch, best=pair
            )
        x, y = choose(due, fresh.x, state.x), choose(due, fresh.y, state.y)
        v, w = (
            Point(choose(due, new.value, old.value), choose(due, new.mirror, old.mirror))
            for new, old in ((fresh.v, state.v), (fresh.w, state.w))
        )
        gamma, beta = choose(due, fresh.gamma, state.gamma), choose(due, fresh.beta, state.beta)
        return ABPDState(
            x, v, y, w, gamma, beta, fresh.schedule, state.iteration, None, epoch, pair
        )

    def output(self, problem: SaddleProblem, state: ABPDState) -> Pair:
        return (
            state.best if state.best and self.iterate == "best" else super().output(problem, state)
        )

    def pairs(self, state: ABPDState) -> tuple[Pair, Pair]:
        return (state.x, state.y), (state.v.value, state.w.value)


def _start(problem: SaddleProblem, schedule: Schedule, x: Tensor, y: Tensor) -> ABPDState:
    v, w = problem.f.geometry.point(x), problem.g.geometry.point(y)
    return ABPDState(x, v, y, w, schedule.gamma0, schedule.beta0, schedule)
