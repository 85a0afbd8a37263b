"""The one loop that fits, and the rules that stop it.

`maximise` drives a solver, whose `step` applies `rer_update` or takes a Newton step. After each stride of steps a
`Maximiser` looks at the point, keeps what it needs, and says whether to go on.
"""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from csqpt_torch._core.certificate import look_operations, simple_gap, tight_gap, tight_operations
from csqpt_torch._core.cost import Work
from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.solvers.base import Solver
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.threads import threads_for

OTHER_DATA = "The checkpoint was made from other data. Restore those data, or start a new fit."
_TIGHT_REACH = 50  # the tight bound is seldom this many times below the simple one
_TIGHT_SPACING = 1.25  # or else it is tried whenever the number of steps has grown by this factor
ROUNDING = 4e-15  # relative allowance for rounding in the sum of logarithms
# A saved point is of this likelihood if its R agrees to the first share, and its L to the second or to these nats.
_SAME_GRADIENT, _SAME_VALUE, _SAME_NATS = 1e-7, 1e-11, 1e-6
_PATIENCE = 300  # looks at the certificate with no progress, after which rounding is to blame


class Maximiser(ABC):
    """A solver, and the rule that stops it. The limit on steps and the stride default to the solver's own."""

    def __init__(self, solver: Solver, max_iterations: int | None = None, stride: int | None = None) -> None:
        self.solver, self.stride = solver, stride
        self.max_iterations = solver.max_iterations if max_iterations is None else max_iterations
        self.iterations = 0
        self.converged = False

    @property
    def stop_reason(self) -> str | None:
        """Why it is over, or None while it is not."""
        if self.converged:
            return "converged"
        if self.solver.stalled:
            return "stalled"
        return "max_iterations" if self.iterations >= self.max_iterations else None

    @property
    def operations(self) -> float:
        """The size of the present work, for the choice of threads."""
        return self.solver.operations

    @abstractmethod
    def look(self, first: Tensor, point: Evaluation) -> None:
        """Take note of the point after a stride, whose first step saw the log-likelihood `first`."""


_M = TypeVar("_M", bound=Maximiser)


@torch.no_grad()
def maximise(
    maximiser: _M, work: Work | None = None, watch: Callable[[], None] | None = None, strides: float = math.inf
) -> _M:
    """Take strides of steps until the rule stops them. `watch` is called after each.

    It ends sooner, with no `stop_reason`, after so many `strides` or once the `work` has no room for another.
    """
    while maximiser.stop_reason is None and strides > 0:
        solver = maximiser.solver
        steps = min(maximiser.stride or solver.stride, maximiser.max_iterations - maximiser.iterations)
        if work and not work.allows(steps * solver.cost):
            break
        # Inference mode takes a quarter off a small step, but gloo's threads cannot write to its tensors.
        is_lean = not solver.uses_autograd and solver.likelihood.reduce is None
        with threads_for(maximiser.operations):
            with torch.inference_mode() if is_lean else contextlib.nullcontext():
                first, point = solver.advance(steps)
            maximiser.iterations += steps
            maximiser.look(first, point)
        strides -= 1
        if work:
            work.spend(steps * solver.cost)
        if watch:
            watch()
    return maximiser


class Until(Maximiser):
    """Stops at the first point that `is_done`."""

    def __init__(
        self, solver: Solver, is_done: Callable[[Evaluation], bool], max_iterations: int, stride: int | None = None
    ) -> None:
        super().__init__(solver, max_iterations, stride)
        self.is_done = is_done

    def look(self, first: Tensor, point: Evaluation) -> None:
        self.point, self.converged = point, self.is_done(point)


class Levelled(Maximiser):
    """A rough fit, alone or in a batch. It has no certificate, so each value is only a lower bound on its maximum.

    It stops once, so many strides in a row, no value has gained more than `least_gain` of it.

    Attributes:
        value: The highest log-likelihood of each problem. It starts from that of the `start`, if one is given.
        factor: The point that had it.
    """

    def __init__(
        self,
        solver: Solver,
        least_gain: Callable[[Tensor], Tensor | float],
        max_iterations: int,
        stride: int,
        *,
        in_a_row: int = 1,
        start: tuple[Tensor, float] | None = None,
    ) -> None:
        super().__init__(solver, max_iterations, stride)
        self.least_gain, self.in_a_row, self.level_strides = least_gain, in_a_row, 0
        self.factor, value = start or (solver.layout.tensor(0.0), -math.inf)
        self.value = solver.layout.tensor(value)

    def look(self, first: Tensor, point: Evaluation) -> None:
        gain = point.log_likelihood - self.value
        is_better = gain > 0
        if is_better.all():  # a low-rank factor may have gained columns
            self.factor = point.factor
        elif is_better.any():
            self.factor = torch.where(is_better[..., None, None], point.factor, self.factor)
        self.value = self.value.fmax(point.log_likelihood)
        self.level_strides = 0 if (gain > self.least_gain(self.value)).any() else self.level_strides + 1
        self.converged = self.level_strides == self.in_a_row


