"""Mehrotra's primal-dual interior-point method, for small problems and tight tolerances."""

import torch

from csqpt_torch._estimation.likelihood import Evaluation, Likelihood
from csqpt_torch._estimation.newton_system import Iterate, NewtonProblem, NewtonSystem
from csqpt_torch._estimation.solvers.base import Solver
from csqpt_torch._physics.hermitian import inner


class Newton(Solver):
    """Its number of steps hardly depends on the problem, but a step costs (probes · dim²)³."""

    stride = 1
    max_iterations = 200
    _saved = ("operator", "slack", "multiplier", "gradient")

    def __init__(self, likelihood: Likelihood, tolerance: float, problem: NewtonProblem | None = None) -> None:
        super().__init__(likelihood, tolerance)
        remedy = "Use the method 'rer', or lower the cut-off or the number of probes."
        self.problem = problem or NewtonProblem(likelihood, "The method 'newton'", remedy)
        _, self.operator, _, self.gradient = likelihood.at(self._start())
        unit = self.layout.partial_trace(self.operator)
        self.multiplier = 1.5 * torch.linalg.eigvalsh(self.gradient).max() * unit
        self.slack = self.layout.lift(self.multiplier) - self.gradient

    @property
    def iterate(self) -> Iterate:
        """The current E, Z and λ."""
        assert self.multiplier is not None
        return Iterate(self.operator, self.slack, self.multiplier)

    def step(self) -> Evaluation:
        try:
            self.operator, self.slack, self.multiplier = self._next(self.iterate)
        except torch.linalg.LinAlgError:
            self.stalled = True
        point = self.likelihood.at(self.layout.normalise(self.layout.factorise(self.operator)))
        self.gradient = point.gradient
        return point

    def _next(self, point: Iterate) -> Iterate:
        system, barrier = NewtonSystem(self.problem, point), self.problem.barrier(point)
        predictor = system.step(self.gradient, 0.0)
        hoped = self.problem.barrier(point.moved(predictor, min(1.0, system.reach(predictor))))
        # R is not linear in E. The barrier waits for what the last linearisation left of λ ⊗ I − R − Z.
        residual = system.scale.mH @ (self.layout.lift(point.multiplier) - self.gradient - point.slack) @ system.scale
        lag = (barrier * float(inner(residual, residual)) / self.problem.order) ** 0.5
        floor = 0.2 * self.tolerance / self.problem.order
        wanted = max(barrier * max(hoped / barrier, 0.1) ** 2, min(barrier, 0.01 * lag), floor)
        step = system.step(self.gradient, wanted, predictor)
        return point.moved(step, min(1.0, 0.9 * system.reach(step)))
