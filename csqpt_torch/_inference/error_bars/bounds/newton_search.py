"""Bounds by an interior-point method that moves E, the calibration and the tilt together, many bounds at once."""

import torch
from torch import Tensor

from csqpt_torch._core.arithmetic import spread
from csqpt_torch._core.batch import affordable_batch
from csqpt_torch._core.certificate import calibration_gap, linear_bound
from csqpt_torch._core.cost import Work
from csqpt_torch._core.evaluation import Evaluation, Linearisation
from csqpt_torch._core.maximise import Certified, Until
from csqpt_torch._core.newton import path
from csqpt_torch._core.newton.curvature import low_rank_curvature, step_cost
from csqpt_torch._core.newton.problem import NewtonProblem
from csqpt_torch._core.solvers.base import Options, make_solver
from csqpt_torch._core.solvers.newton import Newton
from csqpt_torch._core.span import Span
from csqpt_torch._inference.error_bars.bounds.brackets import PRECISION, TOP_GAP, BoundSearch, Brackets, Watch, Witness
from csqpt_torch._inference.error_bars.bounds.tilted_step import BOLD, CAUTIOUS, Tactics, Tilted, tilted_step
from csqpt_torch._physics.hermitian import inner
from csqpt_torch._support.machine.threads import threads_for

_WARM_GAP = 10.0  # nats: every solve starts from the central path at this distance from the optimum
_CENTRED = 0.5  # the lag, in units of μ, at which that start is near enough to the path
_MOST_CENTRING_STEPS = 12
_MOST_CALIBRATING_STEPS = 60
_LEVELLED = TOP_GAP / 4  # nats: a step that gains less ends the search for the likeliest calibration
_BATCH_VALUES = 2**23  # the numbers that a batch of bounds holds
_LARGEST_BATCH = 32
_LEAST_LEFT = 0.1  # of its work, that a bound is shown to have left until it is done


