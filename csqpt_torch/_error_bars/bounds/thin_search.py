"""Bounds for large problems with no symmetry, one at a time, by the multiplicative update on a thin factor.

There a Newton step costs as much as a thousand of those updates.
"""

import math

import torch
from torch import Tensor

from csqpt_torch._error_bars.bounds.brackets import PRECISION, TOP_GAP, Brackets, Search, Watch, Witness
from csqpt_torch._estimation.calibration.likelihood import CalibratedLikelihood
from csqpt_torch._estimation.certificate import calibration_gap, simple_gap
from csqpt_torch._estimation.likelihood import Evaluation, Likelihood, Nuisance
from csqpt_torch._estimation.solvers.thin import ThinRer
from csqpt_torch._estimation.solvers.thin_factor import Seed
from csqpt_torch._estimation.span import Span
from csqpt_torch._machine.threads import threads_for
from csqpt_torch._physics.hermitian import inner, spectral

_STRIDE = 100
_MOST_STRIDES = 40
_TOLERANCE = 0.05  # nats: about what the precision of a bound asks of the gap
_NEAR_LEVEL = 0.15  # the tilt is kept once the likelihood has fallen by the drop, to within this share
_LEAST_RETILT, _MOST_RETILT = 0.4, 4.0
_RESTING = 1e-3  # this multiple of I in R leaves alone the inputs that no probe reaches
_CALIBRATION_GAIN = 0.3  # E moves at the same time, against the same residual


class TiltedRer(ThinRer):
    """Climbs L + t Tr[CE], with C = V diag(values) V† and V the `vectors`. It moves the calibration too.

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
        sizes, inputs = torch.linalg.eigh(self.marginal)
        deepest = float(torch.nn.functional.pad(-values, (0, 1)).max())
        self.shift = spectral(deepest * (sizes > 1e-12 * sizes[-1]).double(), inputs)
        self.theta = likelihood.theta  # goes with `anchor`, as the likelihood's own goes with `ahead`
        self.stiffness: Tensor | None = None

    def retilt(self, tilt: float) -> None:
        """Change the objective."""
        self.tilt, self.previous = tilt, self.previous - torch.inf

    def evaluated(self, factor: Tensor) -> Evaluation:
        """L itself, beside the gradient of the tilted objective."""
        point = self.likelihood.at(factor)
        return point._replace(gradient=point.gradient + self.tilt * self.weights)

    def certificate(self, point: Evaluation) -> tuple[Tensor, Nuisance | None]:
        """The gap of the tilted objective, and the dependence on θ that it includes."""
        nuisance = self.likelihood.linearised(point.operator).nuisance if self.theta.numel() else None
        return simple_gap(self.layout, point) + calibration_gap(nuisance), nuisance

    def thin_step(self) -> Tensor:
        likelihood, factor = self.likelihood, self.ahead
        if isinstance(likelihood, CalibratedLikelihood):
            value, pushed, outputs, nuisance = likelihood.push_with_nuisance(factor)
        else:
            value, pushed = likelihood.push(factor)
        overlaps = self.vectors.mH @ factor.reshape(self.layout.size, -1)
        pull = (self.vectors @ (self.values[:, None] * overlaps)).view(factor.shape) + self.shift @ factor
        reached = self.values @ overlaps.abs().square().sum(-1)
        self._move(value + self.tilt * reached, pushed + self.tilt * pull + _RESTING * factor)
        if isinstance(likelihood, CalibratedLikelihood):
            self._recalibrate(outputs, nuisance)
        return value

    def advance(self, steps: int) -> tuple[Tensor, Evaluation]:
        """The point is that of `ahead`, which the likelihood's calibration goes with."""
        self.stiffness = None
        return self.thin_steps(steps), self.evaluated(self.ahead)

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
        self.likelihood = likelihood.recalibrated(theta + (self.age - 1) / (self.age + 2) * (theta - self.theta))
        self.theta = theta


