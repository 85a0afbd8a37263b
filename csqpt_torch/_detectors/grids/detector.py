"""The detector whose data are Wigner grids."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch

from csqpt_torch._detectors.base import CPU, GRID_SCALE, Cells, Detector, Record, Shots
from csqpt_torch._detectors.doubts import listed, thinned
from csqpt_torch._detectors.grids.coherent_fits import Scale, doubt_vacuum, measured_scale
from csqpt_torch._detectors.grids.gaussian import Readings, gaussian_part
from csqpt_torch._detectors.grids.record import WignerGrid, noise_of, scatter_of
from csqpt_torch._detectors.grids.review import miscalibration, outline
from csqpt_torch._detectors.grids.scatter import FEWEST_POINTS, TOLERANCE, Scatter, estimate_scatter, pooled
from csqpt_torch._detectors.grids.separable import ParityBasis, axis_functions
from csqpt_torch._detectors.kernels.outcomes import Part
from csqpt_torch._detectors.noise import checked_jitter
from csqpt_torch._detectors.photons.records import checked_displacements, doubt_lines
from csqpt_torch._errors import InputError
from csqpt_torch._physics.fock import mean_photons
from csqpt_torch._physics.hermitian import to_coordinates
from csqpt_torch._validate import real_number

WIGNER_SCALE = 2 / math.pi  # W(β) = (2/π) ⟨Π(β)⟩ integrates to 1
LEAST_ESTIMATE = 1e-3  # of the full scale: a million shots a point. Less is rounding in a computed grid.
_CENTRES = 64  # coherent states at which a grid's information is tried
_OVERSTATED = 1.3  # a given noise may be this many times the scatter without remark
_SIGMAS = 4.5  # standard deviations of the scatter's estimate, that are allowed beyond that
_FEWEST_FREEDOM = 2 / TOLERANCE**2  # with fewer, two standard errors of an estimated noise exceed the tolerance
_DRAWN_MARGIN, _DRAWN_STEP = 2.0, 0.2  # of a simulated grid. The vacuum has fallen to 3e-4 at that distance.
_DRAWN_DECIMALS = 6  # to which its axes are rounded


@dataclass(frozen=True, repr=False)
class Wigner(Detector):
    """Reads background + full_scale · ⟨D(β) (−1)ⁿ D(β)†⟩ at each displacement β, with Gaussian noise.

    Attributes:
        full_scale: What even parity reads above the background. It may be negative. Default: 2/π, as for a Wigner
            function of β.
        noise: The standard deviation of one value, in the values' units. Default: the grid's `sigma`, or else
            estimated from each grid.
        background: What a parity of 0 reads. Default: 0.
        vacuum: A grid of the vacuum, from which `full_scale` and `background` are fitted. Intervals include their
            errors.
        phase_noise: The rms of a Gaussian jitter of the phase of β, in radians.
    """

    full_scale: float | None = None
    noise: float | None = None
    background: float | None = field(default=None, kw_only=True)
    vacuum: WignerGrid | None = field(default=None, kw_only=True)
    phase_noise: float = field(default=0.0, kw_only=True)
    kind: ClassVar[str] = "wigner"
    record_types: ClassVar[tuple[type[Record], ...]] = (WignerGrid,)
    setting: ClassVar[str | None] = "displacements"
    uncertain: ClassVar[tuple[str, ...]] = (GRID_SCALE,)
    counts_events: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.vacuum is None:
            full_scale = real_number(WIGNER_SCALE if self.full_scale is None else self.full_scale, "full_scale")
            background = real_number(0.0 if self.background is None else self.background, "background")
        elif isinstance(self.vacuum, WignerGrid):
            full_scale, background, _ = measured_scale(self.vacuum)
            if self.full_scale not in (None, full_scale) or self.background not in (None, background):
                raise InputError(
                    "The vacuum's grid gives the full_scale and the background. Give it or them, not both."
                )
        else:
            raise InputError(f"vacuum must be a WignerGrid, got {type(self.vacuum).__name__}.")
        if not full_scale:
            raise InputError("full_scale cannot be 0. Give what even parity reads above the background.")
        object.__setattr__(self, "full_scale", full_scale)
        object.__setattr__(self, "background", background)
        object.__setattr__(self, "phase_noise", checked_jitter(self.phase_noise))
        if self.noise is not None:
            object.__setattr__(self, "noise", real_number(self.noise, "noise", 0, above=True))

    def keywords(self) -> dict[str, Any]:
        scale = (
            {"vacuum": self.vacuum} if self.vacuum else {"full_scale": self.full_scale, "background": self.background}
        )
        given = {**scale, "noise": self.noise, "phase_noise": self.phase_noise}
        return {key: value for key, value in given.items() if value}

    def check(self, record: WignerGrid) -> None:
        if record.sigma is not None and self.noise is not None:
            raise InputError("The grid has a sigma for each value, and the detector has a noise. Give one of the two.")
        if estimates_noise(self, record) and record.events < FEWEST_POINTS:
            raise InputError(
                f"The grid has {record.events:g} points, too few to estimate its noise from. "
                "Give the detector's noise, or a sigma for each value."
            )

    def outcomes(self, records: dict[int, WignerGrid], dim: int, device: torch.device) -> list[Part]:
        readings = {index: readings_of(self, record) for index, record in records.items()}
        return [gaussian_part(readings, ParityBasis(dim, self.phase_noise, device))]

    def worth(self, record: WignerGrid) -> float:
        """About the Fisher information of a probability, and enough to outweigh any negative slope.

        For a pure state with the parities p, let F = Σ p²/σ². It is nearly the same for all that a fine grid covers.
        The slope Σ (y − p) Π/σ² then has no eigenvalue below −F − √(F Σ y²/σ²), by Cauchy and Schwarz.
        """
        beta, parity, sigma = readings_of(self, record)
        centres = np.append(beta[thinned(len(beta), _CENTRES)], beta[np.abs(beta).argmin()])
        squared_parities = np.exp(-4 * np.abs(beta - centres[:, None]) ** 2)  # of a coherent state at each centre
        information = float((squared_parities @ sigma**-2.0).max())
        return information + math.sqrt(information * np.sum((parity / sigma) ** 2))

    def cells(self, record: WignerGrid, state: np.ndarray) -> Cells:
        """One row, in units of the noise. An estimate is the grid's own, as the F tests of the test of fit assume."""
        beta, parity, sigma = readings_of(self, _with_pool(record, None))
        return Cells((parity / sigma)[None], (parities_of(self, beta, state) / sigma)[None], ["the grid"])

    def impossible(self, record: WignerGrid, dim: int) -> str | None:
        return None  # noise can give any value

    def draw(self, state: np.ndarray, shots: Shots) -> Record:
        """With no `noise`, the shots are shared between the points, and each has the variance 1 of a parity near 0."""
        if shots.settings is None:
            radius = math.sqrt(mean_photons(state)) + _DRAWN_MARGIN
            steps = math.ceil(radius / _DRAWN_STEP)
            axis = (np.arange(-steps, steps + 1) * _DRAWN_STEP).round(_DRAWN_DECIMALS)
            beta = (axis + 1j * axis[:, None]).ravel()
        else:
            beta = checked_displacements(shots.settings)
        full_scale, background, _ = scale_of(self)
        values = background + full_scale * parities_of(self, beta, state)
        noise = self.noise or abs(full_scale) * math.sqrt(len(beta) / max(shots.events, 1))
        if shots.rng is not None:
            values = values + shots.rng.normal(0, noise, len(beta))
        shows_noise = shots.rng is not None and len(beta) >= FEWEST_POINTS
        sigma = None if self.noise or shows_noise else noise
        return WignerGrid(beta.real, beta.imag, values, sigma)

    def redrawn(self, record: WignerGrid, state: np.ndarray, rng: np.random.Generator) -> Record:
        """Where the noise is estimated, a replica estimates its own."""
        beta, _, sigma = readings_of(self, record)
        full_scale, background, _ = scale_of(self)
        values = background + full_scale * rng.normal(parities_of(self, beta, state), sigma)
        return WignerGrid(beta.real, beta.imag, values, record.sigma)

    def review(self, records: list[Any], labels: list[str]) -> list[str]:
        warnings = [] if self.vacuum is None else doubt_vacuum(self.vacuum, scale_of(self))
        named = list(zip(records, labels, strict=True))
        warnings += self._doubt_calibration(named)
        warnings += doubt_lines([record.displacement for record in records], labels)
        warnings += doubt_gaps(named if self.vacuum is None else [(self.vacuum, "the vacuum"), *named])
        doubts: dict[str, list[str]] = {}
        for record, label in named:
            doubts.setdefault(self._doubt_noise(record), []).append(label)
        return warnings + [f"The noise of {listed(own)} {doubt}" for doubt, own in doubts.items() if doubt]

    def _doubt_calibration(self, named: list[tuple[WignerGrid, str]]) -> list[str]:
        faults = {}
        for record, label in named:
            if fault := fault_of(self, record):
                faults[label] = fault
        if not faults:
            return []
        first, *others = faults
        remedy = "correct full_scale and background, or give a vacuum_file"
        if self.vacuum is not None:
            remedy = "its contrast or its background differs from the vacuum's: give full_scale and background instead"
        also = f" So it is with {listed(others)}." if others else ""
        return [
            f"The grid of {first} is not calibrated as declared: {faults[first]}.{also} Unless the grid misses part "
            f"of the state, {remedy}. Check also that the axes are Re β and Im β in photon units (displacement_scale)."
        ]

    def _doubt_noise(self, record: WignerGrid) -> str:
        """The end of a sentence that begins "The noise of this probe"; empty if there is no doubt."""
        if record.events < FEWEST_POINTS:
            return ""
        scatter = scatter_of(record)
        size = abs(scale_of(self).full_scale)
        is_computed = scatter.noise < LEAST_ESTIMATE * size
        if not estimates_noise(self, record):
            given = size * math.sqrt(np.mean(readings_of(self, record).sigma ** 2))
            most = _OVERSTATED * scatter.noise * math.exp(_SIGMAS / math.sqrt(2 * scatter.freedom))
            if given > most and scatter.is_settled and not is_computed:
                return (
                    "is given as clearly more than the scatter of the values. That widens the intervals, and can hide "
                    "a misfit. Give the noise of the average and not of one shot, or leave it out to have it estimated."
                )
        elif is_computed:
            return (
                f"was taken as {LEAST_ESTIMATE:g} of full_scale, since the values scatter even less. "
                "Check full_scale. If they were computed, give the noise to assume."
            )
        elif not scatter.is_settled:
            return (
                "could not be told from the signal, so it is overestimated, which can hide a misfit. "
                "Give the noise, or measure a finer or wider grid."
            )
        elif record.is_of_stored_run:
            if scatter.noise > (1 + TOLERANCE) * estimate_scatter(record.displacement, record.value).noise:
                return (
                    "is overestimated, since it keeps the estimate of the release that stored it. That widens the "
                    "intervals, and can hide a misfit. Start a new fit, with the grids read anew."
                )
        elif noise_of(record).freedom < _FEWEST_FREEDOM:
            return (
                f"was estimated from so few points that it may be off by more than {TOLERANCE:.0%}, and the intervals "
                "with it. Give the noise, or measure more points."
            )
        return ""


