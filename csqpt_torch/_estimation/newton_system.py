"""The linear algebra of one primal-dual interior-point step, with Nesterov–Todd scaling.

The conditions are λ ⊗ I − R(E) = Z, Tr_out E = I and EZ = μI, with E and Z positive. The likelihood sees E only
through the probes' outputs, so the Newton equations reduce to a system with one row for each coordinate of an
output state or of λ: about probes · dim² rows, not dim⁴.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._errors import InputError
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._limits import require_memory
from csqpt_torch._physics.fock import square_root_factor
from csqpt_torch._physics.hermitian import hermitian_part, inner, map_coordinates

MOST_ROWS = 8000
_MOST_REFINEMENTS = 25


class Iterate(NamedTuple):
    """E, Z and λ; or a step in them."""

    operator: Tensor
    slack: Tensor
    multiplier: Tensor

    def moved(self, step: "Iterate", length: float) -> "Iterate":
        """This plus `length` times the step."""
        return Iterate(*(torch.add(own, change, alpha=length) for own, change in zip(self, step, strict=True)))


class NewtonProblem:
    """What the steps on one likelihood share. It refuses a size that it cannot hold."""

    def __init__(self, likelihood: Likelihood, what: str, remedy: str) -> None:
        self.likelihood, self.layout = likelihood, likelihood.layout
        layout, states = self.layout, likelihood.probe_map.states
        self.order = int(layout.valid.sum())
        factors = [square_root_factor(state, 1e-13).T for state in states]
        rank = max(map(len, factors))
        rows = len(states) * layout.outputs**2 + len(layout.multiplier_coordinates)
        if rows > MOST_ROWS:
            raise InputError(f"{what} would solve {rows:,} equations a step, and the limit is {MOST_ROWS:,}. {remedy}")
        overlaps = layout.blocks * (len(states) * rank * layout.outputs) ** 2
        crossed = len(states) * layout.outputs**2 * layout.dim_in * max(layout.dim_in, rank)
        require_memory(72 * rows**2 + 48 * (overlaps + crossed), what, remedy, layout.device)
        kets = np.stack([np.pad(factor, ((0, rank - len(factor)), (0, 0))) for factor in factors])
        self.kets = layout.tensor(kets, torch.complex128)  # (probes, rank, dim_in)
        lands = (layout.outputs_of_slots[..., None] == np.arange(layout.outputs)) & layout.valid[..., None]
        readers = np.einsum("prbs,bsj->bprjs", kets[:, :, layout.inputs_of_slots], lands)
        self.readers = layout.tensor(readers.reshape(layout.blocks, -1, layout.size), torch.complex128)

    def barrier(self, point: Iterate) -> float:
        """μ, the mean eigenvalue of EZ."""
        return float(inner(point.operator, point.slack)) / self.order

    def couplings(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """X ↦ W X W between the outputs of each pair of probes, and from λ to each probe's output."""
        layout = self.layout
        (probes, rank, _), outputs = self.kets.shape, layout.outputs
        overlap = (self.readers @ weight @ self.readers.mH).view(-1, probes, rank, outputs, probes, rank, outputs)
        overlap = overlap.permute(1, 4, 3, 6, 0, 2, 5).reshape(probes, probes, outputs**2, -1)
        between = map_coordinates((overlap @ overlap.mH).view(probes, probes, *(outputs,) * 4).transpose(3, 4))
        dense = layout.to_dense(weight, with_failure=True).view(layout.dim_in, outputs * layout.dim_in, outputs)
        half = torch.einsum("prm,mxk->pxrk", self.kets, dense).flatten(2)
        cross = map_coordinates((half @ half.mH).view(probes, *(outputs, layout.dim_in) * 2).transpose(2, 3))
        return between, cross.index_select(-1, layout.multiplier_coordinates)


