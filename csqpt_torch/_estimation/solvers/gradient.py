"""Gradient-based maximum likelihood: `torch.optim` on an unconstrained factor that is normalised into a process."""

import copy
from typing import Any

import torch
from torch import Tensor

from csqpt_torch._estimation.likelihood import Evaluation, Likelihood
from csqpt_torch._estimation.solvers.base import Solver
from csqpt_torch._physics.hermitian import inner


class _FactorSolver(Solver):
    """Autograd carries R back through E = AA†, the normalisation and a fixed preconditioner.

    The probes visit high photon numbers far less often than low ones. The preconditioner is a negative power of
    that exposure, and evens out the curvature between the rows of A. Each solver's constants are the best of a
    search over photon addition, attenuation and a process with no symmetry.
    """

    uses_autograd = True
    optimizer: torch.optim.Optimizer

    def __init__(self, likelihood: Likelihood, tolerance: float, power: float) -> None:
        super().__init__(likelihood, tolerance)
        values, vectors = torch.linalg.eigh(likelihood.exposure())
        gains = (values.clamp_min(0) + max(3.0, 1e-10 * float(values[-1]))) ** -power
        gains = gains / gains[-1]
        self.preconditioner = ((vectors * gains) @ vectors.mH) * self.layout.input_mask
        start = torch.linalg.solve(self.preconditioner, self._start())
        self.parameter = torch.view_as_real(start.contiguous()).clone().requires_grad_()
        self.scale = float(values[-1])
        self._latest: tuple[Tensor, Tensor, Evaluation] | None = None

    def _evaluate(self) -> Evaluation:
        """Set the gradient of the loss. A repeated call at the same parameters costs nothing."""
        if self._latest is None or not torch.equal(self._latest[0], self.parameter):
            with torch.enable_grad():
                factor = self.layout.normalise_smoothly(self.preconditioner @ torch.view_as_complex(self.parameter))
                operator = self.layout.square(factor)
                point = Evaluation(factor.detach(), operator.detach(), *self.likelihood.evaluate(operator.detach()))
                (slope,) = torch.autograd.grad(-inner(point.gradient, operator), self.parameter)
            self._latest = self.parameter.detach().clone(), slope, point
        self.parameter.grad = self._latest[1] / self.scale
        return self._latest[2]

    def state_dict(self) -> dict[str, Any]:
        return {"parameter": self.parameter.detach().clone(), "optimizer": copy.deepcopy(self.optimizer.state_dict())}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        with torch.no_grad():
            self.parameter.copy_(state["parameter"])
        self.optimizer.load_state_dict(state["optimizer"])


class Lbfgs(_FactorSolver):
    """L-BFGS with a strong Wolfe line search."""

    def __init__(self, likelihood: Likelihood, tolerance: float) -> None:
        super().__init__(likelihood, tolerance, power=0.5)
        self.scale = 1e-4  # torch skips an update whose curvature is below a fixed 1e-10, so the loss is kept large
        self.optimizer = torch.optim.LBFGS(
            [self.parameter],
            max_iter=1,
            max_eval=25,
            history_size=50,
            tolerance_grad=0,
            tolerance_change=1e-14,
            line_search_fn="strong_wolfe",
        )

    def step(self) -> Evaluation:
        self.optimizer.step(lambda: -float(self._evaluate().log_likelihood) / self.scale)
        return self._evaluate()


class Adam(_FactorSolver):
    """Adam with the AMSGrad rule, whose step sizes never grow, so that it settles instead of hovering."""

    def __init__(self, likelihood: Likelihood, tolerance: float) -> None:
        super().__init__(likelihood, tolerance, power=0.1)
        self.optimizer = torch.optim.Adam([self.parameter], lr=0.03, betas=(0.85, 0.999), amsgrad=True)

    def step(self) -> Evaluation:
        point = self._evaluate()
        with torch.device("cpu"):  # older versions make their step counter on the default device
            self.optimizer.step()
        return point