def doubt_gaps(named: list[tuple[WignerGrid, str]]) -> list[str]:
    """Warnings about the points that these grids have left out."""
    warnings = []
    if aborted := [f"in the grid of {label}, {' and '.join(grid.aborted)}" for grid, label in named if grid.aborted]:
        warnings.append(
            f"A scan looks aborted or stuck, and its padded or empty points were left out: {listed(aborted)}. "
            "Measure it again if the state reaches there."
        )
    if gaps := [f"{grid.missing:,} of {label}" for grid, label in named if grid.missing]:
        warnings.append(
            f"Points that are missing were left out: {listed(gaps)}. "
            "That biases the result if they failed for being large."
        )
    return warnings


def with_pooled_noise(detector: Wigner, grids: list[WignerGrid]) -> list[WignerGrid]:
    """The grids of one experiment. Each whose noise is estimated learns what the others say of it."""
    alike = [
        index
        for index, grid in enumerate(grids)
        if estimates_noise(detector, grid) and grid.events >= FEWEST_POINTS and not grid.is_of_stored_run
    ]
    others = dict(zip(alike, pooled([scatter_of(grids[index]) for index in alike]), strict=True))
    return [_with_pool(grid, others.get(index)) for index, grid in enumerate(grids)]


def _with_pool(grid: WignerGrid, others: Scatter | None) -> WignerGrid:
    if grid.pooled == others:
        return grid
    grid = copy.copy(grid)
    grid.pooled = others
    return grid


