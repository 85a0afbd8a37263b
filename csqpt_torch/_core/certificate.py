"""A rigorous bound on how much likelihood is left to gain.

L is concave, so L(E′) ≤ L(E) + Tr[R(E′ − E)] for every process E′. If λ ⊗ I ⪰ R, then Tr[RE′] ≤ Tr λ. Hence

    L* − L(E) ≤ Tr λ − Tr[RE].

Any Hermitian λ can be made feasible by adding a multiple of I, and every bound here ends with that check. So a
poor choice of λ makes a bound loose, never wrong.
"""

import math

import torch
from torch import Tensor

from csqpt_torch._core.evaluation import Evaluation, Nuisance
from csqpt_torch._core.layout import Layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._physics.hermitian import eigh, eigvalsh, inner, spectral

_ROUNDING = 2e-15  # relative allowance for rounding in R, in λ and in the eigenvalues
_UNINVOLVED = 1e-12  # an eigenvalue of Tr_out C₊ below this share of the largest is rounding
_LOOK_CUBES = 4  # the operations of the simple bound, in units of size³ for each block

# The search for the best λ:
_USUAL_NEWTON_STEPS, _MOST_NEWTON_STEPS = 20, 150
_STEP_CUBES = 8  # the operations of one of its steps, in units of size³ for each block
_START_MARGIN = 1.5  # it starts from this multiple of the least shift that is feasible
_BARRIER_CUT = 5  # μ is divided by this whenever the search is near the central path
_NEAR_ENOUGH = 0.9  # it ends once no λ can take the cost below this share of what it is
_BOLDNESS = 2  # a step of 1 / (1 + decrement) is always feasible. This multiple of it is tried first


def linear_bound(layout: Layout, objective: Tensor, multiplier: Tensor, *, on_host: bool = False) -> Tensor:
    """An upper bound on Tr[objective · E′] over all processes E′, from a guess at λ.

    The bound rests on these eigenvalues alone. Batched cuSOLVER has been reported to err (pytorch#192483), so a bound
    that ends a fit finds them `on_host`.
    """
    trace = multiplier.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    slack = layout.lift(multiplier) - objective
    lowest = eigvalsh(slack.cpu() if on_host else slack).amin((-2, -1)).to(layout.device)
    shift = (-lowest).clamp_min(0) + _ROUNDING * trace.abs()  # λ + shift · I is feasible
    return trace + layout.dim_in * shift


def physical_bound(layout: Layout, objective: Tensor) -> Tensor:
    """An upper bound on Tr[CE′] over all processes E′, for each C of a batch. It is the better of two guesses at λ.

    One is I times the largest eigenvalue of C. The other is the least feasible multiple of M = Tr_out C₊, where C₊ is
    the positive part of C. That one is exact for a probability, a coherence and a fidelity.
    """
    values, vectors = eigh(objective)
    identity = layout.partial_trace(layout.identity) / layout.outputs
    uniform = identity * values.amax((-2, -1))[..., None, None]

    positive = spectral(values.clamp_min(0), vectors)
    marginal = layout.partial_trace(positive)
    sizes, inputs = eigh(marginal)
    is_involved = sizes > _UNINVOLVED * sizes[..., -1:]
    whitening = layout.lift(spectral(torch.where(is_involved, sizes.rsqrt(), 0.0), inputs))  # M^{−1/2} ⊗ I
    multiple = eigvalsh(whitening @ positive @ whitening).amax((-2, -1))
    scaled = marginal * multiple[..., None, None]
    return torch.minimum(linear_bound(layout, objective, uniform), linear_bound(layout, objective, scaled))


def simple_gap(layout: Layout, point: Evaluation, multiplier: Tensor | None = None, *, on_host: bool = False) -> Tensor:
    """The bound from λ = Tr_out[RE], or from a solver's own λ. It costs one eigendecomposition."""
    if multiplier is None:
        multiplier = layout.multiplier(point.gradient, point.operator)
    return linear_bound(layout, point.gradient, multiplier, on_host=on_host) - inner(point.gradient, point.operator)


def calibration_gap(nuisance: Nuisance | None) -> Tensor | float:
    """What a change δ of the calibration could add to a gap, to first order in δ: the maximum of force · δ − δ²/2."""
    if nuisance is None:
        return 0.0
    change = nuisance.force.minimum(nuisance.headroom)
    return (change * (nuisance.force - change / 2)).sum(-1)


def tight_gap(likelihood: Likelihood, point: Evaluation, goal: float | None = None, *, on_host: bool = False) -> float:
    """The bound from the best λ, which a barrier method finds.

    For a heralded process the samples' terms are also bounded by other tangents, which scales their part of R by
    1 − ε at a cost of −N ln(1 − ε). Without that, an error in them counts once for every trial.

    With a `goal`, the search ends as soon as the bound is well below it or cannot reach it.
    """
    layout, gradient = likelihood.layout, point.gradient
    events = float(likelihood.events.sum())
    start = layout.multiplier(gradient, point.operator)
    slack = layout.lift(start) - gradient
    violation = -float(eigvalsh(slack).min())  # the least multiple of I that makes the start feasible
    if not violation > 0:
        return float(simple_gap(layout, point, start, on_host=on_host))
    relief = gradient * layout.succeeded.unsqueeze(-1) / events if layout.heralded else None
    shift, relieved = _TraceProblem(layout, slack, relief, events).minimise(violation, goal)
    if relief is not None:
        gradient = gradient - relieved * relief
    bound = linear_bound(layout, gradient, start + shift, on_host=on_host) - inner(point.gradient, point.operator)
    tangents_cost = -events * math.log1p(-relieved / events)  # with ε = y / N
    return float(bound) + tangents_cost


