"""The homodyne detector on one mode, and on two through `homodyne_pair`."""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.kernels.bases import HarmonicBasis, harmonic_orders
from csqpt_torch._core.kernels.outcomes import GridOutcomes, Part, sample_parts, stacked
from csqpt_torch._detectors.base import Cells, Detector, Shots, recounted
from csqpt_torch._detectors.counts.noise_model import COUNTS
from csqpt_torch._detectors.imperfections import Arm, checked_dark_noise, checked_efficiency, checked_jitter, jittered
from csqpt_torch._detectors.parameters import EFFICIENCY, OFFSET, PHASE_JITTER, PHASE_SIGN
from csqpt_torch._detectors.quadratures import homodyne_checks, homodyne_pair
from csqpt_torch._detectors.quadratures.homodyne_records import (
    HomodyneHistogram,
    HomodyneSamples,
    fixed_histogram,
    merged_histogram,
    swept_histogram,
)
from csqpt_torch._detectors.quadratures.phase_unit import PHASE_UNIT
from csqpt_torch._detectors.quadratures.responses import HomodyneResponse
from csqpt_torch._detectors.quadratures.sampling import draw_quadratures
from csqpt_torch._detectors.quadratures.vacuum_level import VACUUM_LEVEL, UncertainQuadratures
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.recording.binning import (
    bin_centres,
    bin_features,
    bin_widths,
    coarse_bins,
    fine_bins,
    open_ended,
)
from csqpt_torch._detectors.recording.conventions import fixed_phases, tamed
from csqpt_torch._detectors.recording.lattice import felt, step_average
from csqpt_torch._detectors.traits import Traits
from csqpt_torch._physics.fock import apply_loss, levels_per_mode
from csqpt_torch._physics.hermite import product_basis, product_basis_rule, quadrature_reach, wavefunctions
from csqpt_torch._support.validate import PerMode, finite_array, for_modes, per_mode

HomodyneRecord = HomodyneSamples | HomodyneHistogram

# The cells of the test of fit:
_SECTORS = 12  # of the turn, unless the phases are few
_ROWS_PER_SECTOR = 16  # in which a sector's counts are predicted
_FEWEST_BINS, _MOST_BINS = 6, 24  # for samples
_ROOT_EVENTS_PER_BIN = 5  # between those limits, there are √events over this
_MOST_HISTOGRAM_BINS = 3 * _MOST_BINS  # a histogram with more has them joined
_DECIMALS = 6  # of a degree, to which phases must agree to share a row

# The bins of a fit, at fineness 1:
_QUADRATURE_STEP = 0.15  # over √dim
_PHASE_BINS, _PHASE_BINS_PER_LEVEL = 24, 4  # in half a turn
_WIDER_FOR_LOSS = 1.5  # loss smooths the distributions, so the bins widen by this times the loss
_MOST_LOSS = 0.3  # that is counted for that

# The histogram of a simulation with no noise:
_BINS_PER_UNIT = 10  # of the quadrature
_FEWEST_ROWS = 24  # in half a turn
_EMPTY_LEVEL = 1e-9  # a level with less weight does not widen it