def scale_of(detector: Wigner) -> Scale:
    """The full scale and the background, with the errors that a vacuum's grid leaves in them."""
    assert detector.full_scale is not None and detector.background is not None
    covariance = np.zeros((2, 2)) if detector.vacuum is None else measured_scale(detector.vacuum).covariance
    return Scale(detector.full_scale, detector.background, covariance)


def estimates_noise(detector: Wigner, record: WignerGrid) -> bool:
    """Whether neither the detector nor the grid gives it."""
    return detector.noise is None and record.sigma is None


def readings_of(detector: Wigner, record: WignerGrid) -> Readings:
    """The grid in units of parity."""
    assert detector.full_scale is not None and detector.background is not None
    size = abs(detector.full_scale)
    if record.sigma is not None:
        sigma = record.sigma / size
    elif detector.noise is not None:
        sigma = np.full(len(record.value), detector.noise / size)
    else:
        sigma = np.full(len(record.value), max(noise_of(record).noise / size, LEAST_ESTIMATE))
    return Readings(record.displacement, (record.value - detector.background) / detector.full_scale, sigma)


def parities_of(detector: Wigner, beta: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Tr[Π(β) ρ], with the jitter."""
    coordinates = to_coordinates(torch.from_numpy(state))
    plane = ParityBasis(len(state), detector.phase_noise, CPU).expand(coordinates).numpy()
    return ((axis_functions(beta.real, len(plane)) @ plane) * axis_functions(beta.imag, len(plane))).sum(axis=1)


def fault_of(detector: Wigner, record: WignerGrid) -> str:
    """How the grid's edge or integral contradicts the declared calibration; empty if neither does."""
    full_scale, _, covariance = scale_of(detector)
    scale_error, background_error = np.sqrt(covariance.diagonal()) / abs(full_scale)
    return miscalibration(outline(readings_of(detector, record)), background_error, scale_error)
