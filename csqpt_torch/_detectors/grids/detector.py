"""What detectors share whose data are grids: a function on phase space, averaged over many shots at each point."""

import copy
import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch

from csqpt_torch._compat.moved import moved_from
from csqpt_torch._core.kernels.bases import Basis
from csqpt_torch._core.kernels.outcomes import Part
from csqpt_torch._detectors.base import CPU, Cells, Detector, Shots
from csqpt_torch._detectors.checks import listed, thinned
from csqpt_torch._detectors.grids.coherent_fits import Scale, measured_scale, warnings_of_vacuum
from csqpt_torch._detectors.grids.gaussian import Readings, gaussian_part
from csqpt_torch._detectors.grids.record import Grid, Plane, noise_of, scatter_of
from csqpt_torch._detectors.grids.review import Outline, miscalibration
from csqpt_torch._detectors.grids.scatter import FEWEST_POINTS, TOLERANCE, Scatter, estimate_scatter, pooled
from csqpt_torch._detectors.grids.separable import axis_functions
from csqpt_torch._detectors.imperfections import checked_jitter
from csqpt_torch._detectors.photons.records import checked_displacements, warnings_of_lines
from csqpt_torch._detectors.record import Record
from csqpt_torch._physics.fock import mean_photons
from csqpt_torch._physics.hermitian import to_coordinates
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import coded
from csqpt_torch._support.validate import real_number

LEAST_ESTIMATE = 1e-3  # of the full scale: a million shots a point. Less is rounding in a computed grid.
_CENTRES = 64  # coherent states at which a grid's information is tried
_OVERSTATED = 1.3  # a given noise may be this many times the scatter without remark
_SIGMAS = 4.5  # standard deviations of the scatter's estimate, that are allowed beyond that
_FEWEST_FREEDOM = 2 / TOLERANCE**2  # with fewer, two standard errors of an estimated noise exceed the tolerance
_DRAWN_MARGIN, _DRAWN_STEP = 2.0, 0.2  # of a simulated grid. The vacuum has fallen to 3e-4 at that distance.
_DRAWN_DECIMALS = 6  # to which its axes are rounded


