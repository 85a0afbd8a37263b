"""The heterodyne detector, which samples the Husimi function."""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._compat.moved import moved_from
from csqpt_torch._core.kernels.bases import DenseBasis
from csqpt_torch._core.kernels.outcomes import GridOutcomes, Part, sample_parts, stacked
from csqpt_torch._detectors.base import Cells, Detector, Shots, recounted
from csqpt_torch._detectors.checks import below_limit, thinned
from csqpt_torch._detectors.counts.noise_model import COUNTS
from csqpt_torch._detectors.imperfections import (
    Arm,
    checked_dark_noise,
    checked_efficiency,
    checked_jitter,
    jitter_noise,
    jittered,
    too_steady,
)
from csqpt_torch._detectors.parameters import EFFICIENCY, PHASE_JITTER, PHASE_SIGN, PLANE_OFFSET
from csqpt_torch._detectors.quadratures.heterodyne_records import HeterodyneGrid, HeterodyneRecord, HeterodyneSamples
from csqpt_torch._detectors.quadratures.responses import HeterodyneResponse
from csqpt_torch._detectors.quadratures.sampling import draw_husimi
from csqpt_torch._detectors.quadratures.vacuum_level import VACUUM_LEVEL, UncertainQuadratures
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.recording.binning import (
    bin_features,
    bin_widths,
    coarse_bins,
    fine_bins,
    merged_bins,
    open_ended,
    plane_moments,
)
from csqpt_torch._detectors.recording.lattice import felt, step_average
from csqpt_torch._detectors.traits import Traits
from csqpt_torch._physics.fock import apply_loss, coherent_ket, mean_photons
from csqpt_torch._physics.hermite import product_basis, product_basis_rule
from csqpt_torch._support.notices import coded
from csqpt_torch._support.validate import real_number

_BIN_STEP = 0.25  # over √dim: the side of a fit's bins, at fineness 1
_TEST_BINS = 14  # along each axis, in the test of fit
_BINS_PER_UNIT = 5  # in a simulation with no noise
_DRAWN_MARGIN = 3.5  # by which its bins reach beyond the state's rms amplitude
_IMPOSSIBLE_MARGIN = 6  # no state gives an outcome so far beyond √dim
_FEWEST_REVIEWED = 20  # samples, for their variance to be judged


