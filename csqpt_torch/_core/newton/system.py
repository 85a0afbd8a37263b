"""The Newton equations at one iterate.

In the frame, the barrier's curvature is the identity. So a gradient f, called a force, moves E by the x that minimises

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

from csqpt_torch._core.arithmetic import NEARLY_ZERO, off_zero, spread
from csqpt_torch._core.evaluation import Linearisation, Nuisance
from csqpt_torch._core.newton.curvature import LowRankCurvature
from csqpt_torch._core.newton.iterate import Iterate, Step
from csqpt_torch._core.newton.problem import NewtonProblem
from csqpt_torch._core.newton.rows import NewtonRows, PairedRows, StoredRows
from csqpt_torch._physics.hermitian import hermitian_part

# Refinement mends what rounding does to the solution of the low-rank system.
_STIFF = 1e10  # with an entry of GGᵀ above this, rounding spoils its Cholesky factor
_MOST_REFINEMENTS = 25
_REFINED = 1e-14  # the squared error of a refined response, as a share of its own square
# Correction makes up for the curvature that the low-rank system leaves out.
_MOST_CORRECTIONS = 200
_USUAL_CORRECTIONS = 4  # enough where no strong direction was dropped
_CORRECTED = 1e-3  # the squared error of a corrected response, as a share of its own square
# A matrix that rounding has left indefinite has its diagonal raised by shares that grow from the first to the last.
_FIRST_SHIFT, _SHIFT_GROWTH, _LAST_SHIFT = 1e-15, 30, 1e-5
_HARMLESS_ROOT = 1e100  # stands on the diagonal of a factor that has failed, so that what is solved with it is 0


class NewtonSystem:
    """The factorised equations. `here` is what the likelihood says at the iterate.

    The curvature in them is low-rank, and comes from coarse bins. A `careful` system corrects each response with the
    whole curvature, at the cost of a few passes over the data. A system that has had to drop strong directions
    for want of memory is always careful.

    Attributes:
        failed: Whether rounding has the upper hand, for each point of the batch.
    """

    def __init__(
        self, problem: NewtonProblem, point: Iterate, here: Linearisation, curvature: LowRankCurvature, *, careful: bool
    ) -> None:
        self.likelihood, self.layout, self.point = problem.likelihood, problem.layout, point
        self.outputs, self.nuisance = here.outputs, here.nuisance
        rank = curvature.strengths.shape[-1]
        if rank == problem.most_rank < problem.full_rank:
            self.corrections = _MOST_CORRECTIONS
        else:
            self.corrections = _USUAL_CORRECTIONS if careful else 0

        seen_directions = curvature.directions[..., :rank, :]
        directions, strengths = self._on_outputs(seen_directions, curvature.strengths)
        self.rows: NewtonRows
        if problem.stores_rows:
            self.rows = StoredRows(problem, point.frame, directions, strengths)
        else:
            self.rows = PairedRows(problem, point.frame, directions)

        matrix = self.rows.gram()  # GGᵀ
        self.coupling: Tensor | None = None  # the columns of G for θ
        if self.nuisance is not None:
            coupling = self._coupling(self.nuisance, seen_directions, directions)
            self.coupling = torch.nn.functional.pad(coupling, (0, 0, 0, problem.constraints))
            matrix += self.coupling @ self.coupling.mT
        data_diagonal = matrix.diagonal(dim1=-2, dim2=-1)[..., : self.rows.count]
        data_diagonal += 1  # J
        self.root, self.failed, shifted = _nearly_cholesky(matrix)
        self.stiff = shifted or bool((data_diagonal > _STIFF).any())

    def _on_outputs(self, seen_directions: Tensor, strengths: Tensor) -> tuple[Tensor, Tensor]:
        """The directions as operators on each probe's output. Failures put one more in front, which is always kept."""
        likelihood = self.likelihood
        directions = likelihood.with_failure_state(likelihood.seen_adjoint(seen_directions))
        if self.layout.heralded:
            directions = torch.nn.functional.pad(directions, (0, 0, 1, 0))
            directions[..., 0, -1] = likelihood.failure_curvature(self.outputs).sqrt()
            strengths = torch.nn.functional.pad(strengths, (1, 0), value=torch.inf)
        return directions, strengths

    def _coupling(self, nuisance: Nuisance, seen_directions: Tensor, directions: Tensor) -> Tensor:
        """How far each θ moves the data along the direction of each of the data's rows."""
        coupling = seen_directions @ nuisance.seen.mT
        if self.layout.heralded:
            by_failure = directions[..., :1, -1:] * nuisance.failure.unsqueeze(-2)
            coupling = torch.cat([by_failure, coupling], -2)
        return self.rows.arranged(coupling)

    def predictor(self, force: Tensor) -> Step:
        """The step towards μ = 0. `force` is R − λ ⊗ I, in the frame."""
        response = self.response(force, with_calibration=True)
        return response._replace(slack=response.slack - self.point.diagonal(self.layout))

    def corrector(self, force: Tensor, barrier: Tensor, predictor: Step) -> Step:
        """The step towards the central point at `barrier`, with Mehrotra's estimate of the second-order term.

        It aims at EZ = μI. In the frame, that is a further force μD⁻¹ − 2 sym(ΔE ΔZ)ᵢⱼ / (Dᵢ + Dⱼ).
        """
        spectrum = self.point.spectrum
        product = predictor.operator @ predictor.slack
        second_order = (product + product.mH) / (spectrum.unsqueeze(-1) + spectrum.unsqueeze(-2))
        target = self.layout.identity * (spread(barrier, spectrum) / spectrum).unsqueeze(-1) - second_order
        response = self.response(force + target, with_calibration=True)
        return response._replace(slack=response.slack + target - self.point.diagonal(self.layout))

    def response(self, force: Tensor, *, with_calibration: bool = False) -> Step:
        """How the iterate answers an extra term in R, given in the frame, and if asked, the force on θ."""
        on_theta = None
        if self.nuisance is not None:
            on_theta = self.nuisance.force if with_calibration else torch.zeros_like(self.nuisance.force)
        vector = _joined(hermitian_part(force), on_theta)
        change, amounts = self._low_rank_response(vector)
        if self.corrections:
            change, amounts = self._corrected(vector, change, amounts)
        operator, theta = self._parted(change)
        on_data, on_constraints = amounts.tensor_split([self.rows.count], -1)
        multiplier = self.layout.multiplier_from(on_constraints)
        return Step(operator, slack=-operator, multiplier=multiplier, theta=theta, bend=torch.cat([on_data, theta], -1))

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

    def _low_rank_response(self, force: Tensor) -> tuple[Tensor, Tensor]:
        """x and y."""
        amounts = self._solve(self._measure(force))
        change = force - self._combine(amounts)
        return self._refined(change, amounts) if self.stiff else (change, amounts)

    def _corrected(self, force: Tensor, update: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
        """Conjugate gradients on the whole curvature, with the low-rank system as their preconditioner.

        `update` and `amounts` are the low-rank response to the force. The change of λ takes up at once whatever part of
        a residual it can, so that rounding cannot lead the search off the constraint.
        """
        layout, count = self.layout, self.rows.count
        change = direction = torch.zeros_like(update)
        bend = direction_bend = torch.zeros_like(amounts[..., :count])  # G_data times those two
        multiplier = torch.zeros_like(amounts[..., count:])
        residual = force
        size = layout.tensor(0.0)  # ⟨f, x⟩ so far
        error_before = layout.tensor(torch.inf)
        for done in range(self.corrections + 1):
            multiplier = multiplier + amounts[..., count:]
            residual = self._less_multiplier(residual, amounts[..., count:])
            error = off_zero(torch.linalg.vecdot(residual, update))
            is_close = error <= _CORRECTED * size + NEARLY_ZERO
            if done == self.corrections or (is_close | self.failed).all():
                break
            memory = (error / error_before).unsqueeze(-1)
            direction = update + memory * direction
            direction_bend = amounts[..., :count] + memory * direction_bend
            pushed = direction + self._bent(direction)  # the barrier's curvature and the data's
            length = error / off_zero(torch.linalg.vecdot(direction, pushed))
            change = change + spread(length, change) * direction
            bend = bend + spread(length, bend) * direction_bend
            residual = residual - spread(length, change) * pushed
            size = size + length * error
            error_before = error
            update, amounts = self._low_rank_response(residual)
        return change, torch.cat([bend, multiplier], -1)

    def _less_multiplier(self, force: Tensor, coordinates: Tensor) -> Tensor:
        """What is left of a force once λ has changed by these coordinates."""
        taken_up = self.point.into_frame(self.layout.lift(self.layout.multiplier_from(coordinates)))
        on_operator, on_theta = self._parted(force)
        return _joined(hermitian_part(on_operator - taken_up), on_theta)

    def _bent(self, change: Tensor) -> Tensor:
        """How the force falls for a change x, by the whole curvature of the data."""
        likelihood, nuisance = self.likelihood, self.nuisance
        operator, theta = self._parted(change)
        moved = likelihood.probe_map.forward(self.point.out_of_frame(operator))
        seen = likelihood.seen(likelihood.without_failure_state(moved).unsqueeze(-2))
        failure = moved[..., -1]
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
        on_operator = self.point.into_frame(likelihood.probe_map.adjoint(weights))
        return _joined(hermitian_part(on_operator), on_theta)

    @functools.cached_property
    def _whole_curvature(self) -> Callable[[Tensor], Tensor]:
        return self.likelihood.curvature(self.outputs, coarse=False)

    def _solve(self, vector: Tensor) -> Tensor:
        """(J + GGᵀ)⁻¹ times a vector."""
        half = torch.linalg.solve_triangular(self.root, vector.unsqueeze(-1), upper=False)
        return torch.linalg.solve_triangular(self.root.mT, half, upper=True).squeeze(-1)

    def _refined(self, change: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
        """Conjugate gradients, with the spoilt Cholesky factor as their preconditioner."""
        count = self.rows.count
        direction = torch.zeros_like(amounts)
        error_before = self.layout.tensor(torch.inf)
        for _ in range(_MOST_REFINEMENTS):
            residual = self._measure(change)  # Gx − Jy, which is 0 at the solution
            residual[..., :count] -= amounts[..., :count]
            update = self._solve(residual)
            error = off_zero(torch.linalg.vecdot(residual, update))
            is_close = error <= _REFINED * change.square().sum(-1)
            if (is_close | self.failed).all():
                break
            direction = update + (error / error_before).unsqueeze(-1) * direction
            error_before = error
            pull = self._combine(direction)
            stiffness = pull.square().sum(-1) + direction[..., :count].square().sum(-1)  # dᵀ(GGᵀ + J)d
            length = (torch.linalg.vecdot(residual, direction) / off_zero(stiffness)).unsqueeze(-1)
            amounts = amounts + length * direction
            change = change - length * pull
        return change, amounts


def _joined(operator: Tensor, theta: Tensor | None) -> Tensor:
    """One real vector. The dot product of two is Tr[AB] + θ·θ′."""
    entries = torch.view_as_real(operator).flatten(-4)
    return entries if theta is None or not theta.shape[-1] else torch.cat([entries, theta], -1)


def _nearly_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor, bool]:
    """A Cholesky factor, for which the diagonal is raised in place by as little as it takes.

    Also returns where that did not help, and whether it was needed.
    """
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    root, failed = torch.linalg.cholesky_ex(matrix)
    shifted = bool(failed.any())
    shift = _FIRST_SHIFT
    while failed.any() and shift < _LAST_SHIFT:
        diagonal *= 1 + shift * (failed > 0).unsqueeze(-1).double()
        root, failed = torch.linalg.cholesky_ex(matrix)
        shift *= _SHIFT_GROWTH
    if shifted:
        harmless = torch.diag_embed(torch.full_like(diagonal, _HARMLESS_ROOT))
        root = torch.where(failed[..., None, None] > 0, harmless, root)
    return root, failed > 0, shifted
