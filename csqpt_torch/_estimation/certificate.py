"""A rigorous bound on how much likelihood is left to gain.

L is concave, so L(E′) ≤ L(E) + Tr[R(E′ − E)] for every process E′. If λ ⊗ I ⪰ R, then Tr[RE′] ≤ Tr λ. Hence

    L* − L(E) ≤ Tr λ − Tr[RE].

Any Hermitian λ can be made feasible by adding a multiple of I, and every bound here ends with that check. So a
poor choice of λ makes a bound loose, never wrong.
"""

import math

import torch
from torch import Tensor

from csqpt_torch._estimation.layout import Layout
from csqpt_torch._estimation.likelihood import Evaluation, Likelihood, Nuisance
from csqpt_torch._physics.hermitian import inner

_ROUNDING = 2e-15  # relative allowance for rounding in R, in λ and in the eigenvalues
_USUAL_NEWTON_STEPS, _MOST_NEWTON_STEPS = 20, 150


def linear_bound(layout: Layout, objective: Tensor, multiplier: Tensor) -> Tensor:
    """An upper bound on Tr[objective · E′] over all processes E′, from a guess at λ."""
    trace = multiplier.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    lowest = torch.linalg.eigvalsh(layout.lift(multiplier) - objective).amin((-2, -1))
    return trace + layout.dim_in * ((-lowest).clamp_min(0) + _ROUNDING * trace.abs())


def simple_gap(layout: Layout, point: Evaluation, multiplier: Tensor | None = None) -> Tensor:
    """The bound from λ = Tr_out[RE], or from a solver's own λ. It costs one eigendecomposition."""
    if multiplier is None:
        multiplier = layout.multiplier(point.gradient, point.operator)
    return linear_bound(layout, point.gradient, multiplier) - inner(point.gradient, point.operator)


def calibration_gap(nuisance: Nuisance | None) -> Tensor | float:
    """What a change δ of the calibration could add to a gap, to first order in δ: the maximum of force · δ − δ²/2."""
    if nuisance is None:
        return 0.0
    change = nuisance.force.minimum(nuisance.headroom)
    return (change * (nuisance.force - change / 2)).sum(-1)


def tight_gap(likelihood: Likelihood, point: Evaluation, goal: float | None = None) -> float:
    """The bound from the best λ, which a barrier method finds.

    For a heralded process the samples' terms are also bounded by other tangents, which scales their part of R by
    1 − ε at a cost of −N ln(1 − ε). Without that, an error in them counts once for every trial.

    With a `goal`, the search ends as soon as the bound is well below it or cannot reach it.
    """
    layout, gradient = likelihood.layout, point.gradient
    events = float(likelihood.events.sum())
    start = layout.multiplier(gradient, point.operator)
    slack = layout.lift(start) - gradient
    violation = -float(torch.linalg.eigvalsh(slack).min())
    if not violation > 0:
        return float(simple_gap(layout, point, start))
    relief = gradient * layout.succeeded.unsqueeze(-1) / events if layout.heralded else None
    shift, relieved = _minimise_trace(layout, slack, relief, violation, goal, events)
    if relief is not None:
        gradient = gradient - relieved * relief
    bound = linear_bound(layout, gradient, start + shift) - inner(point.gradient, point.operator)
    return float(bound) - events * math.log1p(-relieved / events)


def tight_operations(layout: Layout) -> float:
    """Roughly the floating-point operations of `tight_gap`."""
    return _USUAL_NEWTON_STEPS * 8 * layout.blocks * layout.size**3


def _minimise_trace(
    layout: Layout, slack: Tensor, relief: Tensor | None, violation: float, goal: float | None, events: float
) -> tuple[Tensor, float]:
    """Minimise Tr δ − N ln(1 − y/N) over slack + δ ⊗ I + y · relief ⪰ 0. Returns δ and y."""
    cost = layout.traced_coordinates(layout.identity) / layout.outputs
    size, rows = len(cost), int(layout.valid.sum())
    best = y = torch.cat([cost * 1.5 * violation, cost.new_zeros(int(relief is not None))])
    cost = torch.cat([cost, cost.new_ones(len(y) - size)])
    barrier = float(cost @ y) / rows
    slack = slack + layout.padding
    for _ in range(_MOST_NEWTON_STEPS):
        shifted = slack + layout.lift(layout.multiplier_from(y[:size]))
        root, failed = torch.linalg.cholesky_ex(shifted if relief is None else shifted + y[-1] * relief)
        if failed.any() or (relief is not None and y[-1] > events / 2):  # rounding, or too bold a step
            y = (y + best) / 2
            continue
        best = y
        inverse = torch.cholesky_inverse(root) * layout.mask
        pull, curvature = layout.traced_coordinates(inverse), layout.multiplier_curvature(inverse)
        if relief is not None:
            pushed = inverse @ relief @ inverse
            cost[-1] = 1 / (1 - y[-1] / events)
            own = inner(relief, pushed) + cost[-1] ** 2 / (events * barrier)
            cross = torch.cat([layout.traced_coordinates(pushed), own[None]])
            pull = torch.cat([pull, inner(relief, inverse)[None]])
            curvature = torch.cat([torch.cat([curvature, cross[:-1, None]], 1), cross[None]])
        (inward, downhill), value = torch.linalg.solve_ex(curvature, torch.stack([pull, cost], 1))[0].T, float(cost @ y)
        a, b, c = float(pull @ inward), float(pull @ downhill), float(cost @ downhill)
        if not c > 0 or (goal is not None and value < goal / 2):
            break
        if a - 2 * b / barrier + c / barrier**2 < 1:  # near the central path, so value − barrier · rows is a floor
            floor = value - barrier * rows
            if floor > (0.9 * value if goal is None else min(goal, 0.9 * value)):
                break
            barrier /= 5
        decrement = math.sqrt(max(a - 2 * b / barrier + c / barrier**2, 0))
        y = y + (inward - downhill / barrier) * min(1.0, 2 / (1 + decrement))
    return layout.multiplier_from(best[:size]), 0.0 if relief is None else float(best[-1])
