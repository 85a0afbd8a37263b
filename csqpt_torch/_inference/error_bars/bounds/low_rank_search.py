"""Bounds for large problems with no symmetry, one at a time, by the multiplicative update on a low-rank factor.

There a Newton step costs as much as a thousand of those updates.
"""

import contextlib
import math

import torch
from torch import Tensor

from csqpt_torch._core.certificate import calibration_gap, look_operations, simple_gap
from csqpt_torch._core.cost import Work
from csqpt_torch._core.evaluation import Evaluation, Nuisance
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.maximise import Until
from csqpt_torch._core.solvers.low_rank import LowRankRer, Seed
from csqpt_torch._core.solvers.rer import nesterov_momentum
from csqpt_torch._core.span import Span
from csqpt_torch._core.update import rer_update
from csqpt_torch._experiment.uncertain_likelihood import CalibratedLikelihood
from csqpt_torch._inference.error_bars.bounds.brackets import PRECISION, TOP_GAP, BoundSearch, Brackets, Watch, Witness
from csqpt_torch._physics.hermitian import eigh, inner, spectral
from csqpt_torch._support.machine.threads import threads_for

_STRIDE = 100
_MOST_STRIDES = 40
_TOLERANCE = 0.05  # nats: about what the precision of a bound asks of the gap
_NEAR_LEVEL = 0.15  # the tilt is kept once the likelihood has fallen by the drop, to within this share
_LEAST_RETILT, _MOST_RETILT = 0.4, 4.0  # factors on the tilt, in one stride
_SETTLED_GAP = 1.5 * PRECISION  # of the drop: near the level, a bound with this gap has settled
_MOST_DONE = 0.9  # of its work, that a bound is shown to have done until it has settled
# Eigenvalues below these shares of the largest are rounding: those of C, and those of Tr_out|C|.
_WEIGHTS_ROUNDING, _MARGINAL_ROUNDING = 1e-13, 1e-12
_RESTING = 1e-3  # this multiple of I in R leaves alone the inputs that no probe reaches
_CALIBRATION_GAIN = 0.3  # E moves at the same time, against the same residual
_CALIBRATED_COST = 2  # a step that moves the calibration too costs so many plain ones


