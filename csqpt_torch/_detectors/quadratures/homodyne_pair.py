"""Joint homodyne detection of two modes. Its four-dimensional outcomes are never binned for the fit."""

import math

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.kernels.bases import DenseBasis
from csqpt_torch._core.kernels.outcomes import Part, sample_parts
from csqpt_torch._detectors.base import Cells, Shots
from csqpt_torch._detectors.imperfections import Arm, dephasing, jittered
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneSamples
from csqpt_torch._detectors.quadratures.sampling import draw_quadratures
from csqpt_torch._detectors.recording.binning import coarse_bins, plane_moments, tally
from csqpt_torch._detectors.recording.lattice import Lattice, step_average
from csqpt_torch._physics.fock import apply_loss
from csqpt_torch._physics.hermite import product_basis_integrals, product_basis_rule, wavefunctions
from csqpt_torch._physics.hermitian import from_coordinates
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import finite_array

_SECTORS, _BINS = 4, 6  # of each mode, in the test of fit


def outcomes(
    samples: dict[int, tuple[np.ndarray, np.ndarray]],
    lattices: dict[int, tuple[Lattice | None, ...]],
    arms: list[Arm],
    dim: int,
    device: torch.device,
) -> list[Part]:
    """The likelihood's terms. Each mode's projector is one factor of a sample's POVM element."""
    levels = math.isqrt(dim)
    units = from_coordinates(torch.from_numpy(np.eye(dim)), levels).numpy()
    first, second = (arm.behind(units) for arm in arms)
    products = np.einsum("aij,bkl->ikjlab", first, second).reshape(dim * dim, dim, dim)
    basis = DenseBasis(products.real + products.imag, device)

    def products_at(x: Tensor) -> Tensor:
        psi = wavefunctions(x, levels)
        return psi[:, None] * psi

    def projector(phase: Tensor, x: Tensor, lattice: Lattice | None) -> Tensor:
        n = torch.arange(levels, dtype=x.dtype, device=device)
        angle = (n[:, None] - n)[..., None] * phase  # the element (m, n) is e^{i(m − n)θ} ψₘ(x) ψₙ(x)
        return (step_average(products_at, x, lattice) * (angle.cos() + angle.sin())).flatten(0, 1)

    def features(probe: int, phase: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        one, two = (projector(phase[:, mode], x[:, mode], lattices[probe][mode]) for mode in (0, 1))
        return one, two

    return sample_parts(samples, features, basis)


def _after_loss(state: np.ndarray, arms: list[Arm]) -> np.ndarray:
    """The state behind each mode's loss, with axes (row 1, column 1, row 2, column 2)."""
    parts = state.reshape((math.isqrt(len(state)),) * 4).transpose(1, 3, 0, 2)
    return apply_loss(apply_loss(parts, arms[0].transmission).transpose(2, 3, 0, 1), arms[1].transmission)


def cells(record: HomodyneSamples, arms: list[Arm], state: np.ndarray) -> Cells:
    """Joint cells of the two quadratures, for each pair of phase sectors."""
    levels = math.isqrt(len(state))
    first, first_edges = coarse_bins(record.quadrature[:, 0], _BINS, record.lattices[0])
    second, second_edges = coarse_bins(record.quadrature[:, 1], _BINS, record.lattices[1])
    overlaps = [_bin_overlaps(edges, levels) for edges in (first_edges, second_edges)]

    phase = record.phase % math.tau
    sectors = (phase * (_SECTORS / math.tau)).astype(np.intp) % _SECTORS
    used, group = np.unique(sectors @ [_SECTORS, 1], return_inverse=True)

    coherence = np.multiply.outer(dephasing(levels, arms[0].jitter), dephasing(levels, arms[1].jitter))
    arriving = _after_loss(state, arms) * coherence
    expected = [_expected_counts(arriving, phase[group == number], overlaps) for number in range(len(used))]
    centres = (np.stack(np.divmod(used, _SECTORS), axis=1) + 0.5) * 360 / _SECTORS
    return Cells(
        tally(group, first * _BINS + second, (len(used), _BINS**2)),
        np.clip(expected, 0, None),
        [f"{one:.0f}°, {two:.0f}°" for one, two in centres],
        plane_moments(first_edges, second_edges),
    )


def _bin_overlaps(edges: np.ndarray, levels: int) -> np.ndarray:
    """Entry [bin, m, n] is ∫ψₘψₙ dx over the bin."""
    nodes, rule = product_basis_rule(levels)
    psi = wavefunctions(torch.from_numpy(nodes), levels).numpy()
    return np.einsum("vi,mi,ni->vmn", product_basis_integrals(edges, levels) @ rule, psi, psi)


def _expected_counts(state: np.ndarray, phases: np.ndarray, overlaps: list[np.ndarray]) -> np.ndarray:
    """Σ ρ[m, n, j, k] e^{−i(m − n)θ₁ − i(j − k)θ₂} ∫ᵤψₘψₙ ∫ᵥψⱼψₖ for each cell (u, v), summed over the samples too."""
    levels = len(state)
    harmonics = np.exp(-1j * phases[:, :, None] * np.arange(1 - levels, levels))
    harmonic_sums = harmonics[:, 0].T @ harmonics[:, 1]
    order = np.subtract.outer(np.arange(levels), np.arange(levels)) + levels - 1  # the index of m − n in those
    summed = state * harmonic_sums[order[:, :, None, None], order]
    return np.einsum("mnjk,umn,vjk->uv", summed, *overlaps, optimize=True).real.ravel()


def draw(state: np.ndarray, arms: list[Arm], shots: Shots) -> HomodyneSamples:
    """Joint samples, at independent uniform phases unless pairs of phases are given."""
    if shots.rng is None:
        raise InputError("Exact marginals are not available for two-mode homodyne data. Draw samples instead.")
    if shots.settings is None:
        phases = shots.rng.uniform(0, math.tau, (shots.events, 2))
    else:
        pairs = finite_array(shots.settings, "phases")
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise InputError(f"For two modes, phases must have shape (count, 2), got {pairs.shape}.")
        phases = np.resize(pairs, (shots.events, 2))
    lossy = _after_loss(state, arms).transpose(0, 2, 1, 3).reshape(state.shape)
    true_phases = np.stack([jittered(phases[:, mode], arm.jitter, shots.rng) for mode, arm in enumerate(arms)], axis=1)
    return HomodyneSamples(phases, draw_quadratures(lossy, true_phases, shots.rng))