class NewtonSearch(BoundSearch):
    """All bounds share one warm start."""

    usual_steps = 8

    def __init__(self, problem: NewtonProblem, work: Work, watch: Watch) -> None:
        super().__init__(problem.likelihood, work)
        self.problem, self.operations = problem, problem.operations
        values = problem.values + sum(part.counts.numel() for part in self.likelihood.parts)
        wanted = int(min(_BATCH_VALUES // values, _LARGEST_BATCH))
        self.batch = affordable_batch(self.likelihood, values, wanted)
        self.theta = self.likelihood.theta
        calibrating = bool(self.likelihood.sources)
        optimum = self._declared_optimum(_WARM_GAP if calibrating else TOP_GAP, watch)
        with threads_for(self.operations):
            if calibrating:
                optimum, self.theta = self._calibrated_optimum(optimum, watch)
            self.best, self.top = optimum.operator, float(optimum.log_likelihood)
            self.warm = self._centred(optimum, watch)
        self.bound_cost = self.usual_steps * step_cost(problem, self.warm.curvature, self.batch) / self.batch

    @classmethod
    def expected_cost(cls, problem: NewtonProblem) -> float:
        """Of one bound, as far as it is known before the search has started."""
        return cls.usual_steps * step_cost(problem)

    def narrow(self, brackets: Brackets, witness: Witness, watch: Watch) -> None:
        for tactics in (BOLD, CAUTIOUS):
            unsettled = torch.nonzero(~brackets.within(PRECISION))[:, 0]
            if not len(unsettled):
                return
            for which in unsettled.split(self.batch):
                self._narrow(brackets, which, tactics, witness, watch)

    def _declared_optimum(self, tolerance: float, watch: Watch) -> Evaluation:
        """With the calibration as declared."""
        span = Span.of(self.likelihood)
        fit = Certified(make_solver("auto", span.restricted(self.likelihood).held_at(self.theta), Options(tolerance)))
        self.finish(fit, watch)
        with threads_for(self.operations):
            return self.likelihood.at(span.extended(fit.point.factor))

    def _calibrated_optimum(self, near: Evaluation, watch: Watch) -> tuple[Evaluation, Tensor]:
        """And its θ. It needs no certificate: stopping short of the top only lowers the level, and widens intervals."""
        solver = Newton(self.likelihood, TOP_GAP, near)
        best, theta = near, self.theta

        def has_levelled(point: Evaluation) -> bool:
            nonlocal best, theta
            gain = float(point.log_likelihood - best.log_likelihood)
            if gain > 0:
                best, theta = point, solver.likelihood.theta
            return bool(solver.point.barrier(self.layout) * self.layout.order < TOP_GAP) and abs(gain) < _LEVELLED

        self.finish(Until(solver, has_levelled, _MOST_CALIBRATING_STEPS), watch)
        return best, theta

    def _centred(self, optimum: Evaluation, watch: Watch) -> Tilted:
        """The calibration is held at its optimum, since the barrier would pull it far from there."""
        layout, problem = self.layout, self.problem.recalibrated(self.theta)
        solver = Newton(self.likelihood.held_at(self.theta), TOP_GAP, optimum, _WARM_GAP)

        def is_centred(latest: Evaluation) -> bool:
            force = solver.point.into_frame(latest.gradient - layout.lift(solver.point.multiplier))
            return bool(path.lag(layout, solver.point, force) < _CENTRED * solver.point.barrier(layout))

        self.finish(Until(solver, is_centred, _MOST_CENTRING_STEPS), watch)
        point = solver.point
        here = problem.likelihood.linearised(solver.latest.operator)
        curvature = low_rank_curvature(problem, point.frame, here, solver.curvature)
        return Tilted(point, layout.tensor(0.0), self.theta, curvature, layout.tensor(torch.inf))

    def _narrow(self, brackets: Brackets, which: Tensor, tactics: Tactics, witness: Witness, watch: Watch) -> None:
        """Step until these brackets are narrow. Each leaves the batch as soon as it is."""
        own, state = brackets.take(which), self.warm.repeated(len(which))
        problem = self.problem.recalibrated(state.theta)
        failed = torch.zeros_like(which, dtype=torch.bool)
        for steps in range(tactics.most_steps + 1):
            operator = state.point.operator(self.layout)
            here = problem.likelihood.linearised(operator)
            fall = self.top - here.log_likelihood
            moved = state.theta - self.theta
            own.allow_for_pull(self.theta, moved, fall)
            reached = inner(own.weights, operator)
            excess = own.drop - fall
            if steps:
                gap = self._tilted_gap(own.weights, state, operator, here)
                share = own.learn(reached, excess, state.tilt, gap, moved, here.nuisance)
                witness(self.mixed(operator, share))
                brackets.put(which, own)
            room = torch.where(own.is_pinned(reached), 0.0, own.drop)
            going = torch.nonzero(~(own.within(PRECISION) | failed))[:, 0]
            if not len(going) or steps == tactics.most_steps:
                return
            if len(going) < len(which):
                which, excess, room = which[going], excess[going], room[going]
                own, state, here = own.take(going), state.take(going), here.take(going)
                problem = self.problem.recalibrated(state.theta)
            try:
                if (steps + 1) % tactics.renewal == 0:
                    state = state._replace(
                        curvature=low_rank_curvature(problem, state.point.frame, here, state.curvature)
                    )
                problem, state, failed = tilted_step(problem, state, own.weights, here, excess, room, tactics)
            except torch.linalg.LinAlgError:
                return
            self.work.charge(step_cost(problem, state.curvature, len(which)))
            work_left = max(1 - (steps + 1) / self.usual_steps, _LEAST_LEFT)
            watch(len(brackets.drop) - len(which) * work_left)

    def _tilted_gap(self, weights: Tensor, state: Tilted, operator: Tensor, here: Linearisation) -> Tensor:
        """The certificate of L + t Tr[CE], whose gradient is R + tC."""
        gradient = torch.addcmul(here.gradient, weights, spread(state.tilt, weights))
        gap = linear_bound(self.layout, gradient, state.point.multiplier) - inner(gradient, operator)
        return gap + calibration_gap(here.nuisance)