class TiltedRer(LowRankRer):
    """Maximises L + t Tr[CE], with C = V diag(values) V† and V the `vectors`. It moves the calibration too.

    The update needs a positive gradient. So it adds t · shift ⊗ I, which changes no process's rank in the order.
    """

    # Under a tilt the missing columns lie in flat valleys, along which a faint one would take too long to grow.
    seed = Seed(share=1e4, most=0.02)

    def __init__(self, likelihood: Likelihood, start: Tensor | None, values: Tensor, vectors: Tensor) -> None:
        super().__init__(likelihood, _TOLERANCE, start)
        self.stride, self.tilt = _STRIDE, 0.0
        self.values, self.vectors = values, vectors
        self.weights = spectral(values, vectors).unsqueeze(0)
        self.marginal = self.layout.partial_trace(spectral(values.abs(), vectors).unsqueeze(0))
        sizes, inputs = eigh(self.marginal)
        deepest = float(torch.nn.functional.pad(-values, (0, 1)).max())  # how far C reaches below 0
        is_involved = sizes > _MARGINAL_ROUNDING * sizes[-1]
        self.shift = spectral(deepest * is_involved.double(), inputs)
        self.theta = likelihood.theta  # goes with `anchor`, as the likelihood's own goes with `ahead`
        self.stiffness: Tensor | None = None

    @property
    def cost(self) -> float:
        return super().cost * (_CALIBRATED_COST if self.theta.numel() else 1)

    @classmethod
    def untilted(cls, likelihood: Likelihood, start: Tensor | None) -> "TiltedRer":
        """With C = 0, for the maximum of L itself."""
        no_vectors = likelihood.layout.mask.new_zeros((likelihood.layout.size, 0))
        return cls(likelihood, start, no_vectors[0].real, no_vectors)

    def retilt(self, tilt: float) -> None:
        """Change the objective."""
        self.tilt = tilt
        self.previous = torch.full_like(self.previous, -torch.inf)  # values before and after cannot be compared

    def evaluated(self, factor: Tensor) -> Evaluation:
        """L itself, beside the gradient of the tilted objective."""
        point = self.likelihood.at(factor)
        return point._replace(gradient=point.gradient + self.tilt * self.weights)

    def certificate(self, point: Evaluation) -> tuple[Tensor, Nuisance | None]:
        """The gap of the tilted objective, and the dependence on θ that it includes."""
        nuisance = self.likelihood.linearised(point.operator).nuisance if self.theta.numel() else None
        return simple_gap(self.layout, point) + calibration_gap(nuisance), nuisance

    def is_at_top(self, point: Evaluation) -> bool:
        """Whether the point is certified as the maximum, from which bounds are measured."""
        return bool(self.certificate(point)[0] < TOP_GAP)

    def bare_step(self) -> Tensor:
        likelihood, factor = self.likelihood, self.ahead
        if isinstance(likelihood, CalibratedLikelihood):
            value, pushed, outputs, nuisance = likelihood.push_with_nuisance(factor)
        else:
            value, pushed = likelihood.push(factor)
        overlaps = self.vectors.mH @ factor.reshape(self.layout.size, -1)
        weighted = (self.vectors @ (self.values[:, None] * overlaps)).view(factor.shape)  # CA
        pull = weighted + self.shift @ factor
        reached = self.values @ overlaps.abs().square().sum(-1)  # Tr[CE]
        self._move(value + self.tilt * reached, rer_update(self.layout, pushed + self.tilt * pull + _RESTING * factor))
        if isinstance(likelihood, CalibratedLikelihood):
            self._recalibrate(outputs, nuisance)
        return value

    def advance(self, steps: int) -> tuple[Tensor, Evaluation]:
        """The point is that of `ahead`, which the likelihood's calibration goes with."""
        self.stiffness = None
        return self.bare_steps(steps), self.evaluated(self.ahead)

    def _recalibrate(self, outputs: Tensor, nuisance: Nuisance) -> None:
        """A damped Newton step in θ alone, with the momentum of E."""
        likelihood = self.likelihood
        if self.stiffness is None:
            bent = likelihood.curvature(outputs, coarse=True)(nuisance.seen)
            self.stiffness = (bent @ nuisance.seen.mT).sum(0) + torch.diag(torch.ones_like(self.theta))
            if self.layout.heralded:
                self.stiffness += (nuisance.failure.mT * likelihood.failure_curvature(outputs)) @ nuisance.failure
        free = (nuisance.headroom > 0) | (nuisance.force < 0)
        stiffness = torch.where(free[:, None] & free, self.stiffness, torch.diag(self.stiffness.diagonal()))
        change = torch.linalg.solve_ex(stiffness, nuisance.force * free).result
        theta = likelihood.theta + (_CALIBRATION_GAIN * self.boldness * change).minimum(nuisance.headroom)
        momentum = nesterov_momentum(self.age - 1)  # that of the step just taken
        self.likelihood = likelihood.recalibrated(theta + momentum * (theta - self.theta))
        self.theta = theta