class ThinSearch(Search):
    """It works in the basis of the probes, which orders the inputs by how well they are probed."""

    batch, usual_steps = 1, 8 * _STRIDE

    def __init__(self, likelihood: Likelihood, watch: Watch) -> None:
        super().__init__(likelihood)
        span, layout = Span.of(likelihood, whole=True), self.layout
        assert span.probed is not None
        self.basis = span.probed[0].conj()  # takes a factor to the Fock states
        nothing = layout.mask.new_zeros((layout.size, 0))
        rotated = span.restricted(likelihood)
        solver = TiltedRer(rotated.held_at(rotated.theta), None, nothing[0].real, nothing)
        self.operations = max(solver.operations, 4.0 * layout.size**3 / _STRIDE)
        with threads_for(self.operations):
            if likelihood.sources:  # far from the optimum, θ would run off to make up for E
                solver = TiltedRer(rotated, solver.advance(_STRIDE)[1].factor, nothing[0].real, nothing)
            for _ in range(_MOST_STRIDES):
                _, point = solver.advance(2 * _STRIDE)
                watch(0)
                if solver.certificate(point)[0] < TOP_GAP:
                    break
            self.best = layout.square(self.basis @ point.factor)
        self.start, self.rotated = point.factor, solver.likelihood
        self.top, self.theta = float(point.log_likelihood), solver.likelihood.theta

    def narrow(self, brackets: Brackets, witness: Witness, watch: Watch) -> None:
        for which in torch.nonzero(~brackets.within(PRECISION)):
            own = brackets.take(which)
            solver = self._solver(own)
            for strides in range(1, _MOST_STRIDES + 1):
                try:
                    settled = self._stride(solver, own, witness)
                except torch.linalg.LinAlgError:
                    break
                watch(int(which) + min(strides * _STRIDE / self.usual_steps, 0.9))
                if settled or own.within(PRECISION):
                    break
            brackets.put(which, own)

    def _solver(self, own: Brackets) -> TiltedRer:
        """With the tilt at which so many events, each of unit variance, would reach the level."""
        layout = self.layout
        values, vectors = torch.linalg.eigh(own.weights[0, 0])
        kept = values.abs() > 1e-13 * values.abs().max()
        rotated = (self.basis.mH @ vectors[:, kept].reshape(layout.dim_in, -1)).view(layout.size, -1)
        solver = TiltedRer(self.rotated, self.start, values[kept], rotated)
        visits = self.rotated.exposure().diagonal().real.clamp_min(0) + float(own.drop) ** 2
        involved = solver.marginal.diagonal().real
        events = float(involved.sum() / (involved / visits).sum())
        solver.retilt(math.sqrt(events) / float(values.abs().max()))
        return solver

    def _stride(self, solver: TiltedRer, own: Brackets, witness: Witness) -> bool:
        """Whether the bound has settled. Near the level, the outer bound errs only to second order in the tilt."""
        _, point = solver.advance(_STRIDE)
        reached, fall = inner(solver.weights, point.operator)[None], self.top - point.log_likelihood
        tilt, moved = self.layout.tensor(solver.tilt), solver.likelihood.theta - self.theta
        gap, nuisance = solver.certificate(point)
        own.allow_for_pull(self.theta, moved[None], fall[None])
        share = own.learn(reached, own.drop - fall, tilt, gap, moved[None], nuisance)
        witness(self.mixed(self.layout.square(self.basis @ point.factor)[None], share))
        ratio = max(float(fall / own.drop), 1e-6)
        if ratio > 1 + _NEAR_LEVEL or (ratio < 1 - _NEAR_LEVEL and not own.is_pinned(reached)):
            # For a Gaussian likelihood, the fall goes with the square of the tilt.
            solver.retilt(solver.tilt * min(max(ratio**-0.5, _LEAST_RETILT), _MOST_RETILT))
            return False
        return bool(gap < 1.5 * PRECISION * own.drop)