class Certified(Maximiser):
    """Stops once the duality gap is below the tolerance.

    It keeps the best point and the lowest upper bound seen. Both stay valid whatever the solver does next.
    """

    _saved = ("iterations", "upper_bound", "gain", "next_tight", "last_tight", "idle")

    def __init__(self, solver: Solver, max_iterations: int | None = None) -> None:
        super().__init__(solver, max_iterations)
        self.likelihood, self.tolerance = solver.likelihood, solver.tolerance
        self.best: Evaluation | None = None
        self.upper_bound = math.inf  # on the log-likelihood of every process
        self.known_bound = math.inf  # one from another run, which needs no confirming
        self.gain = math.inf  # of the last stride, in nats
        self.last_tight, self.next_tight = 0, 0  # the steps at which the tight bound was last sought, and is next due
        self.idle = 0  # looks at the certificate since the gap last fell

    @property
    def point(self) -> Evaluation:
        """The best point, once a step has been taken."""
        if self.best is None:
            raise InputError("The fit has not reached any point with a finite likelihood. Check the data's units.")
        return self.best

    @property
    def log_likelihood(self) -> float:
        """Of the best point."""
        return -math.inf if self.best is None else float(self.best.log_likelihood)

    @property
    def gap(self) -> float:
        """No process has a log-likelihood more than this above the best point's."""
        return max(self.upper_bound - self.log_likelihood, 0.0)

    @property
    def operations(self) -> float:
        """That of a step, or a share of a look at the certificate."""
        return max(self.solver.operations, look_operations(self.likelihood.layout))

    @property
    def stop_reason(self) -> str | None:
        if self.gap <= self.tolerance:
            return "converged"
        return "stalled" if self.idle >= _PATIENCE else super().stop_reason

    @torch.no_grad()
    def begin_at(self, point: Evaluation) -> None:
        """Count a start as the best point so far, so that the answer is never worse than it."""
        self.best, self.gain = point, 0.0
        self._bound(self.log_likelihood, float(simple_gap(self.likelihood.layout, point)))

    @torch.no_grad()
    def tighten(self, goal: float | None = None) -> None:
        """Spend the effort for the tightest bound at the best point, or for one below the `goal`."""
        if self.best is not None:
            self._bound(self.log_likelihood, tight_gap(self.likelihood, self.best, goal))
            if goal is None or self.gap <= self.tolerance:
                self._confirm(self.best, None, goal)

    def look(self, first: Tensor, point: Evaluation) -> None:
        value = float(point.log_likelihood)
        gap_before = self.gap
        if not (math.isfinite(value) and torch.isfinite(point.gradient).all()):
            self.solver.stalled = True
            return
        self.gain = value - (float(first) if self.best is None else self.log_likelihood)
        if value > self.log_likelihood:
            self.best = point
        layout = self.likelihood.layout
        simple = float(simple_gap(layout, point, self.solver.multiplier))
        self._bound(value, simple)
        if self._tight_is_due(simple):
            self._bound(value, tight_gap(self.likelihood, point, self.tolerance))
            self.last_tight = self.iterations
            self.next_tight = int(self.iterations * _TIGHT_SPACING)
        if self.gap <= self.tolerance:
            self._confirm(point, self.solver.multiplier, self.tolerance)
        self.idle = 0 if self.gap < gap_before else self.idle + 1
        if self.stop_reason not in (None, "converged"):
            self.tighten()

    def take_bound(self, bound: float) -> None:
        """Use the bound that another run has certified for the same likelihood."""
        self.known_bound, self.upper_bound = bound, min(self.upper_bound, bound)

    def _confirm(self, point: Evaluation, multiplier: Tensor | None, goal: float | None) -> None:
        """On a GPU, a bound that may be the last is replaced by one whose eigenvalues the host has found."""
        if self.likelihood.layout.device.type == "cpu":
            return
        self.upper_bound, value = self.known_bound, float(point.log_likelihood)
        self._bound(value, float(simple_gap(self.likelihood.layout, point, multiplier, on_host=True)))
        if goal is None or self.gap > goal:
            self._bound(value, tight_gap(self.likelihood, point, goal, on_host=True))

    def _tight_is_due(self, simple: float) -> bool:
        """Once the likelihood has levelled off, but never so often that it costs more than the steps."""
        if not self.gap > self.tolerance > abs(self.gain):
            return False
        if self.solver.multiplier is not None and not self.idle:  # its own λ is good, and still improving
            return False
        spent = (self.iterations - self.last_tight) * self.solver.operations
        promising = simple < _TIGHT_REACH * self.tolerance or self.iterations >= self.next_tight
        return promising and spent >= tight_operations(self.likelihood.layout)

    def _bound(self, value: float, gap: float) -> None:
        if math.isfinite(gap):
            self.upper_bound = min(self.upper_bound, value + max(gap, 0) + ROUNDING * abs(value))

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, from which it continues exactly."""
        state = {name: getattr(self, name) for name in self._saved}
        state["stalled"] = self.solver.stalled
        state["best"] = None if self.best is None else list(self.best)
        state["evaluations"] = self.likelihood.evaluations
        state["solver"] = self.solver.state_dict()
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict`, whichever device its tensors are on."""
        state = _moved(state, self.likelihood.layout.device)
        best = None if state["best"] is None else Evaluation(*state["best"])
        if best is not None and not self._reproduces(best):
            raise InputError(OTHER_DATA)
        for name in self._saved:
            setattr(self, name, state[name])
        self.best = best
        self.solver.load_state_dict(state["solver"])
        self.likelihood.evaluations = state["evaluations"]
        self.solver.stalled = state["stalled"]

    def _reproduces(self, point: Evaluation) -> bool:
        """Whether a point was evaluated on this likelihood. A saved bound holds for no other."""
        if point.operator.shape != self.likelihood.layout.mask.shape:
            return False
        value, gradient = self.likelihood.evaluate(point.operator)
        alike = (gradient - point.gradient).norm() <= _SAME_GRADIENT * gradient.norm()
        return bool(alike) and math.isclose(value, point.log_likelihood, rel_tol=_SAME_VALUE, abs_tol=_SAME_NATS)


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):  # torch.optim keeps its step counter on the host
        return {key: item if key == "step" else _moved(item, device) for key, item in value.items()}
    if isinstance(value, list):
        return [_moved(item, device) for item in value]
    return value.to(device) if isinstance(value, torch.Tensor) else value