class NewtonSystem:
    """The factorised Newton equations at one iterate. Raises `LinAlgError` once rounding has the upper hand."""

    def __init__(self, problem: NewtonProblem, point: Iterate) -> None:
        self.problem, self.point = problem, point
        layout = problem.layout
        root = torch.linalg.cholesky(point.operator + layout.padding)
        slack = point.slack + layout.padding * problem.barrier(point)
        squares, vectors = torch.linalg.eigh(root.mH @ slack @ root)
        if not squares.min() > 0:
            raise torch.linalg.LinAlgError("Z is no longer positive")
        self.spectrum = squares.sqrt()  # of both E and Z, once scaled
        self.scale = root @ vectors * self.spectrum.rsqrt().unsqueeze(-2)
        self.unscale = (self.scale.mH @ slack) / self.spectrum.unsqueeze(-1)
        weight = (self.scale @ self.scale.mH) * layout.mask

        self.fisher = _nearly_cholesky(problem.likelihood.curvature(point.operator))
        between, cross = problem.couplings(weight)
        between = (self.fisher.mT.unsqueeze(1) @ between @ self.fisher).transpose(1, 2).flatten(2).flatten(0, 1)
        between.diagonal().add_(1)
        cross = (self.fisher.mT @ cross).flatten(0, 1)
        lower = torch.cat([cross.T, layout.multiplier_curvature(weight)], 1)
        self.root = _nearly_cholesky(torch.cat([torch.cat([between, cross], 1), lower]), 0.0)

    def step(self, gradient: Tensor, barrier: float, predictor: Iterate | None = None) -> Iterate:
        """The step towards the central point at `barrier`, with Mehrotra's correction if a predictor is given."""
        layout, spectrum = self.problem.layout, self.spectrum
        target = torch.diag_embed(barrier / spectrum).to(gradient.dtype)
        if predictor is not None:
            product = hermitian_part(torch.matmul(*self._scaled(predictor)))
            target = target - 2 * product / (spectrum.unsqueeze(-1) + spectrum.unsqueeze(-2))
        drift = layout.traced_coordinates(layout.identity / layout.outputs - self.point.operator)
        force = gradient - layout.lift(self.point.multiplier) + self.unscale.mH @ target @ self.unscale
        response = self.response(force * layout.mask, drift)
        centring = (self.unscale.mH @ target @ self.unscale) * layout.mask - self.point.slack
        return response._replace(slack=hermitian_part(response.slack + centring))

    def response(self, force: Tensor, drift: Tensor | None = None) -> Iterate:
        """How the iterate answers an extra term in R, while Tr_out E changes by `drift`.

        Near the optimum, rounding spoils the Cholesky factor. So it only preconditions conjugate gradients.
        """
        layout, probe_map = self.problem.layout, self.problem.likelihood.probe_map
        scaled = hermitian_part(self.scale.mH @ force @ self.scale)
        size = self.fisher.shape[0] * self.fisher.shape[1]
        solution = direction = self.root.new_zeros(len(self.root))
        previous = math.inf
        for _ in range(_MOST_REFINEMENTS):
            change = hermitian_part(self.scale @ scaled @ self.scale.mH) * layout.mask
            outputs = (probe_map.forward(change).unsqueeze(1) @ self.fisher).flatten() - solution[:size]
            residual = torch.cat([outputs, layout.traced_coordinates(change) - (0 if drift is None else drift)])
            half = torch.linalg.solve_triangular(self.root, residual[:, None], upper=False)
            error = float(half.square().sum())
            if error <= 1e-14 * float(inner(scaled, scaled)):
                break
            update = torch.linalg.solve_triangular(self.root.T, half, upper=True)[:, 0]
            direction, previous = update + error / previous * direction, error
            pull = hermitian_part(self.scale.mH @ self._pull(direction) @ self.scale)
            length = (residual @ direction) / (inner(pull, pull) + direction[:size].square().sum())
            solution, scaled = solution + length * direction, scaled - length * pull
        return Iterate(
            hermitian_part(self.scale @ scaled @ self.scale.mH) * layout.mask,
            self._pull(solution) - force,
            layout.multiplier_from(solution[size:]),
        )

    def reach(self, step: Iterate) -> float:
        """The longest step that keeps E and Z positive."""
        inverse_root = self.spectrum.rsqrt()
        relative = torch.stack(self._scaled(step)) * (inverse_root.unsqueeze(-1) * inverse_root.unsqueeze(-2))
        return 1 / max(-float(torch.linalg.eigvalsh(relative).min()), 1e-12)

    def bend(self, first: Tensor, second: Tensor) -> float:
        """The likelihood's curvature between two changes of E."""
        outputs = self.problem.likelihood.probe_map.forward(torch.stack([first, second])).unsqueeze(-2) @ self.fisher
        return float((outputs[0] * outputs[1]).sum())

    def _pull(self, solution: Tensor) -> Tensor:
        """The change in λ ⊗ I − R that a solution of the reduced equations stands for."""
        layout, size = self.problem.layout, self.fisher.shape[0] * self.fisher.shape[1]
        outputs = (self.fisher @ solution[:size].view(len(self.fisher), -1, 1)).squeeze(-1)
        return self.problem.likelihood.probe_map.adjoint(outputs) + layout.lift(layout.multiplier_from(solution[size:]))

    def _scaled(self, step: Iterate) -> tuple[Tensor, Tensor]:
        return self.unscale @ step.operator @ self.unscale.mH, self.scale.mH @ step.slack @ self.scale


def _nearly_cholesky(matrix: Tensor, jitter: float = 1e-13) -> Tensor:
    """A Cholesky factor of a semidefinite matrix, whose diagonal is raised in place by as little as it takes."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    size = diagonal + 1e-12 * diagonal.amin(-1, keepdim=True).abs() + 1e-30
    while jitter < 1e-5:
        diagonal.add_(size, alpha=jitter)
        root, failed = torch.linalg.cholesky_ex(matrix)
        if not failed.any():
            return root
        jitter = max(30 * jitter, 1e-15)
    raise torch.linalg.LinAlgError("the Newton equations are singular")
