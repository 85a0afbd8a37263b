"""The default solver: RER, finished by Newton steps where that is quicker."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from csqpt_torch._core.cost import NEWTON_OVERHEAD, RER_OVERHEAD
from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.newton.problem import NewtonProblem
from csqpt_torch._core.solvers.base import Options, Solver
from csqpt_torch._core.solvers.guided import rer
from csqpt_torch._core.solvers.newton import Newton

_NEWTON_EFFICIENCY = 2.0  # the large products of a Newton step run this much nearer the machine's rate
_USUAL_NEWTON_STEPS = 9
_USUAL_INVARIANT_STEPS, _USUAL_GENERAL_STEPS = 700, 250  # of RER, with phase invariance and without
_USUAL_WARM_STEPS = 300  # of RER from the optimum of the bins, at most
_MOST_NEWTON_STEPS = 60  # after so many, Newton counts as stuck


class Auto(Solver):
    """Newton takes over after the first stride if it usually beats RER at this size.

    Otherwise it takes over once RER has spent what Newton would, so the worst case costs about twice the better
    of the two. Should Newton get stuck, RER goes on from where it was.

    With `warm`, the start of RER is already near the optimum, and Newton may take over after one step.
    """

    def __init__(self, rer: Solver, *, warm: bool = False) -> None:
        super().__init__(rer.likelihood, rer.tolerance)
        self.rer = rer
        self.newton: Newton | None = None
        self.latest: Evaluation | None = None
        self.rer_steps, self.newton_steps = 0, 0
        self.handover = self._handover(warm)
        self.stride = 1 if warm and self.handover == 1 else rer.stride

    def _handover(self, warm: bool) -> float:
        """After how many steps of RER Newton takes over."""
        problem = NewtonProblem(self.likelihood)
        if not problem.fits_in_memory:
            return math.inf
        newton_step = problem.operations / _NEWTON_EFFICIENCY + self.likelihood.operations + NEWTON_OVERHEAD
        rer_step = self.rer.operations + RER_OVERHEAD
        newton_in_rer_steps = _USUAL_NEWTON_STEPS * newton_step / rer_step
        usual_rer_steps = _USUAL_INVARIANT_STEPS if self.layout.phase_invariant else _USUAL_GENERAL_STEPS
        if warm:
            usual_rer_steps = min(usual_rer_steps, _USUAL_WARM_STEPS)
        return 1 if newton_in_rer_steps < usual_rer_steps else newton_in_rer_steps

    @property
    def operations(self) -> float:
        return (self.newton or self.rer).operations

    @property
    def cost(self) -> float:
        return (self.newton or self.rer).cost

    def step(self) -> Evaluation:
        return self.advance(1)[1]

    def advance(self, steps: int) -> tuple[Tensor, Evaluation]:
        if self._wants_newton and self.newton is None:
            self.newton = Newton(self.likelihood, self.tolerance, self.latest)
        if self.newton is None:
            first, self.latest = self.rer.advance(steps)
            self.rer_steps += steps
            self.multiplier = None
        else:
            first, self.latest = self.newton.advance(steps)
            self.newton_steps += steps
            self.multiplier = self.newton.multiplier
            if self.newton.stalled or self.newton_steps >= _MOST_NEWTON_STEPS:
                self.newton = None
                self.newton_steps = _MOST_NEWTON_STEPS  # so that it is not tried again
        self.stride = 1 if self._wants_newton else self.rer.stride
        return first, self.latest

    def follow(self, passing: Callable[[Tensor], None]) -> None:
        self.rer.follow(passing)  # a stride of Newton is one step

    def state_dict(self) -> dict[str, Any]:
        waiting = self._wants_newton and self.newton is None and self.latest is not None
        return {
            "rer": self.rer.state_dict(),
            "newton": self.newton and self.newton.state_dict(),
            "latest": list(self.latest) if waiting and self.latest else None,
            "steps": [self.rer_steps, self.newton_steps],
            "stride": self.stride,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rer.load_state_dict(state["rer"])
        self.rer_steps, self.newton_steps = state["steps"]
        self.stride = state["stride"]
        self.latest = state["latest"] and Evaluation(*state["latest"])
        self.newton = None
        if state["newton"] and self.handover < math.inf:  # on a device with no room for Newton, RER goes on
            self.newton = Newton(self.likelihood, self.tolerance)
            self.newton.load_state_dict(state["newton"])

    @property
    def _wants_newton(self) -> bool:
        return self.rer_steps >= self.handover and self.newton_steps < _MOST_NEWTON_STEPS


def auto(likelihood: Likelihood, options: Options) -> Solver:
    """The default solver."""
    return Auto(rer(likelihood, options), warm=options.guide is not None)
