"""The Newton equations at one iterate.

In the frame, the barrier's curvature is the identity. So a force f moves E by the x that minimises

    ½‖x‖² + ½‖G_data x‖² − ⟨f, x⟩   subject to   G_λ x = the drift of Tr_out E.

Its solution is x = f − Gᵀy, with (J + GGᵀ) y = Gf − drift, and J the identity on the data's rows. The last
entries of y are the change of λ.

The calibration θ is measured in standard deviations, so its own curvature is the identity too. It is simply more
entries of x, with more columns of G_data. Here x is one real vector: the operator's entries, and then θ's.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from csqpt_torch._estimation.likelihood import Linearisation
from csqpt_torch._estimation.newton.curvature import ThinCurvature
from csqpt_torch._estimation.newton.iterate import Iterate, Step, spread
from csqpt_torch._estimation.newton.problem import NewtonProblem
from csqpt_torch._estimation.newton.rows import PairedRows, Rows, StoredRows
from csqpt_torch._physics.hermitian import hermitian_part

_MOST_REFINEMENTS = 25
_STIFF = 1e10  # with an entry of GGᵀ above this, rounding spoils its Cholesky factor
_MOST_CORRECTIONS = 200
_USUAL_CORRECTIONS = 4  # enough where no strong direction was dropped
_CORRECTED = 1e-3  # the squared error of a corrected response, as a share of its own square


class NewtonSystem:
    """The factorised equations. `here` is what the likelihood says at the iterate.

    The curvature in them is thin, and comes from coarse bins. A `careful` system corrects each response with the
    whole curvature, at the cost of a few passes over the data. A system that has had to drop strong directions
    for want of memory is always careful.

    Attributes:
        failed: Whether rounding has the upper hand, for each point of the batch.
    """

    def __init__(
        self, problem: NewtonProblem, point: Iterate, here: Linearisation, curvature: ThinCurvature, *, careful: bool
    ) -> None:
        likelihood = problem.likelihood
        self.likelihood, self.layout, self.point = likelihood, problem.layout, point
        self.outputs, self.nuisance = here.outputs, here.nuisance
        directions, strengths = curvature.directions[..., : curvature.strengths.shape[-1], :], curvature.strengths
        self.corrections = _USUAL_CORRECTIONS if careful else 0
        if problem.most_rank == strengths.shape[-1] < problem.full_rank:
            self.corrections = _MOST_CORRECTIONS
        kept = likelihood.with_failure_state(likelihood.seen_adjoint(directions))
        if self.layout.heralded:  # the failures bring one more direction, which is always kept
            kept = torch.nn.functional.pad(kept, (0, 0, 1, 0))
            kept[..., 0, -1] = likelihood.failure_curvature(self.outputs).sqrt()
            strengths = torch.nn.functional.pad(strengths, (1, 0), value=torch.inf)
        self.rows: Rows
        if problem.stores_rows:
            self.rows = StoredRows(problem, point.frame, kept, strengths)
        else:
            self.rows = PairedRows(problem, point.frame, kept)
        matrix = self.rows.gram()
        self.coupling: Tensor | None = None  # the columns of G for θ
        if self.nuisance is not None:
            coupling = directions @ self.nuisance.seen.mT
            if self.layout.heralded:
                coupling = torch.cat([kept[..., :1, -1:] * self.nuisance.failure.unsqueeze(-2), coupling], -2)
            constraints = matrix.shape[-1] - self.rows.count
            self.coupling = torch.nn.functional.pad(self.rows.arranged(coupling), (0, 0, 0, constraints))
            matrix += self.coupling @ self.coupling.mT
        data_diagonal = matrix.diagonal(dim1=-2, dim2=-1)[..., : self.rows.count]
        data_diagonal += 1
        self.root, self.failed, shifted = _nearly_cholesky(matrix)
        self.stiff = shifted or bool((data_diagonal > _STIFF).any())

    def predictor(self, force: Tensor) -> Step:
        """The step towards μ = 0. `force` is R − λ ⊗ I, in the frame."""
        response = self.response(force, with_calibration=True)
        return response._replace(slack=response.slack - self.point.diagonal(self.layout))

    def corrector(self, force: Tensor, barrier: Tensor, predictor: Step) -> Step:
        """The step towards the central point at `barrier`, with Mehrotra's estimate of the second-order term."""
        spectrum = self.point.spectrum
        product = predictor.operator @ predictor.slack
        second_order = (product + product.mH) / (spectrum.unsqueeze(-1) + spectrum.unsqueeze(-2))
        target = self.layout.identity * (spread(barrier, spectrum) / spectrum).unsqueeze(-1) - second_order
        response = self.response(force + target, with_calibration=True)
        return response._replace(slack=response.slack + target - self.point.diagonal(self.layout))

    def response(self, force: Tensor, *, with_calibration: bool = False) -> Step:
        """How the iterate answers an extra term in R, given in the frame, and if asked, the force on θ."""
        on_theta = None if self.nuisance is None else self.nuisance.force * with_calibration
        vector = _joined(hermitian_part(force), on_theta)
        change, amounts = self._thin_response(vector)
        if self.corrections:
            change, amounts = self._corrected(vector, change, amounts)
        (operator, theta), count = self._parted(change), self.rows.count
        multiplier, bend = self.layout.multiplier_from(amounts[..., count:]), amounts[..., :count]
        return Step(operator, -operator, multiplier, theta, torch.cat([bend, theta], -1))

    def _parted(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """The reverse of `_joined`."""
        shape = self.layout.mask.shape
        entries, theta = vector.tensor_split([2 * shape.numel()], -1)
        return torch.view_as_complex(entries.reshape(-1, 2)).view(*vector.shape[:-1], *shape), theta

    def _measure(self, vector: Tensor) -> Tensor:
        """G times x."""
        operator, theta = self._parted(vector)
        values = self.rows.measure(operator)
        return values if self.coupling is None else values + (self.coupling @ theta.unsqueeze(-1)).squeeze(-1)

    def _combine(self, amounts: Tensor) -> Tensor:
        """Gᵀ times y."""
        theta = None if self.coupling is None else (amounts.unsqueeze(-2) @ self.coupling).squeeze(-2)
        return _joined(self.rows.combine(amounts), theta)

    def _thin_response(self, force: Tensor) -> tuple[Tensor, Tensor]:
        """x and y."""
        amounts = self._solve(self._measure(force))
        change = force - self._combine(amounts)
        return self._refined(change, amounts) if self.stiff else (change, amounts)

    def _corrected(self, force: Tensor, update: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
        """Conjugate gradients on the whole curvature, with the thin system as their preconditioner.

        `update` and `amounts` are the thin response to the force. The change of λ takes up at once whatever part of
        a residual it can, so that rounding cannot lead the search off the constraint.
        """
        layout, count = self.layout, self.rows.count
        change = direction = torch.zeros_like(update)
        bend = direction_bend = torch.zeros_like(amounts[..., :count])
        multiplier = torch.zeros_like(amounts[..., count:])
        residual, size, previous = force, layout.tensor(0.0), layout.tensor(torch.inf)
        for done in range(self.corrections + 1):
            multiplier = multiplier + amounts[..., count:]
            taken_up = self.point.into_frame(layout.lift(layout.multiplier_from(amounts[..., count:])))
            on_operator, on_theta = self._parted(residual)
            residual = _joined(hermitian_part(on_operator - taken_up), on_theta)
            error = torch.linalg.vecdot(residual, update).clamp_min(1e-300)
            if done == self.corrections or ((error <= _CORRECTED * size + 1e-300) | self.failed).all():
                break
            direction = update + spread(error / previous, update) * direction
            direction_bend = amounts[..., :count] + spread(error / previous, bend) * direction_bend
            pushed = direction + self._bent(direction)
            length = error / torch.linalg.vecdot(direction, pushed).clamp_min(1e-300)
            change = change + spread(length, change) * direction
            bend = bend + spread(length, bend) * direction_bend
            residual = residual - spread(length, change) * pushed
            size, previous = size + length * error, error
            update, amounts = self._thin_response(residual)
        return change, torch.cat([bend, multiplier], -1)

    def _bent(self, change: Tensor) -> Tensor:
        """How the force falls for a change x, by the whole curvature of the data."""
        likelihood, nuisance, (operator, theta) = self.likelihood, self.nuisance, self._parted(change)
        moved = likelihood.probe_map.forward(self.point.out_of_frame(operator))
        seen, failure = likelihood.seen(likelihood.without_failure_state(moved).unsqueeze(-2)), moved[..., -1]
        if nuisance is not None:
            seen = seen + theta[..., None, None, :] @ nuisance.seen
            failure = failure + (nuisance.failure @ theta.unsqueeze(-1)).squeeze(-1)
        bent = self._whole_curvature(seen)
        weights = likelihood.with_failure_state(likelihood.seen_adjoint(bent).squeeze(-2))
        if self.layout.heralded:
            weights[..., -1] = likelihood.failure_curvature(self.outputs) * failure
        on_theta = None
        if nuisance is not None:
            on_theta = ((nuisance.seen @ bent.mT).squeeze(-1) + nuisance.failure * weights[..., -1:]).sum(-2)
        return _joined(hermitian_part(self.point.into_frame(likelihood.probe_map.adjoint(weights))), on_theta)

    @functools.cached_property
    def _whole_curvature(self) -> Callable[[Tensor], Tensor]:
        return self.likelihood.curvature(self.outputs, coarse=False)

    def _solve(self, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.root, vector.unsqueeze(-1), upper=False)
        return torch.linalg.solve_triangular(self.root.mT, half, upper=True).squeeze(-1)

    def _refined(self, change: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
        """Conjugate gradients, with the spoilt Cholesky factor as their preconditioner."""
        count = self.rows.count
        direction, previous = torch.zeros_like(amounts), self.layout.tensor(torch.inf)
        for _ in range(_MOST_REFINEMENTS):
            residual = self._measure(change)
            residual[..., :count] -= amounts[..., :count]
            update = self._solve(residual)
            error = torch.linalg.vecdot(residual, update).clamp_min(1e-300)
            if ((error <= 1e-14 * change.square().sum(-1)) | self.failed).all():
                break
            direction, previous = update + (error / previous).unsqueeze(-1) * direction, error
            pull = self._combine(direction)
            stiffness = pull.square().sum(-1) + direction[..., :count].square().sum(-1)
            length = torch.linalg.vecdot(residual, direction) / stiffness.clamp_min(1e-300)
            amounts, change = amounts + length.unsqueeze(-1) * direction, change - length.unsqueeze(-1) * pull
        return change, amounts


def _joined(operator: Tensor, theta: Tensor | None) -> Tensor:
    """One real vector. The dot product of two is Tr[AB] + θ·θ′."""
    entries = torch.view_as_real(operator).flatten(-4)
    return entries if theta is None or not theta.shape[-1] else torch.cat([entries, theta], -1)


def _nearly_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor, bool]:
    """A Cholesky factor, for which the diagonal is raised in place by as little as it takes.

    Also returns where that did not help, and whether it was needed.
    """
    diagonal, shift = matrix.diagonal(dim1=-2, dim2=-1), 1e-15
    root, failed = torch.linalg.cholesky_ex(matrix)
    shifted = bool(failed.any())
    while failed.any() and shift < 1e-5:
        diagonal *= 1 + shift * (failed > 0).unsqueeze(-1).double()
        root, failed = torch.linalg.cholesky_ex(matrix)
        shift *= 30
    if shifted:
        root = torch.where(failed[..., None, None] > 0, torch.diag_embed(torch.full_like(diagonal, 1e100)), root)
    return root, failed > 0, shifted
