"""Following the central path: a place to start, and one step along it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from csqpt_torch._core.arithmetic import spread
from csqpt_torch._core.certificate import calibration_gap
from csqpt_torch._core.evaluation import Evaluation, Linearisation, Nuisance
from csqpt_torch._core.layout import Layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.newton.iterate import Iterate, Step, iterate_at
from csqpt_torch._core.newton.problem import NewtonProblem
from csqpt_torch._physics.hermitian import eigh, eigvalsh, inner, spectral

DAMPING = 0.95  # the share of the way to the boundary that a step may go
_LONGEST_RECALIBRATION = 3.0  # standard deviations, in one step
_SETTLING_GAP = 0.5  # nats: μ times the order of E. Above this, the barrier still pulls θ about
_SETTLED = 0.02  # nats, which is 0.4% of the distance to a bound
_AT_LIMIT = 0.02  # standard deviations
_LEAVING_FORCE = math.sqrt(2 * _SETTLED)  # a θ leaves its limit if it has more than that to gain
_COLD_MARGIN = 1.5  # a cold start's λ is this multiple of the least one that makes Z positive
_START_SHARE = 0.3  # of a point's complementarity, that the barrier starts with
# The low-rank curvature has misled if the lag is this many μ, and the last step has left this share of it.
_CAREFUL_LAG, _STUBBORN = 20.0, 0.8


class Prediction(NamedTuple):
    """How far a predictor can go, and what share of μ would then be left."""

    length: Tensor
    remaining: Tensor


def cold_start(layout: Layout, point: Evaluation) -> Iterate:
    """At a point well inside the physical set, with a λ so large that Z is positive."""
    multiplier = _COLD_MARGIN * eigvalsh(point.gradient).max() * layout.partial_trace(point.operator)
    return iterate_at(layout, point.operator, layout.lift(multiplier) - point.gradient, multiplier)[0]


def warm_start(likelihood: Likelihood, near: Evaluation, least_gap: float) -> tuple[Iterate, Evaluation]:
    """A centred iterate beside a point that another solver has reached, and the likelihood there.

    With Z = λ ⊗ I − R, the point is Tr[|Z| E] from complementary, which sets μ. On the central path E = μZ⁻¹,
    so that much is added where E has all but vanished, but no more than the data can absorb.
    """
    layout = likelihood.layout
    near_slack = layout.lift(layout.multiplier(near.gradient, near.operator)) - near.gradient
    values, vectors = eigh(near_slack)
    distance = inner(spectral(values.abs(), vectors), near.operator)
    barrier = spread((_START_SHARE * distance).clamp_min(least_gap) / layout.order, values)
    visits = torch.linalg.vecdot(vectors, layout.lift(likelihood.exposure()) @ vectors, dim=-2).real
    resistance = visits * (barrier / float(likelihood.events.sum())).sqrt()  # √(μ · the least curvature)
    added = barrier / (values.abs() + resistance + barrier * layout.outputs)  # at most the unbiased 1 / outputs
    regrown = spectral(added, vectors) * layout.mask
    point = likelihood.at(layout.normalise(layout.factorise(near.operator + regrown)))
    slack = barrier.unsqueeze(-1) * torch.linalg.inv_ex(point.operator + layout.padding).inverse * layout.mask
    multiplier = layout.multiplier(point.gradient + slack, point.operator)
    return iterate_at(layout, point.operator, slack, multiplier)[0], point


def step_length(point: Iterate, step: Step, damping: float, nuisance: Nuisance | None) -> Tensor:
    """The share of a step to take."""
    length = (damping * point.reach(step)).clamp_max(1)
    if nuisance is None:
        return length
    meets_limit = (step.theta > nuisance.headroom) & (nuisance.headroom > _AT_LIMIT)
    to_limit = torch.where(meets_limit, nuisance.headroom / step.theta, 1.0).amin(-1)
    to_longest = _LONGEST_RECALIBRATION / torch.linalg.vector_norm(step.theta, dim=-1)
    return length.minimum(to_limit).minimum(to_longest)


def with_settled_held(here: Linearisation, barrier_gap: Tensor) -> Linearisation:
    """Hold θ for one step wherever it has next to nothing left to gain, or is pressed against its limit.

    The steps leave out ∂²L/∂E∂θ, and so converge much faster in E alone. The certificate counts what θ could gain.
    """
    if here.nuisance is None:
        return here
    force, seen, failure, headroom = here.nuisance
    unsettled = (barrier_gap > _SETTLING_GAP) | (calibration_gap(here.nuisance) > _SETTLED)
    can_move = (headroom > _AT_LIMIT) | (force < -_LEAVING_FORCE)
    free = unsettled.unsqueeze(-1) & can_move
    held = Nuisance(force * free, seen * free[..., None, :, None], failure * free.unsqueeze(-2), headroom)
    return here._replace(nuisance=held)


def recalibrated(problem: NewtonProblem, point: Iterate, change: Tensor) -> tuple[NewtonProblem, Iterate]:
    """After a change of θ. R is nearly the exposure ⊗ I, so λ follows the exposure as the probes move."""
    if not change.shape[-1]:
        return problem, point
    moved = problem.recalibrated(problem.likelihood.theta + change)
    shift = moved.likelihood.exposure() - problem.likelihood.exposure()
    return moved, point._replace(multiplier=point.multiplier + shift)


def lag(layout: Layout, point: Iterate, force: Tensor) -> Tensor:
    """What is left of R − λ ⊗ I + Z, in the units of μ. R is not linear in E, so a step never removes it all."""
    residual = force + point.diagonal(layout)
    return (point.barrier(layout) * inner(residual, residual) / layout.order).sqrt()


def needs_care(barrier: Tensor, lagging: Tensor, lag_before: Tensor) -> bool:
    """Whether the next system should correct its responses with the whole curvature."""
    return bool(((lagging > _CAREFUL_LAG * barrier) & (lagging > _STUBBORN * lag_before)).any())


def predict(layout: Layout, point: Iterate, predictor: Step) -> Prediction:
    """A predictor changes E + Z by −D, so the eigenvalues of its change of E give the reach of both."""
    values = point.relative_eigenvalues(predictor.operator)
    length = 1 / torch.maximum(-values.amin(-1), 1 + values.amax(-1)).clamp_min(1)
    diagonal = point.diagonal(layout)
    operator = torch.addcmul(diagonal, predictor.operator, spread(length, diagonal))
    slack = torch.addcmul(diagonal, predictor.slack, spread(length, diagonal))
    return Prediction(length, inner(operator, slack) / (layout.order * point.barrier(layout)))
