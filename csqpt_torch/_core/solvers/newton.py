"""Mehrotra's primal-dual interior-point method."""

from typing import Any

import torch
from torch import Tensor

from csqpt_torch._core.evaluation import Evaluation, Linearisation
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.newton import path
from csqpt_torch._core.newton.curvature import LowRankCurvature, low_rank_curvature, step_cost
from csqpt_torch._core.newton.iterate import Iterate, iterate_at
from csqpt_torch._core.newton.problem import NewtonProblem
from csqpt_torch._core.newton.system import NewtonSystem
from csqpt_torch._core.solvers.base import Options, Solver
from csqpt_torch._core.solvers.start import starting_factor

_BARRIER_SHARE = 0.2  # of the tolerance, at the end of the path
_LEAST_REMAINING = 0.1  # a step lowers μ by the square of what the predictor leaves, and by 100 at most
_LAG_SHARE = 0.01  # μ waits for the lag, and falls no lower than this share of it


class Newton(Solver):
    """Its number of steps hardly depends on the problem. It starts `near` another solver's point, if given one.

    If the likelihood has a calibration θ, the steps move that too, and `likelihood` is the one at the latest θ.

    Attributes:
        final_gap: μ times the order of E, where the path is to end.
    """

    stride = 1
    max_iterations = 200

    def __init__(
        self, likelihood: Likelihood, tolerance: float, near: Evaluation | None = None, final_gap: float | None = None
    ) -> None:
        super().__init__(likelihood, tolerance)
        self.problem = NewtonProblem(likelihood)
        self.problem.require_memory("The method 'newton'", "Use the method 'auto', or lower the cut-off.")
        self.final_gap = _BARRIER_SHARE * tolerance if final_gap is None else final_gap
        self.curvature: LowRankCurvature | None = None
        self.lag = self.layout.tensor(torch.inf)
        if near is None:
            self.latest = likelihood.at(self.layout.unbiased_factor(likelihood.success_rate))
            self.point = path.cold_start(self.layout, self.latest)
        else:
            self.point, self.latest = path.warm_start(likelihood, near, self.final_gap)

    @property
    def operations(self) -> float:
        return self.problem.operations + self.likelihood.operations

    @property
    def cost(self) -> float:
        return step_cost(self.problem, self.curvature)

    def step(self) -> Evaluation:
        layout, point = self.layout, self.point
        force = point.into_frame(self.latest.gradient - layout.lift(point.multiplier))
        barrier = point.barrier(layout)
        lag = path.lag(layout, point, force)
        here = self.linearisation()
        try:
            careful = path.needs_care(barrier, lag, self.lag)
            curvature = low_rank_curvature(self.problem, point.frame, here, self.curvature)
            here = path.with_settled_held(here, barrier * layout.order)
            system = NewtonSystem(self.problem, point, here, curvature, careful=careful)
            predictor = system.predictor(force)
            remaining = path.predict(layout, point, predictor).remaining
            step = system.corrector(force, self._next_barrier(barrier, remaining, lag), predictor)
            length = path.step_length(point, step, path.DAMPING, here.nuisance)
            moved, failed = point.moved(layout, step, length)
            self.stalled = bool((failed | system.failed).any())
        except torch.linalg.LinAlgError:
            self.stalled = True
        if not self.stalled:
            self.problem, moved = path.recalibrated(self.problem, moved, length.unsqueeze(-1) * step.theta)
            self.likelihood = self.problem.likelihood
            self.point, self.multiplier = moved.normalised(layout), moved.multiplier
            self.curvature, self.lag = curvature, lag
            self.latest = self.likelihood.at(self.point.factor(layout))
        return self.latest

    def _next_barrier(self, barrier: Tensor, remaining: Tensor, lag: Tensor) -> Tensor:
        """The μ to aim at, given the share of the present one that the predictor would leave `remaining`."""
        hoped = barrier * remaining.clamp_min(_LEAST_REMAINING) ** 2
        waiting_for_lag = barrier.minimum(_LAG_SHARE * lag)
        end_of_path = self.final_gap / self.layout.order
        return hoped.maximum(waiting_for_lag).clamp_min(end_of_path)

    def linearisation(self) -> Linearisation:
        """At the latest point."""
        _, operator, value, gradient = self.latest
        if self.likelihood.theta.numel():
            return self.likelihood.linearised(operator)
        return Linearisation(self.likelihood.probe_map.forward(operator), value, gradient, None)

    def use(self, likelihood: Likelihood) -> None:
        self.likelihood, self.problem = likelihood, NewtonProblem(likelihood)

    def state_dict(self) -> dict[str, Any]:
        return {
            "point": list(self.point),
            "latest": list(self.latest),
            "curvature": list(self.curvature or ()),
            "lag": self.lag,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        layout = self.layout
        if "point" in state:
            self.point, self.latest = Iterate(*state["point"]), Evaluation(*state["latest"])
            self.curvature = LowRankCurvature(*state["curvature"]) if state["curvature"] else None
            self.lag = state["lag"]
        else:  # format 1 held E, Z and λ themselves
            self.point, _ = iterate_at(layout, state["operator"], state["slack"], state["multiplier"])
            self.latest = self.likelihood.at(layout.normalise(self.point.factor(layout)))


def newton(likelihood: Likelihood, options: Options) -> Solver:
    """Newton steps alone."""
    if options.start is None:
        return Newton(likelihood, options.tolerance)
    near = likelihood.at(starting_factor(likelihood, options._replace(narrow=False)))
    return Newton(likelihood, options.tolerance, near)
