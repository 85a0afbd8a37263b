"""One interior-point step on L + t Tr[CE], which also moves the tilt t so that L arrives at its level."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from csqpt_torch._core.arithmetic import off_zero, spread
from csqpt_torch._core.evaluation import Linearisation
from csqpt_torch._core.newton import path
from csqpt_torch._core.newton.curvature import LowRankCurvature
from csqpt_torch._core.newton.iterate import Iterate, Step
from csqpt_torch._core.newton.problem import NewtonProblem
from csqpt_torch._core.newton.system import NewtonSystem
from csqpt_torch._physics.hermitian import inner

_FINAL_GAP = 0.02  # nats: μ times the order of E, where the path ends
_LEAST_REMAINING = 0.3  # a step lowers μ by the square of what the predictor leaves, and by 11 at most
_FIRST_TILT = 0.1  # of the tilt that would reach the level, at least
_MOST_RETREAT = 0.7  # of the tilt, in one step
_LEAST_BEND = 1e-12  # of the variance: the data may not resist a tilt at all


class Tactics(NamedTuple):
    """How a solve trades speed for safety.

    Attributes:
        damping: The share of the way to the boundary that a step may go.
        allowance: L aims this share of the barrier's gap below the level, which leaves the iterate room to move.
        careful: Whether every response is corrected with the whole curvature.
        renewal: The directions of curvature are found anew after so many steps.
    """

    damping: float
    allowance: float
    careful: bool
    renewal: int
    most_steps: int


BOLD = Tactics(damping=path.DAMPING, allowance=0.25, careful=False, renewal=3, most_steps=20)
CAUTIOUS = Tactics(damping=0.85, allowance=0.7, careful=True, renewal=1, most_steps=50)


class Tilted(NamedTuple):
    """An iterate, its tilt and calibration, the curvature that its last step used, and the lag before that step."""

    point: Iterate
    tilt: Tensor
    theta: Tensor
    curvature: LowRankCurvature
    lag: Tensor

    def repeated(self, count: int) -> "Tilted":
        """As a batch of equal ones."""
        return self._mapped(lambda part: part.expand(count, *part.shape))

    def take(self, which: Tensor) -> "Tilted":
        """Some of a batch."""
        return self._mapped(lambda part: part[which])

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "Tilted":
        point, curvature = Iterate(*map(change, self.point)), LowRankCurvature(*map(change, self.curvature))
        return Tilted(point, change(self.tilt), change(self.theta), curvature, change(self.lag))


def tilted_step(
    problem: NewtonProblem,
    state: Tilted,
    weights: Tensor,
    here: Linearisation,
    excess: Tensor,
    room: Tensor,
    tactics: Tactics,
) -> tuple[NewtonProblem, Tilted, Tensor]:
    """The problem at each bound's next calibration, its next state, and where rounding has spoilt that.

    `excess` is L less the level. `room`, in nats, sets how far the tilt may grow: not at all, where it is 0.
    """
    layout, point = problem.layout, state.point
    slope = point.into_frame(here.gradient - layout.lift(point.multiplier))
    pull = point.into_frame(weights)
    force = torch.addcmul(slope, pull, spread(state.tilt, pull))  # R − λ ⊗ I + tC
    barrier = point.barrier(layout)
    lag = path.lag(layout, point, force)
    # A moving calibration leaves a lag of its own, which the whole curvature would not remove.
    careful = tactics.careful or (here.nuisance is None and path.needs_care(barrier, lag, state.lag))
    here = path.with_settled_held(here, barrier * layout.order)
    system = NewtonSystem(problem, point, here, state.curvature, careful=careful)
    on_theta = state.theta if here.nuisance is None else here.nuisance.force  # empty, with no calibration
    aim = _Aim(slope, on_theta, pull, system.response(pull), state.tilt, excess, room)

    predictor, _ = aim.at_level(system.predictor(force), torch.zeros_like(excess))
    length, remaining = path.predict(layout, point, predictor)
    hoped = barrier * remaining.clamp(_LEAST_REMAINING, 1) ** 2
    wanted = hoped.clamp_min(_FINAL_GAP / layout.order)
    shortened = predictor._replace(operator=predictor.operator * spread(length, pull))
    corrector = system.corrector(force, wanted, shortened)
    step, more_tilt = aim.at_level(corrector, tactics.allowance * wanted * layout.order)

    length = path.step_length(point, step, tactics.damping, here.nuisance)
    moved, failed = point.moved(layout, step, length)
    failed = failed | system.failed
    # A point that has failed stays where it was, so that what is made of it is still a process.
    kept = Iterate(*(torch.where(spread(failed, new), old, new) for old, new in zip(point, moved, strict=True)))
    recalibration = torch.where(failed.unsqueeze(-1), 0.0, length.unsqueeze(-1) * step.theta)
    problem, kept = path.recalibrated(problem, kept.normalised(layout), recalibration)
    tilt = torch.where(failed, state.tilt, state.tilt + length * more_tilt)
    theta = state.theta if here.nuisance is None else problem.likelihood.theta
    return problem, Tilted(kept, tilt, theta, state.curvature, lag), failed


class _Aim(NamedTuple):
    """Chooses the change of tilt that goes with a step. Operators are in the frame.

    Attributes:
        slope: R − λ ⊗ I.
        on_theta: ∂L/∂θ.
        pull: C.
        response: The step that one more unit of tilt calls for.
    """

    slope: Tensor
    on_theta: Tensor
    pull: Tensor
    response: Step
    tilt: Tensor
    excess: Tensor
    room: Tensor

    def at_level(self, step: Step, allowance: Tensor) -> tuple[Step, Tensor]:
        """The step with the change δ of tilt that brings L to `allowance` below the level, and that δ.

        To second order, L − level + allowance = height + rise · δ − bend · δ² / 2. Its larger root is wanted.
        """
        response = self.response
        variance = off_zero(inner(self.pull, response.operator))  # of Tr[CE], were the likelihood Gaussian
        height = self.excess + allowance + self._gain(step) - step.bend.square().sum(-1) / 2
        rise = self._gain(response) - torch.linalg.vecdot(step.bend, response.bend)
        bend = response.bend.square().sum(-1).maximum(_LEAST_BEND * variance)
        root = (rise.square() + 2 * height * bend).clamp_min(0).sqrt()
        # Two forms of one root. Each is used where the other would subtract nearly equal numbers.
        change = torch.where((rise < 0) & (root > 0), 2 * height / (root - rise), (rise + root) / bend)

        reach = (2 * (self.room + allowance) / variance).sqrt()  # the tilt that a Gaussian likelihood would need
        started = self.tilt > 0
        least = torch.where(started, -_MOST_RETREAT * self.tilt, _FIRST_TILT * reach)
        most = torch.where(started & (self.room == 0), 0.0, self.tilt + reach)
        change = change.clamp(least, most)
        return step.plus(response, change), change

    def _gain(self, step: Step) -> Tensor:
        """The change of L, to first order."""
        return inner(self.slope, step.operator) + torch.linalg.vecdot(self.on_theta, step.theta)