@dataclass(frozen=True, repr=False)
class GridDetector(Detector):
    """Reads background + full_scale · f(β), with Gaussian noise. A subclass says what f is.

    Attributes:
        function: The name of f, after "a".
        symbols: For each column, what its values are, in a summary or on a colour bar.
        usual_scale: The default of `full_scale`.
        plane_type: The class of its grids' planes.
    """

    full_scale: float | None = None
    noise: float | None = None
    background: float | None = field(default=None, kw_only=True)
    vacuum: Grid | None = field(default=None, kw_only=True)
    phase_noise: float = field(default=0.0, kw_only=True)
    record_types: ClassVar[tuple[type[Grid], ...]]
    setting: ClassVar[str | None] = "displacements"
    function: ClassVar[str]
    symbols: ClassVar[dict[str, str]]
    usual_scale: ClassVar[float]
    plane_type: ClassVar[type[Plane]]

    @abstractmethod
    def basis(self, column: str, dim: int, device: torch.device) -> Basis:
        """The operators whose means, times `axis_functions` of the stretched Re β and Im β, add up to this plane."""

    @abstractmethod
    def coherent(self, column: str, beta: np.ndarray, alpha: complex) -> np.ndarray:
        """This plane of f for the coherent state |α⟩, with no jitter."""

    @abstractmethod
    def likely_amplitudes(self, grid: Any) -> np.ndarray:
        """Amplitudes of which one is near that of the coherent state in this grid."""

    @abstractmethod
    def outline(self, grid: Any) -> Outline | None:
        """What the grid shows of its calibration with no fit, if it shows anything."""

    @abstractmethod
    def reach(self, grid: Any) -> float:
        """The largest amplitude √n of a state that the grid bears on."""

    def __post_init__(self) -> None:
        if self.vacuum is None:
            full_scale = real_number(self.usual_scale if self.full_scale is None else self.full_scale, "full_scale")
            background = real_number(0.0 if self.background is None else self.background, "background")
        elif isinstance(self.vacuum, self.record_types):
            full_scale, background, _ = measured_scale(self.vacuum, self.coherent)
            if self.full_scale not in (None, full_scale) or self.background not in (None, background):
                raise InputError(
                    "The vacuum's grid gives the full_scale and the background. Give it or them, not both."
                )
        else:
            raise InputError(f"vacuum must be a {self.record_types[0].__name__}, got {type(self.vacuum).__name__}.")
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

    def check(self, record: Grid) -> None:
        for plane in record.planes:
            if plane.sigma is not None and self.noise is not None:
                raise InputError(
                    "The grid has a sigma for each value, and the detector has a noise. Give one of the two."
                )
            if estimates_noise(self, plane) and plane.events < FEWEST_POINTS:
                raise InputError(
                    f"The grid has {plane.events:g} points, too few to estimate its noise from. "
                    "Give the detector's noise, or a sigma for each value."
                )

    def outcomes(self, records: dict[int, Grid], dim: int, device: torch.device) -> list[Part]:
        """One part for each kind of plane."""
        by_column: dict[str, dict[int, Readings]] = {}
        for index, record in records.items():
            for plane in record.planes:
                if plane.events:  # one rank's share may be empty
                    by_column.setdefault(plane.column, {})[index] = stretched_readings(self, plane)
        return [gaussian_part(readings, self.basis(column, dim, device)) for column, readings in by_column.items()]

    def effective_samples(self, record: Grid) -> float:
        """About the Fisher information of a probability, and enough to outweigh any negative slope.

        For a pure state with the values p, let F = Σ p²/σ². It is nearly the same for all that a fine grid covers.
        The slope Σ (y − p) Π/σ² then has no eigenvalue below −F − √(F Σ y²/σ²), by Cauchy and Schwarz.
        """
        information = squares = 0.0
        for plane in record.planes:
            beta, value, sigma = stretched_readings(self, plane)
            centres = np.append(beta[thinned(len(beta), _CENTRES)], beta[np.abs(beta).argmin()])
            squared_values = np.exp(-4 * np.abs(beta - centres[:, None]) ** 2)  # of a coherent state at each centre
            information = max(information, float((squared_values @ sigma**-2.0).max()))
            squares += float(np.sum((value / sigma) ** 2))
        return information + math.sqrt(information * squares)

    def cells(self, record: Any, state: np.ndarray) -> Cells:
        """One row, in units of the noise. An estimate is the plane's own, as the F tests of the test of fit assume."""
        observed, expected = [], []
        for plane in record.planes:
            beta, value, sigma = readings_of(self, _with_pool(plane, None))
            observed.append(value / sigma)
            expected.append(ideal_values(self, beta, state, plane.column) / sigma)
        return Cells(np.concatenate(observed)[None], np.concatenate(expected)[None], ["the grid"])

    def impossible(self, record: Grid, dim: int) -> str | None:
        return None  # noise can give any value

    def draw(self, state: np.ndarray, shots: Shots) -> Record:
        """With no `noise`, the shots are shared between the points, and each has the variance 1 of a value near 0."""
        grid_type = self.record_types[0]
        if shots.settings is None:
            radius = math.sqrt(mean_photons(state)) + _DRAWN_MARGIN
            steps = math.ceil(radius / _DRAWN_STEP)
            axis = (np.arange(-steps, steps + 1) * _DRAWN_STEP / grid_type.stretch).round(_DRAWN_DECIMALS)
            beta = (axis + 1j * axis[:, None]).ravel()
        else:
            beta = checked_displacements(shots.settings)
        full_scale, background, _ = scale_of(self)
        points = len(beta) * len(grid_type.value_words)
        noise = self.noise or abs(full_scale) * math.sqrt(points / max(shots.events, 1))
        shows_noise = shots.rng is not None and len(beta) >= FEWEST_POINTS
        planes = []
        for column in grid_type.value_words:
            values = background + full_scale * ideal_values(self, beta, state, column)
            if shots.rng is not None:
                values = values + shots.rng.normal(0, noise, len(beta))
            planes.append(
                new_plane(self, column, beta.real, beta.imag, values, None if self.noise or shows_noise else noise)
            )
        return grid_type.of_planes(planes)

    def redrawn(self, record: Grid, state: np.ndarray, rng: np.random.Generator) -> Record:
        """Where the noise is estimated, a replica estimates its own."""
        full_scale, background, _ = scale_of(self)

        def anew(plane: Plane) -> Plane:
            beta, _, sigma = readings_of(self, plane)
            values = background + full_scale * rng.normal(ideal_values(self, beta, state, plane.column), sigma)
            return new_plane(self, plane.column, beta.real, beta.imag, values, plane.sigma)

        return record.mapped(anew)

    @coded("grid")
    def review(self, records: list[Any], labels: list[str]) -> list[str]:
        warnings = [] if self.vacuum is None else warnings_of_vacuum(self.vacuum, scale_of(self))
        named = list(zip(records, labels, strict=True))
        warnings += self._warnings_of_calibration(named)
        warnings += warnings_of_lines([record.planes[0].displacement for record in records], labels)
        warnings += warnings_of_gaps(named if self.vacuum is None else [(self.vacuum, "the vacuum"), *named])
        notices: dict[str, list[str]] = {}
        for plane, label in named_planes(named):
            notices.setdefault(self._warnings_of_noise(plane), []).append(label)
        return warnings + [f"The noise of {listed(own)} {notice}" for notice, own in notices.items() if notice]

    @coded("grid-calibration")
    def _warnings_of_calibration(self, named: list[tuple[Grid, str]]) -> list[str]:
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

    def _warnings_of_noise(self, record: Plane) -> str:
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