def best_gap(likelihood: Likelihood, point: Evaluation) -> float:
    """The least of these bounds, at any point where L is defined."""
    if not point.gradient.isfinite().all():
        return math.inf
    simple = float(simple_gap(likelihood.layout, point, on_host=True))
    return max(min(simple, tight_gap(likelihood, point, on_host=True)), 0.0)


def look_operations(layout: Layout) -> float:
    """Roughly the floating-point operations of `simple_gap`."""
    return _LOOK_CUBES * layout.blocks * layout.size**3


def tight_operations(layout: Layout) -> float:
    """Roughly the floating-point operations of `tight_gap`."""
    return _USUAL_NEWTON_STEPS * _STEP_CUBES * layout.blocks * layout.size**3


class _TraceProblem:
    """Minimise the cost Tr δ − N ln(1 − y/N), subject to Z = slack + δ ⊗ I + y · relief ⪰ 0.

    The unknowns x are the coordinates of δ, followed by y if there is a relief. Newton's method minimises
    cost/μ − ln det Z, for a falling μ. With the gradient and the Hessian

        g = ∇cost/μ − ∇ ln det Z,   ∇ᵢ ln det Z = Tr[Z⁻¹ ∂ᵢZ],   Hᵢⱼ = Tr[Z⁻¹ ∂ᵢZ Z⁻¹ ∂ⱼZ] + ∂ᵢ∂ⱼ cost/μ,

    its step is −H⁻¹g, and its decrement is √(gᵀH⁻¹g). A decrement below 1 means that x is near the minimum for
    this μ, and then no feasible point costs less than about cost − μ · (the order of Z).
    """

    def __init__(self, layout: Layout, slack: Tensor, relief: Tensor | None, events: float) -> None:
        self.layout, self.relief, self.events = layout, relief, events
        self.slack = slack + layout.padding
        self.identity = layout.traced_coordinates(layout.identity) / layout.outputs  # δ = I, and so also ∇ Tr δ

    def minimise(self, violation: float, goal: float | None) -> tuple[Tensor, float]:
        """δ and y. With a `goal`, it ends as soon as the cost is well below that, or cannot get there."""
        order = self.layout.order
        x = self.identity * _START_MARGIN * violation
        barrier = float(self.identity @ x) / order
        if self.relief is not None:
            x = torch.nn.functional.pad(x, (0, 1))
        feasible = x
        for _ in range(_MOST_NEWTON_STEPS):
            inverse = self._inverse_at(x)
            if inverse is None:
                x = (x + feasible) / 2
                continue
            feasible = x
            cost_slope, repulsion, hessian = self._derivatives(x, inverse, barrier)
            slopes = torch.stack([cost_slope, repulsion], 1)
            uphill, inward = torch.linalg.solve_ex(hessian, slopes).result.T
            cost = float(cost_slope @ x)  # exact in δ, and slightly too high in y
            is_spoilt = not float(cost_slope @ uphill) > 0  # by rounding, since H is positive
            if is_spoilt or (goal is not None and cost < goal / 2):
                break
            step, decrement = _newton_step(cost_slope, repulsion, uphill, inward, barrier)
            if decrement < 1:
                lowest_cost = cost - barrier * order
                if lowest_cost > _NEAR_ENOUGH * cost or (goal is not None and lowest_cost > goal):
                    break
                barrier /= _BARRIER_CUT
                step, decrement = _newton_step(cost_slope, repulsion, uphill, inward, barrier)
            x = x + step * min(1.0, _BOLDNESS / (1 + decrement))
        return self._shift(feasible), 0.0 if self.relief is None else float(feasible[-1])

    def _shift(self, x: Tensor) -> Tensor:
        """δ."""
        return self.layout.multiplier_from(x[: len(self.identity)])

    def _inverse_at(self, x: Tensor) -> Tensor | None:
        """Z⁻¹, or None if Z is not positive or y has come too near N."""
        matrix = self.slack + self.layout.lift(self._shift(x))
        if self.relief is not None:
            if x[-1] > self.events / 2:
                return None
            matrix = matrix + x[-1] * self.relief
        root, failed = torch.linalg.cholesky_ex(matrix)
        return None if failed.any() else torch.cholesky_inverse(root) * self.layout.mask

    def _derivatives(self, x: Tensor, inverse: Tensor, barrier: float) -> tuple[Tensor, Tensor, Tensor]:
        """∇cost, ∇ ln det Z and H."""
        layout, relief = self.layout, self.relief
        repulsion = layout.traced_coordinates(inverse)
        hessian = layout.multiplier_curvature(inverse)
        if relief is None:
            return self.identity, repulsion, hessian
        # y adds one entry to each gradient, and a border to H.
        y_slope = 1 / (1 - x[-1] / self.events)
        sandwich = inverse @ relief @ inverse
        border = layout.traced_coordinates(sandwich)
        corner = inner(relief, sandwich) + y_slope**2 / (self.events * barrier)
        upper_rows = torch.cat([hessian, border[:, None]], 1)
        last_row = torch.cat([border, corner[None]])
        return (
            torch.cat([self.identity, y_slope[None]]),
            torch.cat([repulsion, inner(relief, inverse)[None]]),
            torch.cat([upper_rows, last_row[None]]),
        )


def _newton_step(
    cost_slope: Tensor, repulsion: Tensor, uphill: Tensor, inward: Tensor, barrier: float
) -> tuple[Tensor, float]:
    """−H⁻¹g and the decrement at this μ. `uphill` is H⁻¹ ∇cost, and `inward` is H⁻¹ ∇ ln det Z."""
    gradient = cost_slope / barrier - repulsion
    step = inward - uphill / barrier
    return step, math.sqrt(max(-float(gradient @ step), 0))
