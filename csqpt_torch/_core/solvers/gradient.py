"""Gradient-based maximum likelihood: `torch.optim` on an unconstrained factor that is normalised into a process."""

import copy
from abc import abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.solvers.base import Options, Solver, unfollowed
from csqpt_torch._core.solvers.low_rank import (
    STRIDES_A_LOOK,
    low_rank_stride,
    missing_columns,
    widened,
)
from csqpt_torch._core.solvers.start import is_low_rank, starting_factor
from csqpt_torch._physics.hermitian import eigh, spectral

# The preconditioner takes every input to have at least so many visits, and this share of the most visited one's.
_FEWEST_VISITS, _LEAST_VISITS_SHARE = 3.0, 1e-10
_LBFGS_SCALE = 1e-4  # torch skips an update whose curvature is below a fixed 1e-10, so the loss is kept large

# These are the best of a search over photon addition, attenuation and a process with no symmetry; or, for a low-rank
# factor, over a cavity gate. A power is that of the exposure in the preconditioner, and a β is Adam's first.
_LBFGS_POWER, _LOW_RANK_LBFGS_POWER = 0.5, 0.2
_LBFGS_HISTORY, _LOW_RANK_LBFGS_HISTORY = 50, 5
_ADAM_POWER, _LOW_RANK_ADAM_POWER = 0.1, 0.0
_ADAM_BETA, _LOW_RANK_ADAM_BETA = 0.85, 0.93
_ADAM_RATE = 0.03


class _Evaluated(NamedTuple):
    parameter: Tensor
    slope: Tensor  # of −L
    log_likelihood: Tensor


class _FactorSolver(Solver):
    """Autograd carries R back through E = AA†, the normalisation and a fixed preconditioner.

    The probes visit high photon numbers far less often than low ones. The preconditioner is a negative power of
    that exposure, and evens out the curvature between the rows of A.
    """

    uses_autograd = True
    optimizer: torch.optim.Optimizer
    powers: tuple[float, float]  # of the exposure in the preconditioner: at full rank, and at low rank

    def __init__(self, likelihood: Likelihood, options: Options) -> None:
        super().__init__(likelihood, options.tolerance)
        self.low_rank = is_low_rank(likelihood, options)
        power = self.powers[self.low_rank]
        values, vectors = eigh(likelihood.exposure())
        most_visits = float(values[-1])
        gains = (values.clamp_min(0) + max(_FEWEST_VISITS, _LEAST_VISITS_SHARE * most_visits)) ** -power
        self.preconditioner = spectral(gains / gains[-1], vectors) * self.layout.input_mask
        self.scale = most_visits  # the loss is −L over this
        self.strides = 0
        if self.low_rank:
            self.stride = low_rank_stride(likelihood)
        self._restart(starting_factor(likelihood, options))

    def step(self) -> Evaluation:
        return self.advance(1)[1]

    def advance(self, steps: int) -> tuple[Tensor, Evaluation]:
        if self.low_rank and self.strides and self.strides % STRIDES_A_LOOK == 0:
            point = self.likelihood.at(self._factor())
            columns = missing_columns(self.likelihood, point, self.tolerance)
            if columns.numel():
                self._restart(self.layout.normalise(widened(point.factor, columns)))
        self.strides += 1
        first = self._evaluate()
        for step in range(steps):
            if step and self.passing is not unfollowed:
                self.passing(self._factor().detach())
            self._move()
        return first, self.likelihood.at(self._factor().detach())

    def state_dict(self) -> dict[str, Any]:
        optimizer = copy.deepcopy(self.optimizer.state_dict())
        return {"parameter": self.parameter.detach().clone(), "optimizer": optimizer, "strides": self.strides}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._hold(state["parameter"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.strides = state.get("strides", 0)  # format 1 has none

    @abstractmethod
    def _new_optimizer(self) -> torch.optim.Optimizer:
        """For `parameter`."""

    @abstractmethod
    def _move(self) -> None:
        """Take one step of the optimiser."""

    def _restart(self, factor: Tensor) -> None:
        self._hold(torch.view_as_real(torch.linalg.solve(self.preconditioner, factor).contiguous()))

    def _hold(self, parameter: Tensor) -> None:
        self.parameter = parameter.clone().requires_grad_()
        self.optimizer = self._new_optimizer()
        self._latest: _Evaluated | None = None

    def _factor(self) -> Tensor:
        return self.layout.normalise_smoothly(self.preconditioner @ torch.view_as_complex(self.parameter))

    def _evaluate(self) -> Tensor:
        """Set the gradient of the loss, and return L. A repeated call at the same parameters costs nothing."""
        if self._latest is None or not torch.equal(self._latest.parameter, self.parameter):
            with torch.enable_grad():
                factor = self._factor()
                value, pushed = self.likelihood.push(factor.detach())
                (slope,) = torch.autograd.grad(factor, self.parameter, -2 * pushed)  # ∂L/∂A = 2RA
            self._latest = _Evaluated(self.parameter.detach().clone(), slope, value)
        self.parameter.grad = self._latest.slope / self.scale
        return self._latest.log_likelihood


class Lbfgs(_FactorSolver):
    """L-BFGS with a strong Wolfe line search."""

    powers = (_LBFGS_POWER, _LOW_RANK_LBFGS_POWER)

    def __init__(self, likelihood: Likelihood, options: Options) -> None:
        super().__init__(likelihood, options)
        self.scale = _LBFGS_SCALE

    def _new_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.LBFGS(
            [self.parameter],
            max_iter=1,
            max_eval=25,
            history_size=_LOW_RANK_LBFGS_HISTORY if self.low_rank else _LBFGS_HISTORY,
            tolerance_grad=0,
            tolerance_change=1e-14,
            line_search_fn="strong_wolfe",
        )

    def _move(self) -> None:
        self.optimizer.step(lambda: -float(self._evaluate()) / self.scale)


class Adam(_FactorSolver):
    """Adam with the AMSGrad rule, whose step sizes never grow, so that it settles instead of hovering."""

    powers = (_ADAM_POWER, _LOW_RANK_ADAM_POWER)

    def _new_optimizer(self) -> torch.optim.Optimizer:
        beta = _LOW_RANK_ADAM_BETA if self.low_rank else _ADAM_BETA
        return torch.optim.Adam([self.parameter], lr=_ADAM_RATE, betas=(beta, 0.999), amsgrad=True)

    def _move(self) -> None:
        self._evaluate()
        with torch.device("cpu"):  # older versions make their step counter on the default device
            self.optimizer.step()