@dataclass(frozen=True, repr=False)
class Heterodyne(Detector):
    """For |α⟩, the outcome has mean √efficiency α, and each part has variance (1 + added_noise)/2.

    `added_noise` is the amplifier's noise in photons, referred to its input, beyond the quantum limit.
    `phase_noise` and `dark_noise` are as for `Homodyne`. Give no noise as both added and dark.
    """

    efficiency: float = 1.0
    added_noise: float = 0.0
    phase_noise: float = 0.0
    dark_noise: float = 0.0
    kind: ClassVar[str] = "heterodyne"
    record_types: ClassVar[tuple[type[Record], ...]] = (HeterodyneSamples, HeterodyneGrid)
    traits: ClassVar[Traits] = Traits(
        "heterodyne detection",
        COUNTS,
        (PLANE_OFFSET, PHASE_SIGN, EFFICIENCY, PHASE_JITTER, VACUUM_LEVEL),
        UncertainQuadratures,
        HeterodyneResponse,
        sees_tails=True,
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "efficiency", checked_efficiency(self.efficiency))
        object.__setattr__(self, "added_noise", real_number(self.added_noise, "added_noise", 0))
        object.__setattr__(self, "phase_noise", checked_jitter(self.phase_noise))
        object.__setattr__(self, "dark_noise", checked_dark_noise(self.dark_noise))

    # Added noise is the same as more loss, followed by a stretch of the outcomes.
    @property
    def _stretch(self) -> float:
        return math.sqrt(1 + self.added_noise)

    @property
    def _arm(self) -> Arm:
        return Arm(float(self.effective_efficiencies(1)[0]) / (1 + self.added_noise), self.phase_noise)

    def input_noise(self, modes: int) -> np.ndarray:
        return np.array([1 / self._arm.transmission - 1 / 2])

    def outcomes(self, records: dict[int, HeterodyneRecord], dim: int, device: torch.device) -> list[Part]:
        basis = DenseBasis(_basis(dim, self._arm) / self._stretch**2, device)
        unbinned = {probe: record for probe, record in records.items() if isinstance(record, HeterodyneSamples)}
        lattices = {probe: record.lattices for probe, record in unbinned.items()}

        def basis_at(part: Tensor) -> Tensor:
            return product_basis(part / self._stretch, dim)

        def features(probe: int, re: Tensor, im: Tensor) -> tuple[Tensor, Tensor]:
            return step_average(basis_at, re, lattices[probe][0]), step_average(basis_at, im, lattices[probe][1])

        samples = {probe: record.channel_values() for probe, record in unbinned.items()}
        parts = sample_parts(samples, features, basis)
        grids = {probe: record for probe, record in records.items() if isinstance(record, HeterodyneGrid)}
        if grids:
            counts = stacked([grid.counts for grid in grids.values()], device)
            left = stacked([bin_features(grid.re_edges / self._stretch, dim) for grid in grids.values()], device)
            right = stacked([bin_features(grid.im_edges / self._stretch, dim) for grid in grids.values()], device)
            parts.append(GridOutcomes(torch.tensor(list(grids), device=device), counts, basis, left, right))
        return parts

    def binned(self, record: HeterodyneRecord, dim: int, fineness: float) -> Record:
        if isinstance(record, HeterodyneGrid):
            return record
        step = self._step(dim, fineness)
        re, im = map(felt, record.lattices)
        return HeterodyneGrid.of(fine_bins(record.beta.real, step, re), fine_bins(record.beta.imag, step, im))

    def coarsened(self, record: HeterodyneRecord, dim: int, fineness: float) -> Record:
        if isinstance(record, HeterodyneSamples):
            return self.binned(record, dim, fineness)
        counts, re_edges = merged_bins(record.counts, record.re_edges, self._step(dim, fineness), axis=0)
        counts, im_edges = merged_bins(counts, record.im_edges, self._step(dim, fineness), axis=1)
        return HeterodyneGrid(counts, re_edges, im_edges)

    def _step(self, dim: int, fineness: float) -> float:
        return _BIN_STEP * self._stretch / (fineness * math.sqrt(dim))

    def _cell_probabilities(self, grid: HeterodyneGrid, state: np.ndarray) -> np.ndarray:
        areas = np.outer(bin_widths(grid.re_edges / self._stretch), bin_widths(grid.im_edges / self._stretch))
        return (self.probabilities(grid, state) * areas * self._stretch**2).reshape(1, -1)

    def cells(self, record: HeterodyneRecord, state: np.ndarray) -> Cells:
        if isinstance(record, HeterodyneSamples):
            re, im = record.lattices
            record = HeterodyneGrid.of(
                coarse_bins(record.beta.real, _TEST_BINS, re), coarse_bins(record.beta.imag, _TEST_BINS, im)
            )
        expected = self._cell_probabilities(record, state) * record.events
        return Cells(record.counts.reshape(1, -1), expected, ["all"], plane_moments(record.re_edges, record.im_edges))

    def draw(self, state: np.ndarray, shots: Shots) -> Record:
        if shots.rng is not None:
            ideal = draw_husimi(apply_loss(state, self.effective_efficiencies(1)[0]), shots.events, shots.rng)
            ideal = ideal * np.exp(1j * jittered(np.zeros(shots.events), self.phase_noise, shots.rng))
            noise = shots.rng.normal(0, math.sqrt(self.added_noise / 2), (2, shots.events))
            return HeterodyneSamples(ideal + noise[0] + 1j * noise[1])
        half = math.ceil(_BINS_PER_UNIT * (math.sqrt(mean_photons(state)) + _DRAWN_MARGIN))
        edges = self._stretch * np.array([-math.inf, *np.arange(-half, half + 1) / _BINS_PER_UNIT, math.inf])
        grid = HeterodyneGrid(np.ones((len(edges) - 1,) * 2), edges, edges)
        grid.counts = shots.counts(self._cell_probabilities(grid, state)).reshape(grid.counts.shape)
        return grid

    def redrawn(self, record: HeterodyneRecord, state: np.ndarray, rng: np.random.Generator) -> Record:
        if isinstance(record, HeterodyneSamples):
            return self.draw(state, Shots(int(record.events), None, rng))
        re, im = open_ended(record.re_edges), open_ended(record.im_edges)
        grid = HeterodyneGrid(np.ones((len(re) - 1, len(im) - 1)), re, im)
        counts = recounted(record.counts.reshape(1, -1), self._cell_probabilities(grid, state), rng)
        return HeterodyneGrid(counts.reshape(grid.counts.shape), re, im)

    def impossible(self, record: HeterodyneRecord, dim: int) -> str | None:
        if isinstance(record, HeterodyneGrid):
            return None
        sizes = np.abs(record.beta)
        if sizes.max() <= self._stretch * (math.sqrt(dim) + _IMPOSSIBLE_MARGIN):
            return None
        return f"an outcome of size {sizes.max():.4g} (sample {sizes.argmax() + 1}), where the vacuum has variance 1/2"

    @coded("scale")
    def review(self, records: list[Any], labels: list[str]) -> list[str]:
        """Whatever the state, the covariance of the outcomes has at least the determinant of the vacuum's."""
        ratios = np.ones(len(records))
        jitter_ratios = np.ones(len(records))
        errors = np.full(len(records), math.inf)
        for index, record in enumerate(records):
            if isinstance(record, HeterodyneSamples) and record.events >= _FEWEST_REVIEWED:
                beta = record.beta[thinned(len(record.beta))]
                area = math.sqrt(max(np.linalg.det(np.cov(beta.real, beta.imag)), 0))
                # The mean of √det over n samples is too small by the factor (n − 2)/(n − 1).
                ratios[index] = 2 * area / self._stretch**2 * (len(beta) - 1) / (len(beta) - 2)
                least = self._stretch**2 + jitter_noise(abs(beta.mean()) ** 2, self.phase_noise)
                jitter_ratios[index] = beta.var(ddof=1) / least
                errors[index] = (len(beta) - 2) ** -0.5
        warnings = below_limit(labels, ratios, errors, "the detector's own noise", ", and check added_noise")
        if self.phase_noise and not warnings:
            return too_steady(labels, jitter_ratios, math.sqrt(2) * errors)  # the noise may lie all along one part
        return warnings


@functools.lru_cache(maxsize=4)
def _basis(dim: int, arm: Arm) -> np.ndarray:
    """The coordinates of |β⟩⟨β|/π behind the arm, as coefficients of the product basis in Re β times that in Im β."""
    nodes, rule = product_basis_rule(dim)
    rows = []
    for re in nodes:
        kets = np.array([coherent_ket(complex(re, im), dim) for im in nodes])
        projectors = arm.behind(kets[:, :, None] * kets[:, None].conj() / math.pi)
        rows.append(rule @ (projectors.real + projectors.imag).reshape(len(nodes), -1))
    return np.ascontiguousarray(np.tensordot(rule, np.array(rows), 1).transpose(2, 0, 1))


__getattr__ = moved_from(__name__)