class LowRankSearch(BoundSearch):
    """It works in the basis of the probes, which orders the inputs by how well they are probed."""

    batch, usual_steps = 1, 5 * _STRIDE

    def __init__(self, likelihood: Likelihood, work: Work, watch: Watch) -> None:
        super().__init__(likelihood, work)
        span, layout = Span.of(likelihood, whole=True), self.layout
        assert span.probed is not None
        self.basis = span.probed[0].conj()  # takes a factor to the Fock states
        rotated = span.restricted(likelihood)
        solver = TiltedRer.untilted(rotated.held_at(rotated.theta), None)
        self.operations = max(solver.operations, look_operations(layout) / _STRIDE)
        with threads_for(self.operations):
            if likelihood.sources:  # far from the optimum, θ would run off to make up for E
                _, near = solver.advance(_STRIDE)
                solver = TiltedRer.untilted(rotated, near.factor)
            fit = Until(solver, solver.is_at_top, 2 * _STRIDE * _MOST_STRIDES, 2 * _STRIDE)
            self.finish(fit, watch)
            point = fit.point
            self.best = layout.square(self.basis @ point.factor)
        self.start, self.rotated = point.factor, solver.likelihood
        self.top, self.theta = float(point.log_likelihood), solver.likelihood.theta
        self.bound_cost = self.usual_steps * solver.cost

    @classmethod
    def expected_cost(cls, likelihood: Likelihood) -> float:
        """Of one bound, as far as it is known before the search has started."""
        return cls.usual_steps * TiltedRer.untilted(likelihood, None).cost

    def narrow(self, brackets: Brackets, witness: Witness, watch: Watch) -> None:
        for which in torch.nonzero(~brackets.within(PRECISION)):
            own = brackets.take(which)
            with contextlib.suppress(torch.linalg.LinAlgError):  # the bracket stays wide, and is reported as loose
                self._narrow(own, witness, watch, int(which))
            brackets.put(which, own)

    def _narrow(self, own: Brackets, witness: Witness, watch: Watch, done: int) -> None:
        """One bracket, after so many others."""
        solver = self._solver(own)

        def is_done(point: Evaluation) -> bool:
            return self._has_settled(solver, point, own, witness) or bool(own.within(PRECISION))

        fit = Until(solver, is_done, _MOST_STRIDES * _STRIDE)
        self.finish(fit, lambda _: watch(done + min(fit.iterations / self.usual_steps, _MOST_DONE)))

    def _solver(self, own: Brackets) -> TiltedRer:
        """With the tilt at which so many events, each of unit variance, would reach the level."""
        layout = self.layout
        values, vectors = eigh(own.weights[0, 0])
        kept = values.abs() > _WEIGHTS_ROUNDING * values.abs().max()
        rotated = (self.basis.mH @ vectors[:, kept].reshape(layout.dim_in, -1)).view(layout.size, -1)
        solver = TiltedRer(self.rotated, self.start, values[kept], rotated)
        visits = self.rotated.exposure().diagonal().real.clamp_min(0) + float(own.drop) ** 2
        involved = solver.marginal.diagonal().real
        events = float(involved.sum() / (involved / visits).sum())  # the harmonic mean over the inputs involved
        solver.retilt(math.sqrt(events) / float(values.abs().max()))
        return solver

    def _has_settled(self, solver: TiltedRer, point: Evaluation, own: Brackets, witness: Witness) -> bool:
        """Learn from the point, and aim anew. Near the level, the outer bound errs only to second order in the tilt."""
        reached = inner(solver.weights, point.operator)[None]
        fall = self.top - point.log_likelihood
        moved = solver.likelihood.theta - self.theta
        tilt = self.layout.tensor(solver.tilt)
        gap, nuisance = solver.certificate(point)
        own.allow_for_pull(self.theta, moved[None], fall[None])
        share = own.learn(reached, own.drop - fall, tilt, gap, moved[None], nuisance)
        witness(self.mixed(self.layout.square(self.basis @ point.factor)[None], share))
        ratio = float(fall / own.drop)
        is_too_far = ratio > 1 + _NEAR_LEVEL
        is_too_near = ratio < 1 - _NEAR_LEVEL and not own.is_pinned(reached)
        if is_too_far or is_too_near:
            # For a Gaussian likelihood, the fall goes with the square of the tilt.
            factor = ratio**-0.5 if ratio > 0 else math.inf
            solver.retilt(solver.tilt * min(max(factor, _LEAST_RETILT), _MOST_RETILT))
            return False
        return bool(gap < _SETTLED_GAP * own.drop)