@dataclass(frozen=True, repr=False)
class Homodyne(Detector):
    """Measures x_θ = (a e^{−iθ} + a† e^{iθ})/√2 behind a loss of 1 − `efficiency`.

    `phase_noise` is the rms of a Gaussian jitter of θ, in radians. `dark_noise` is the electronic noise's share of
    the vacuum's variance, and multiplies the efficiency by 1 − `dark_noise`.

    For two modes, each value may be a pair. Their phases jitter independently.
    """

    efficiency: float | tuple[float, float] = 1.0
    phase_noise: PerMode = 0.0
    dark_noise: PerMode = 0.0
    kind: ClassVar[str] = "homodyne"
    record_types: ClassVar[tuple[type[Record], ...]] = (HomodyneSamples, HomodyneHistogram)
    setting: ClassVar[str | None] = "phases"
    traits: ClassVar[Traits] = Traits(
        "homodyne detection",
        COUNTS,
        (OFFSET, VACUUM_LEVEL, PHASE_SIGN, EFFICIENCY, PHASE_JITTER, PHASE_UNIT),
        UncertainQuadratures,
        HomodyneResponse,
        sees_tails=True,
        keys=("temporal_mode",),
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "efficiency", per_mode(self.efficiency, "efficiency", checked_efficiency))
        object.__setattr__(self, "phase_noise", per_mode(self.phase_noise, "phase_noise", checked_jitter))
        object.__setattr__(self, "dark_noise", per_mode(self.dark_noise, "dark_noise", checked_dark_noise))

    @property
    def efficiencies(self) -> tuple[float, float]:
        return self.efficiency if isinstance(self.efficiency, tuple) else (self.efficiency, self.efficiency)

    @property
    def _arms(self) -> list[Arm]:
        """What the light of each mode meets. One mode takes the first."""
        pairs = zip(self.effective_efficiencies(2), for_modes(self.phase_noise, 2), strict=True)
        return [Arm(float(transmission), float(jitter)) for transmission, jitter in pairs]

    def input_noise(self, modes: int) -> np.ndarray:
        return (1 / self.effective_efficiencies(modes) - 1) / 2

    def allows(self, modes: int) -> bool:
        return modes == 2 or not any(isinstance(value, tuple) for value in self.keywords().values())

    def outcomes(self, records: dict[int, HomodyneRecord], dim: int, device: torch.device) -> list[Part]:
        unbinned = {probe: record for probe, record in records.items() if isinstance(record, HomodyneSamples)}
        samples = {probe: (tamed(record.phase), record.quadrature) for probe, record in unbinned.items()}
        lattices = {probe: record.lattices for probe, record in unbinned.items()}
        if any(record.modes == 2 for record in records.values()):
            return homodyne_pair.outcomes(samples, lattices, self._arms, dim, device)

        def features(probe: int, phase: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            return _harmonics(phase, dim), step_average(lambda at: product_basis(at, dim), x, lattices[probe][0])

        basis = HarmonicBasis(_profiles(dim, self._arms[0]), device)
        parts = sample_parts(samples, features, basis)
        grids = {probe: record for probe, record in records.items() if isinstance(record, HomodyneHistogram)}
        if grids:
            counts = stacked([grid.counts for grid in grids.values()], device)
            left = stacked([_row_features(grid, dim) for grid in grids.values()], device)
            right = stacked([bin_features(grid.edges, dim) for grid in grids.values()], device)
            parts.append(GridOutcomes(torch.tensor(list(grids), device=device), counts, basis, left, right))
        return parts

    def binned(self, record: HomodyneRecord, dim: int, fineness: float) -> Record:
        if isinstance(record, HomodyneHistogram) or record.modes == 2:
            return record
        step, phase_step = self._steps(dim, fineness)
        lattice = felt(record.lattices[0])
        if fixed := fixed_phases(record.phase):
            return fixed_histogram(*fixed, *fine_bins(record.quadrature, step, lattice))
        if lattice is not None:  # its levels need not lie evenly about zero, so the turn cannot be folded
            return swept_histogram(record.phase % math.tau, *fine_bins(record.quadrature, step, lattice), phase_step)
        phase = tamed(record.phase)
        half_turns = np.floor(phase * (1 / math.pi))  # (θ + π, −x) is the same outcome as (θ, x)
        sign = 1 - 2 * (half_turns.astype(np.int64) & 1)
        x = record.quadrature * sign
        phase = (phase - math.pi * half_turns).clip(0, math.pi)
        return swept_histogram(phase, *fine_bins(x, step), phase_step)

    def coarsened(self, record: HomodyneRecord, dim: int, fineness: float) -> Record:
        grid = self.binned(record, dim, fineness)
        return merged_histogram(grid, *self._steps(dim, fineness)) if isinstance(grid, HomodyneHistogram) else grid

    def _steps(self, dim: int, fineness: float) -> tuple[float, float]:
        """The size of a bin, in quadrature and in phase."""
        loss = min(1 - self._arms[0].transmission, _MOST_LOSS)
        fineness /= 1 + _WIDER_FOR_LOSS * loss
        phase_bins = math.ceil(fineness * (_PHASE_BINS + _PHASE_BINS_PER_LEVEL * dim))
        return _QUADRATURE_STEP / (fineness * math.sqrt(dim)), math.pi / phase_bins

    def cells(self, record: HomodyneRecord, state: np.ndarray) -> Cells:
        if isinstance(record, HomodyneSamples) and record.modes == 2:
            return homodyne_pair.cells(record, self._arms, state)
        grid = record if isinstance(record, HomodyneHistogram) else _coarse_histogram(record)
        expected = self.probabilities(grid, state) * bin_widths(grid.edges) * grid.counts.sum(axis=1, keepdims=True)
        degrees, row_in_sector = _sectors(grid.phase)
        bins = len(grid.edges) - 1
        starts = np.arange(0, bins, math.ceil(bins / _MOST_HISTOGRAM_BINS))

        def joined(table: np.ndarray) -> np.ndarray:
            return np.add.reduceat(row_in_sector @ table, starts, axis=1)

        x = bin_centres(np.append(grid.edges[starts], grid.edges[-1]))
        names = [f"{phase:.0f}°" for phase in degrees]
        return Cells(joined(grid.counts), joined(expected), names, np.stack([x, x * x]))

    def draw(self, state: np.ndarray, shots: Shots) -> Record:
        if shots.modes == 2:
            return homodyne_pair.draw(state, self._arms, shots)
        events = shots.events
        rng = shots.rng
        phases = None if shots.settings is None else finite_array(shots.settings, "phases").reshape(-1)
        if rng is None:
            return self._expected_histogram(state, shots, phases)
        theta = rng.uniform(0, math.tau, events) if phases is None else np.resize(phases, events)
        arm = self._arms[0]
        lossy = apply_loss(state, arm.transmission)
        return HomodyneSamples(theta, draw_quadratures(lossy, jittered(theta, arm.jitter, rng)[:, None], rng))

    def redrawn(self, record: HomodyneRecord, state: np.ndarray, rng: np.random.Generator) -> Record:
        if isinstance(record, HomodyneSamples):
            return self.draw(state, Shots(int(record.events), record.phase, rng, record.modes))
        edges = open_ended(record.edges)
        blank = np.ones((len(record.phase), len(edges) - 1))
        grid = HomodyneHistogram(record.phase, edges, blank, phase_width=record.phase_width)
        grid.counts = recounted(record.counts, self.probabilities(grid, state) * bin_widths(edges), rng)
        return grid

    def _expected_histogram(self, state: np.ndarray, shots: Shots, phases: np.ndarray | None) -> HomodyneHistogram:
        """The exact counts, with no noise."""
        levels = 1 + int(np.flatnonzero(state.diagonal().real > _EMPTY_LEVEL)[-1])
        half = math.ceil(_BINS_PER_UNIT * (math.sqrt(2 * levels) + 1))
        edges = np.array([-math.inf, *np.arange(-half, half + 1) / _BINS_PER_UNIT, math.inf])
        if phases is None:
            rows = max(_FEWEST_ROWS, 2 * levels)
            width = math.pi / rows
            centres = (np.arange(rows) + 0.5) * width
        else:
            width = 0.0
            centres = phases
        grid = HomodyneHistogram(centres, edges, np.ones((len(centres), len(edges) - 1)), phase_width=width)
        grid.counts = shots.counts(self.probabilities(grid, state) * bin_widths(edges))
        return grid

    def impossible(self, record: HomodyneRecord, dim: int) -> str | None:
        if isinstance(record, HomodyneSamples):
            sizes = np.abs(record.quadrature)
        else:
            sizes = np.maximum(record.edges[:-1], -record.edges[1:])[record.counts.any(axis=0)]
        reach = quadrature_reach(levels_per_mode(dim, record.modes or 1))
        if sizes.max() <= reach:
            return None
        place = ""
        if isinstance(record, HomodyneSamples):
            place = f" (sample {np.argwhere(sizes == sizes.max())[0, 0] + 1})"
        return f"a quadrature of size {sizes.max():.4g}{place}, where the vacuum has variance 1/2"

    def review(self, records: list[Any], labels: list[str]) -> list[str]:
        return homodyne_checks.review(records, labels, [arm.jitter for arm in self._arms])

    def marginals(self, records: list[Any]) -> list[tuple[Detector, list[Record]]]:
        if records[0].modes == 1:
            return [(self, records)]
        return [self._marginal_of(records, mode) for mode in (0, 1)]

    def _marginal_of(self, records: list[HomodyneSamples], mode: int) -> tuple[Detector, list[Record]]:
        detector = Homodyne(**{key: for_modes(value, 2)[mode] for key, value in self.keywords().items()})
        return detector, [HomodyneSamples(record.phase[:, mode], record.quadrature[:, mode]) for record in records]


def _coarse_histogram(record: HomodyneSamples) -> HomodyneHistogram:
    """For the test of fit. It is not folded to half a turn, since an offset shows between θ and θ + π."""
    count = int(np.clip(math.sqrt(record.events) / _ROOT_EVENTS_PER_BIN, _FEWEST_BINS, _MOST_BINS))
    columns, edges = coarse_bins(record.quadrature, count, record.lattices[0])
    if fixed := fixed_phases(record.phase):
        return fixed_histogram(*fixed, columns, edges)
    return swept_histogram(record.phase % math.tau, columns, edges, math.tau / (_ROWS_PER_SECTOR * _SECTORS))


def _sectors(phase: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The phase of each sector in degrees, and a matrix [sector, row] that is 1 where the row lies in the sector."""
    degrees = np.degrees(tamed(phase)).round(_DECIMALS) % 360
    if len(degrees) > 2 * _SECTORS:
        width = 360 / _SECTORS
        degrees = (degrees // width + 0.5) * width
    centres, sector = np.unique(degrees.round(_DECIMALS), return_inverse=True)
    return centres, (sector == np.arange(len(centres))[:, None]).astype(float)


def _harmonics(phase: Tensor, dim: int) -> Tensor:
    """cos kθ + sin kθ for each k of `harmonic_orders`."""
    values = phase.new_empty((dim + 1, 2, len(phase)))  # k, and its sign
    cos, sin = phase.cos(), phase.sin()
    values[0] = 1
    torch.add(cos, sin, out=values[1, 0])
    torch.sub(cos, sin, out=values[1, 1])
    twice_cos = 2 * cos
    rows = values.unbind()
    for k in range(2, dim):  # fₖ = 2 cos θ fₖ₋₁ − fₖ₋₂ is several times faster than cos and sin
        torch.mul(twice_cos, rows[k - 1], out=rows[k]).sub_(rows[k - 2])
    return values.flatten(0, 1)[1 : 2 * dim]


def _row_features(grid: HomodyneHistogram, dim: int) -> np.ndarray:
    """The harmonics, averaged over the phases of each row."""
    orders = harmonic_orders(dim)
    angles = np.outer(tamed(grid.phase), orders)
    return (np.cos(angles) + np.sin(angles)) * np.sinc(np.outer(grid.phase_width, orders) / math.tau)


@functools.lru_cache(maxsize=8)
def _profiles(dim: int, arm: Arm) -> np.ndarray:
    """The factor in x of Π_η(θ, x), as coefficients of the product basis, shape (dim, dim, 2 dim − 1).

    Πₘₙ = e^{i(m−n)θ} ψₘ(x) ψₙ(x), and loss and jitter keep m − n, so they act on the factor in x alone.
    """
    nodes, rule = product_basis_rule(dim)
    psi = wavefunctions(torch.from_numpy(nodes), dim).numpy()
    products = (rule[:, None] * psi) @ psi.T
    return arm.behind(products).transpose(1, 2, 0)
