"""The few directions in which the data's curvature matters.

Let H be the curvature of one probe's likelihood in its output state, and K how freely the barrier lets that state
move. The data outweigh the barrier only along the eigenvectors of HK with eigenvalues near 1 or above, and those
are few. They change slowly, so one round of subspace iteration at each step keeps track of them:

    V = an orthonormal basis of K F,   F ← H V (VᵀHV)^{−1/2}.

Then FFᵀ is H on that subspace, and below H elsewhere (Nyström). Neither H nor K need be formed.

An uncertain calibration lets the state move too, along its derivatives D by θ, and so adds DDᵀ to K.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from csqpt_torch._core.cost import NEWTON_OVERHEAD, PART_OVERHEAD
from csqpt_torch._core.evaluation import Linearisation
from csqpt_torch._core.newton.problem import NewtonProblem
from csqpt_torch._physics.hermitian import eigh, from_coordinates, map_coordinates, to_coordinates

THRESHOLD = 0.35  # eigenvalues of HK below this are dropped
_FIRST_RANK = 8  # directions that the search starts with; it doubles them until some are too weak to keep
_FEWEST_SPARES, _SPARE = 2, 0.15  # further directions are followed: so many, and this share of those that are kept
_MOST_KERNEL_VALUES = 2**24  # K is written out as a matrix only if that takes fewer numbers
# A detector may be blind to some directions. So the diagonal of VᵀHV gains this share of its largest entry, and this.
_RELATIVE_FLOOR, _FLOOR = 1e-13, 1e-100
_PASSES = 3  # over the data: what a Newton step costs beside its system


class LowRankCurvature(NamedTuple):
    """Directions F with shape (..., probes, rank, coordinates), strongest first, and eigenvalues of HK.

    The directions that have no strength listed are spares, which are followed but not used.
    """

    directions: Tensor
    strengths: Tensor


def low_rank_curvature(
    problem: NewtonProblem, frame: Tensor, here: Linearisation, before: LowRankCurvature | None
) -> LowRankCurvature:
    """The curvature that matters at this frame. `before` is that of the last step, if there was one."""
    likelihood, outputs, nuisance = problem.likelihood, here.outputs, here.nuisance
    bend = likelihood.curvature(outputs, coarse=True)  # H
    of_process = _compliance(problem, frame)

    def yielding(directions: Tensor) -> Tensor:
        """K, with the calibration's DDᵀ."""
        moved = likelihood.seen(of_process(likelihood.seen_adjoint(directions)))
        return moved if nuisance is None else moved + directions @ nuisance.seen.mT @ nuisance.seen

    if before is not None:
        directions = before.directions[..., : problem.most_rank, :]  # a resumed run may have less memory
    else:
        fresh = problem.fresh_directions[:_FIRST_RANK]
        directions = bend(yielding(fresh.expand(*outputs.shape[:-1], -1, -1)))
    while True:
        basis = torch.linalg.qr(yielding(directions).mT).Q.mT
        directions = _nystrom(basis, bend(basis))
        strengths, turn = eigh(directions @ yielding(directions).mT)
        strengths, directions = strengths.flip(-1), turn.flip(-1).mT @ directions
        rank = strengths.shape[-1]
        needed = int((strengths > THRESHOLD).sum(-1).max())
        if needed < rank or rank == problem.most_rank:
            followed = needed + _FEWEST_SPARES + math.ceil(_SPARE * needed)
            return LowRankCurvature(_resized(problem, directions, followed), strengths[..., :needed])
        directions = _resized(problem, directions, 2 * rank)


def step_cost(problem: NewtonProblem, curvature: LowRankCurvature | None = None, batch: int = 1) -> float:
    """Of a Newton step on a batch, with its overheads. With no `curvature`, that is taken to have its usual rank."""
    operations = problem.operations
    if curvature is not None:
        rank: float = curvature.strengths.shape[-1]
        if problem.stores_rows:  # each probe then has only as many rows as it needs
            rank = int((curvature.strengths > THRESHOLD).sum((-2, -1)).max()) / problem.probes
        operations = problem.step_operations(rank, curvature.directions.shape[-2])
    likelihood = problem.likelihood
    overhead = NEWTON_OVERHEAD + _PASSES * PART_OVERHEAD * len(likelihood.parts)
    return batch * (operations + _PASSES * likelihood.operations) + overhead


def _resized(problem: NewtonProblem, directions: Tensor, rank: int) -> Tensor:
    """Without the weakest directions, or with new ones at random."""
    fresh = problem.fresh_directions[directions.shape[-2] : rank]
    return torch.cat([directions[..., :rank, :], fresh.expand(*directions.shape[:-2], -1, -1)], -2)


def _nystrom(basis: Tensor, bent: Tensor) -> Tensor:
    """(VᵀHV)^{−1/2} VᵀH, from the rows of V and of HV."""
    inner = basis @ bent.mT
    diagonal = inner.diagonal(dim1=-2, dim2=-1)
    diagonal += _RELATIVE_FLOOR * diagonal.amax(-1, keepdim=True) + _FLOOR
    root, failed = torch.linalg.cholesky_ex(inner)
    return torch.where(failed[..., None, None] > 0, 0.0, torch.linalg.solve_triangular(root, bent, upper=False))


def _compliance(problem: NewtonProblem, frame: Tensor) -> Callable[[Tensor], Tensor]:
    """K: X ↦ Σ Ω X Ω†, with Ω = T T′†, summed over the blocks and over the pairs T, T′ of a probe's kets."""
    layout, likelihood, dim = problem.layout, problem.likelihood, problem.layout.dim_out
    products = layout.blocks * problem.kets.shape[-2] ** 2
    kernel_values = max(problem.probes * dim**2 * max(dim**2, products), problem.read_values)
    if products > 1 and kernel_values <= layout.affordable(_MOST_KERNEL_VALUES):
        read = problem.read(frame)[..., :dim, :]
        overlaps = (read.unsqueeze(-3) @ read.unsqueeze(-4).mH).flatten(-2).flatten(-4, -2)
        kernel = (overlaps.mT @ overlaps.conj()).view(*overlaps.shape[:-2], dim, dim, dim, dim)
        matrix = map_coordinates(kernel.transpose(-3, -2))
        return lambda directions: directions @ matrix
    # Σ TT† in place of Ω. With one term, this is K. With more it is larger, and keeps some directions needlessly.
    outputs = likelihood.without_failure_state(likelihood.probe_map.forward(frame @ frame.mH))
    total = from_coordinates(outputs, dim).unsqueeze(-3)
    return lambda directions: to_coordinates(total @ from_coordinates(directions, dim) @ total)
