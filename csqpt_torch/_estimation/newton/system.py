"""The Newton equations at one iterate.

In the frame, the barrier's curvature is the identity. So a force f moves E by the x that minimises

    ½‖x‖² + ½‖G_data x‖² − ⟨f, x⟩   subject to   G_λ x = the drift of Tr_out E.

Its solution is x = f − Gᵀy, with (J + GGᵀ) y = Gf − drift, and J the identity on the data's rows. The last
entries of y are the change of λ.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from csqpt_torch._estimation.newton.curvature import ThinCurvature
from csqpt_torch._estimation.newton.iterate import Iterate, Step, spread
from csqpt_torch._estimation.newton.problem import NewtonProblem
from csqpt_torch._estimation.newton.rows import PairedRows, Rows, StoredRows
from csqpt_torch._physics.hermitian import hermitian_part, inner

_MOST_REFINEMENTS = 25
_STIFF = 1e10  # with an entry of GGᵀ above this, rounding spoils its Cholesky factor
_MOST_CORRECTIONS = 200
_USUAL_CORRECTIONS = 4  # enough where no strong direction was dropped
_CORRECTED = 1e-3  # the squared error of a corrected response, as a share of its own square


class NewtonSystem:
    """The factorised equations. `outputs` are the probes' output states at the iterate.

    The curvature in them is thin, and comes from coarse bins. A `careful` system corrects each response with the
    whole curvature, at the cost of a few passes over the data. A system that has had to drop strong directions
    for want of memory is always careful.

    Attributes:
        failed: Whether rounding has the upper hand, for each point of the batch.
    """

    def __init__(
        self, problem: NewtonProblem, point: Iterate, outputs: Tensor, curvature: ThinCurvature, *, careful: bool
    ) -> None:
        self.likelihood, self.layout, self.point, self.outputs = problem.likelihood, problem.layout, point, outputs
        directions, strengths = curvature
        self.corrections = _USUAL_CORRECTIONS if careful else 0
        if problem.most_rank == strengths.shape[-1] < self.layout.dim_out**2:
            self.corrections = _MOST_CORRECTIONS
        kept = self.likelihood.with_failure_state(directions[..., : strengths.shape[-1], :])
        if self.layout.heralded:  # the failures bring one more direction, which is always kept
            kept = torch.nn.functional.pad(kept, (0, 0, 1, 0))
            kept[..., 0, -1] = self.likelihood.failure_curvature(outputs).sqrt()
            strengths = torch.nn.functional.pad(strengths, (1, 0), value=torch.inf)
        self.rows: Rows
        if problem.stores_rows:
            self.rows = StoredRows(problem, point.frame, kept, strengths)
        else:
            self.rows = PairedRows(problem, point.frame, kept)
        matrix = self.rows.gram()
        data_diagonal = matrix.diagonal(dim1=-2, dim2=-1)[..., : self.rows.count]
        data_diagonal += 1
        self.root, self.failed, shifted = _nearly_cholesky(matrix)
        self.stiff = shifted or bool((data_diagonal > _STIFF).any())

    def predictor(self, force: Tensor) -> Step:
        """The step towards μ = 0. `force` is R − λ ⊗ I, in the frame."""
        response = self.response(force)
        return response._replace(slack=response.slack - self.point.diagonal(self.layout))

    def corrector(self, force: Tensor, barrier: Tensor, predictor: Step) -> Step:
        """The step towards the central point at `barrier`, with Mehrotra's estimate of the second-order term."""
        spectrum = self.point.spectrum
        product = predictor.operator @ predictor.slack
        second_order = (product + product.mH) / (spectrum.unsqueeze(-1) + spectrum.unsqueeze(-2))
        target = self.layout.identity * (spread(barrier, spectrum) / spectrum).unsqueeze(-1) - second_order
        response = self.response(force + target)
        return response._replace(slack=response.slack + target - self.point.diagonal(self.layout))

    def response(self, force: Tensor) -> Step:
        """How the iterate answers an extra term in R, given in the frame."""
        force = hermitian_part(force)
        change, amounts = self._thin_response(force)
        if self.corrections:
            change, amounts = self._corrected(force, change, amounts)
        count = self.rows.count
        return Step(change, -change, self.layout.multiplier_from(amounts[..., count:]), amounts[..., :count])

    def _thin_response(self, force: Tensor) -> tuple[Tensor, Tensor]:
        """x and y."""
        amounts = self._solve(self.rows.measure(force))
        change = force - self.rows.combine(amounts)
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
            residual = residual - self.point.into_frame(layout.lift(layout.multiplier_from(amounts[..., count:])))
            error = inner(residual, update).clamp_min(1e-300)
            if done == self.corrections or ((error <= _CORRECTED * size + 1e-300) | self.failed).all():
                break
            direction = update + spread(error / previous, update) * direction
            direction_bend = amounts[..., :count] + spread(error / previous, bend) * direction_bend
            pushed = direction + self._bent(direction)
            length = error / inner(direction, pushed).clamp_min(1e-300)
            change = change + spread(length, change) * direction
            bend = bend + spread(length, bend) * direction_bend
            residual = hermitian_part(residual - spread(length, change) * pushed)
            size, previous = size + length * error, error
            update, amounts = self._thin_response(residual)
        return change, torch.cat([bend, multiplier], -1)

    def _bent(self, change: Tensor) -> Tensor:
        """How R falls for a change of E, both in the frame."""
        likelihood = self.likelihood
        moved = likelihood.probe_map.forward(self.point.out_of_frame(change))
        weights = self._whole_curvature(likelihood.without_failure_state(moved).unsqueeze(-2)).squeeze(-2)
        weights = likelihood.with_failure_state(weights)
        if self.layout.heralded:
            weights[..., -1] = likelihood.failure_curvature(self.outputs) * moved[..., -1]
        return self.point.into_frame(likelihood.probe_map.adjoint(weights))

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
            residual = self.rows.measure(change)
            residual[..., :count] -= amounts[..., :count]
            update = self._solve(residual)
            error = torch.linalg.vecdot(residual, update).clamp_min(1e-300)
            if ((error <= 1e-14 * inner(change, change)) | self.failed).all():
                break
            direction, previous = update + (error / previous).unsqueeze(-1) * direction, error
            pull = self.rows.combine(direction)
            stiffness = inner(pull, pull) + direction[..., :count].square().sum(-1)
            length = torch.linalg.vecdot(residual, direction) / stiffness.clamp_min(1e-300)
            amounts, change = amounts + length.unsqueeze(-1) * direction, change - length[..., None, None, None] * pull
        return change, amounts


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