def new_plane(detector: GridDetector, column: str, *arguments: Any, **conventions: Any) -> Plane:
    """One plane of this detector's grids, from the arguments of `Plane`."""
    plane = detector.plane_type(*arguments, **conventions)
    if column != plane.column:
        plane.column = column
    return plane


def named_planes(named: list[tuple[Grid, str]]) -> list[tuple[Plane, str]]:
    """The planes of these grids. Where a grid may have several, the name of each gains its column."""
    return [
        (plane, label if len(grid.value_words) == 1 else f"{label}, {plane.column}")
        for grid, label in named
        for plane in grid.planes
    ]


@coded("grid-gaps")
def warnings_of_gaps(grids: list[tuple[Grid, str]]) -> list[str]:
    """Warnings about the points that these grids, each with its name, have left out."""
    named = named_planes(grids)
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


def with_pooled_noise(detector: GridDetector, grids: list[Grid]) -> list[Grid]:
    """The grids of one experiment. Each plane whose noise is estimated learns what the others say of it."""
    planes = [plane for grid in grids for plane in grid.planes]
    alike = [
        index
        for index, plane in enumerate(planes)
        if estimates_noise(detector, plane) and plane.events >= FEWEST_POINTS and not plane.is_of_stored_run
    ]
    others = dict(zip(alike, pooled([scatter_of(planes[index]) for index in alike]), strict=True))
    in_turn = map(others.get, range(len(planes)))
    return [grid.mapped(lambda plane: _with_pool(plane, next(in_turn))) for grid in grids]


def _with_pool(grid: Plane, others: Scatter | None) -> Plane:
    if grid.pooled == others:
        return grid
    grid = copy.copy(grid)
    grid.pooled = others
    return grid


def scale_of(detector: GridDetector) -> Scale:
    """The full scale and the background, with the errors that a vacuum's grid leaves in them."""
    assert detector.full_scale is not None and detector.background is not None
    covariance = (
        np.zeros((2, 2)) if detector.vacuum is None else measured_scale(detector.vacuum, detector.coherent).covariance
    )
    return Scale(detector.full_scale, detector.background, covariance)


def estimates_noise(detector: GridDetector, record: Plane) -> bool:
    """Whether neither the detector nor the grid gives it."""
    return detector.noise is None and record.sigma is None


def readings_of(detector: GridDetector, record: Plane) -> Readings:
    """The plane in units of the full scale, above the background."""
    assert detector.full_scale is not None and detector.background is not None
    size = abs(detector.full_scale)
    if record.sigma is not None:
        sigma = record.sigma / size
    elif detector.noise is not None:
        sigma = np.full(len(record.value), detector.noise / size)
    else:
        sigma = np.full(len(record.value), max(noise_of(record).noise / size, LEAST_ESTIMATE))
    return Readings(record.displacement, (record.value - detector.background) / detector.full_scale, sigma)


def stretched_readings(detector: GridDetector, plane: Plane) -> Readings:
    """At the places where they are a Wigner function: see `Grid.stretch`."""
    readings = readings_of(detector, plane)
    return readings._replace(displacement=plane.stretch * readings.displacement)


def ideal_values(detector: GridDetector, beta: np.ndarray, state: np.ndarray, column: str = Plane.column) -> np.ndarray:
    """One plane of the state's f(β), with the jitter."""
    beta = detector.plane_type.stretch * beta
    table = detector.basis(column, len(state), CPU).expand(to_coordinates(torch.from_numpy(state))).numpy()
    return ((axis_functions(beta.real, len(table)) @ table) * axis_functions(beta.imag, len(table))).sum(axis=1)


def fault_of(detector: GridDetector, record: Grid) -> str:
    """How the grid's edge or integral contradicts the declared calibration; empty if neither does."""
    full_scale, _, covariance = scale_of(detector)
    scale_error, background_error = np.sqrt(covariance.diagonal()) / abs(full_scale)
    return miscalibration(detector.outline(record), background_error, scale_error)


__getattr__ = moved_from(__name__)
