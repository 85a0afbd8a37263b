"""Detectors that displace the mode by −β and then respond to its photon number: parity and counting."""

import copy
import functools
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from csqpt_torch._detectors.base import Cells, Shots
from csqpt_torch._detectors.counts.noise_model import COUNTS
from csqpt_torch._detectors.discrete import CountTable, DiscreteDetector
from csqpt_torch._detectors.imperfections import Arm, checked_efficiency, checked_jitter, dephasing
from csqpt_torch._detectors.parameters import (
    DISPLACEMENT_SCALE,
    LATE_EFFICIENCY,
    PHASE_JITTER,
    PHASE_SIGN,
    PLANE_OFFSET,
)
from csqpt_torch._detectors.photons.readout_error import READOUT_ERROR
from csqpt_torch._detectors.photons.records import (
    MOST_PHOTONS,
    DisplacedTable,
    ParityCounts,
    PhotonCounts,
    checked_displacements,
    warnings_of_lines,
)
from csqpt_torch._detectors.photons.response import DisplacedResponse
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.traits import Traits
from csqpt_torch._physics.fock import binomial_loss, displacement_matrix, mean_photons
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import is_pair, real_number, whole_number

_UNSEEN_PHOTONS = 3  # a replica may see so many more photons than the data did
_KET_MARGIN = 4.5  # in amplitude, beyond the classical reach |β| + √dim of a displaced state
_SPIRAL_POINTS = 60  # the default displacements of a simulation
_SPIRAL_MARGIN = 1.3  # by which they reach beyond the state's rms amplitude
_SPIRAL_DECIMALS = 4  # to which they are rounded
_NEVER = 1e-13  # a simulated table ends at the last photon number with a higher probability
_FEWEST_FOR_ZEROS = 100  # among so many events, some should have no photon
_POOL_GROWTH = 2  # one table for all probes pays while it is no more than this many times a probe's own
DISPLACED_PARAMETERS = (PLANE_OFFSET, PHASE_SIGN, LATE_EFFICIENCY, PHASE_JITTER, DISPLACEMENT_SCALE)
_FEWEST_SHOTS = 16  # with fewer, χ² has no two cells to compare
_ENOUGH_SHOTS = 200  # then a rare outcome is tested too
_SIDES = (0.125, 0.25, 0.5, 1.0)  # of the squares. The vacuum is about 1 across, so larger ones would hide any fault.


@functools.lru_cache(maxsize=4)
def _displaced_kets(beta: tuple[complex, ...], dim: int) -> np.ndarray:
    """⟨m|D(β)|n⟩ for m < dim and every n that matters."""
    reach = (max(map(abs, beta)) + math.sqrt(dim) + _KET_MARGIN) ** 2
    return displacement_matrix(np.array(beta), dim, math.ceil(reach))


def turned_elements(
    detector: "DisplacedDetector", ideal: np.ndarray, which: np.ndarray, beta: np.ndarray
) -> np.ndarray:
    """The coordinates of the POVM at each β. `ideal[which]` is that of a lossless detector at √η |β|.

    Loss after a displacement by β is the same as loss before one by √η β. Turning β by φ multiplies the element
    (m, n) by e^{i(m − n)φ}.
    """
    levels = np.arange(ideal.shape[-1])
    angles = np.angle(beta)[:, None, None, None] * np.subtract.outer(levels, levels)
    lossy = Arm(detector.efficiency, detector.phase_noise).behind(ideal)
    return (lossy[which] * (np.cos(angles) + np.sin(angles))).reshape(len(beta), ideal.shape[1], -1)


@functools.lru_cache(maxsize=2)
def _coordinates(detector: "UniformDetector", beta: tuple[complex, ...], outcomes: int, dim: int) -> np.ndarray:
    """The POVM elements. They are built once for each |β|, and once for probes that share a grid."""
    sizes, which = np.unique(np.abs(beta), return_inverse=True)
    ideal = detector.ideal_elements(math.sqrt(detector.efficiency) * sizes, outcomes, dim)
    return turned_elements(detector, ideal, which, np.array(beta))


def _spiral(state: np.ndarray) -> np.ndarray:
    """Displacements that cover the state evenly: each is turned from the last by the golden angle, π(3 − √5)."""
    point = np.arange(_SPIRAL_POINTS)
    radius = math.sqrt(mean_photons(state)) + _SPIRAL_MARGIN
    sizes = radius * np.sqrt(point / (_SPIRAL_POINTS - 1))
    return (sizes * np.exp(1j * math.pi * (3 - math.sqrt(5)) * point)).round(_SPIRAL_DECIMALS)


class DisplacedDetector(DiscreteDetector):
    """A detector whose settings are displacements, and whose loss comes after them."""

    efficiency: float
    phase_noise: float
    setting: ClassVar[str | None] = "displacements"

    def pooled(self, records: list[DisplacedTable]) -> tuple[CountTable, np.ndarray] | None:
        pool, places = records[0].with_settings_of(records)
        if len(pool.counts) > _POOL_GROWTH * max(len(record.counts) for record in records):
            return None
        counts = np.zeros((len(records), *pool.counts.shape))
        for table, record, rows in zip(counts, records, places, strict=True):
            table[rows, : record.counts.shape[1]] = record.counts
        pool.counts = counts.sum(axis=0)
        return pool, counts

    def cells(self, record: Any, state: np.ndarray) -> Cells:
        return in_neighbourhoods(super().cells(record, state), record.displacement, getattr(record, "photons", None))

    def review(self, records: list[Any], labels: list[str]) -> list[str]:
        return warnings_of_lines([record.displacement[record.counts.any(axis=1)] for record in records], labels)

    def arriving_photons(self, state: np.ndarray, shots: Shots) -> tuple[np.ndarray, np.ndarray]:
        """The distinct displacements of a simulation, and after each the probability of every photon number."""
        beta = _spiral(state) if shots.settings is None else checked_displacements(shots.settings)
        beta = np.unique(beta)
        kets = _displaced_kets(tuple(beta), len(state))
        dephased = state * dephasing(len(state), self.phase_noise)
        return beta, (kets.conj() * (dephased @ kets)).sum(axis=1).real.clip(0)


class UniformDetector(DisplacedDetector):
    """A displaced detector that asks the same question after every displacement."""

    @abstractmethod
    def ideal_elements(self, sizes: np.ndarray, outcomes: int, dim: int) -> np.ndarray:
        """The POVM with no loss, for real displacements: shape (sizes, outcomes, dim, dim)."""

    def elements(self, record: DisplacedTable, dim: int) -> np.ndarray:
        return _coordinates(self, tuple(record.displacement), record.counts.shape[1], dim)


@dataclass(frozen=True, repr=False)
class BinaryDetector(DisplacedDetector):
    """A displaced detector with two outcomes, which it may confuse."""

    efficiency: float = 1.0
    readout_error: float | tuple[float, float] = 0.0
    phase_noise: float = 0.0

    def __post_init__(self) -> None:
        given: Any = self.readout_error
        pair = is_pair(given)
        both = given if pair else (given, given)
        errors = tuple(real_number(error, "readout_error", 0, 1) for error in both)
        if sum(errors) >= 1:
            raise InputError(f"readout_error must be below 0.5 on average, got {given!r}. Give errors, not fidelities.")
        object.__setattr__(self, "readout_error", errors if pair else errors[0])
        object.__setattr__(self, "phase_noise", checked_jitter(self.phase_noise))
        object.__setattr__(self, "efficiency", checked_efficiency(self.efficiency))

    @property
    def is_binary(self) -> bool:
        return True

    def confusion(self) -> np.ndarray:
        """Entry [k, j] is the probability of reading the outcome j as k."""
        from_first, from_second = np.broadcast_to(self.readout_error, 2)
        return np.array([[1 - from_first, from_second], [from_first, 1 - from_second]])


@dataclass(frozen=True, repr=False)
class Parity(BinaryDetector, UniformDetector):
    """Displaces by −β, loses 1 − `efficiency` of the photons, and reads the parity of the rest.

    `readout_error` is the chance that the wrong parity is reported, or a pair: even read as odd, odd read as even.
    `phase_noise` is the rms of a Gaussian jitter of the phase of β, in radians.
    """

    kind: ClassVar[str] = "parity"
    record_types: ClassVar[tuple[type[Record], ...]] = (ParityCounts,)
    traits: ClassVar[Traits] = Traits(
        "displaced parity measurements", COUNTS, (*DISPLACED_PARAMETERS, READOUT_ERROR), response=DisplacedResponse
    )

    def ideal_elements(self, sizes: np.ndarray, outcomes: int, dim: int) -> np.ndarray:
        parity = displacement_matrix(2 * sizes, dim, dim).real * (-1.0) ** np.arange(dim)  # D(β)PD(β)† = D(2β)P
        even, odd = (np.eye(dim) + parity) / 2, (np.eye(dim) - parity) / 2
        return np.einsum("kj,jsmn->skmn", self.confusion(), [even, odd])

    def draw(self, state: np.ndarray, shots: Shots) -> Record:
        beta, photons = self.arriving_photons(state, shots)
        parity = (1 - 2 * self.efficiency) ** np.arange(photons.shape[1])  # the mean parity of n photons after loss
        response = self.confusion() @ np.stack([1 + parity, 1 - parity]) / 2
        even, odd = shots.counts(photons @ response.T).T
        return ParityCounts(beta, even, odd)


@dataclass(frozen=True, repr=False)
class Counting(UniformDetector):
    """Displaces by −β, loses 1 − `efficiency` of the photons, and counts the rest.

    With `saturation` = s, the outcome s stands for s photons or more. A click detector has saturation 1.
    `phase_noise` is as for `Parity`.
    """

    efficiency: float = 1.0
    saturation: int | None = None
    phase_noise: float = 0.0
    kind: ClassVar[str] = "counting"
    record_types: ClassVar[tuple[type[Record], ...]] = (PhotonCounts,)
    traits: ClassVar[Traits] = Traits(
        "displaced photon counting", COUNTS, DISPLACED_PARAMETERS, response=DisplacedResponse
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "efficiency", checked_efficiency(self.efficiency))
        object.__setattr__(self, "phase_noise", checked_jitter(self.phase_noise))
        if self.saturation is not None:
            object.__setattr__(self, "saturation", whole_number(self.saturation, "saturation", 1, MOST_PHOTONS))

    def check(self, record: PhotonCounts) -> None:
        if self.saturation is not None and record.counts[:, self.saturation + 1 :].any():
            raise InputError(
                f"There are counts above the saturation of {self.saturation} photons. Raise or remove `saturation`."
            )

    def redrawn(self, record: CountTable, state: np.ndarray, rng: np.random.Generator) -> Record:
        wider = copy.copy(record)  # a table ends at the most photons that were seen, and a replica may see more
        wider.counts = np.pad(record.counts, ((0, 0), (0, _UNSEEN_PHOTONS)))
        return super().redrawn(wider, state, rng)

    def review(self, records: list[Any], labels: list[str]) -> list[str]:
        warnings = super().review(records, labels)
        has_zeros = any(record.counts[:, 0].any() for record in records)
        if sum(record.events for record in records) >= _FEWEST_FOR_ZEROS and not has_zeros:
            warnings.append(
                "No probe has a count of zero photons. If only clicks were recorded, add for each displacement "
                "a row with photons = 0 that counts the attempts without one."
            )
        return warnings

    def ideal_elements(self, sizes: np.ndarray, outcomes: int, dim: int) -> np.ndarray:
        kets = displacement_matrix(sizes, dim, outcomes).real.transpose(0, 2, 1)  # D(β)|k⟩
        elements = kets[..., :, None] * kets[..., None, :]
        if self.saturation is not None and self.saturation < outcomes:
            # Summed, since I less the other elements would lose a rare click to rounding.
            above = _displaced_kets(tuple(sizes), dim).real[..., self.saturation :]
            elements[:, self.saturation] = above @ above.transpose(0, 2, 1)
            elements[:, self.saturation + 1 :] = 0
        return elements

    def _response(self, outcomes: int, levels: int) -> np.ndarray:
        """Entry [k, n] is the probability of outcome k when n photons arrive."""
        response = binomial_loss(self.efficiency, max(levels, outcomes))[:, :levels]
        if self.saturation is not None and self.saturation < outcomes:
            response[self.saturation] = response[self.saturation :].sum(axis=0)
            response[self.saturation + 1 :] = 0
        return response[:outcomes]

    def draw(self, state: np.ndarray, shots: Shots) -> Record:
        beta, photons = self.arriving_photons(state, shots)
        highest = int(np.flatnonzero(photons.max(axis=0) > _NEVER)[-1])
        top = highest if self.saturation is None else self.saturation
        record = PhotonCounts(beta, np.full(len(beta), top), np.zeros(len(beta)))
        record.counts = shots.counts(photons @ self._response(top + 1, photons.shape[1]).T)
        return record


def in_neighbourhoods(cells: Cells, beta: np.ndarray, photons: np.ndarray | None) -> Cells:
    """The cells summed over squares of the plane, apart for each number of `photons` that was asked about.

    Shots with unlike probabilities scatter less than as many with their mean, so the test errs towards accepting.
    """
    shots = cells.observed.sum(axis=1)
    if _typical(shots) >= _FEWEST_SHOTS:
        return cells
    asked = np.zeros(len(beta)) if photons is None else photons
    for side in _SIDES:
        keys = np.stack([asked, np.rint(beta.real / side), np.rint(beta.imag / side)], axis=1)
        keys += 0.0  # turns −0 into 0
        squares, square = np.unique(keys, axis=0, return_inverse=True)
        if _typical(np.bincount(square.ravel(), shots)) >= _ENOUGH_SHOTS:
            break
    observed, expected = np.zeros((2, len(squares), cells.observed.shape[1]))
    np.add.at(observed, square.ravel(), cells.observed)
    np.add.at(expected, square.ravel(), cells.expected)
    names = [f"β near {re * side:.3g}{im * side:+.3g}i" for _, re, im in squares]
    if photons is not None:
        names = [f"{name}, n = {n:g}" for name, n in zip(names, squares[:, 0], strict=True)]
    return Cells(observed, expected, names, cells.moments)


def _typical(shots: np.ndarray) -> float:
    """The size of the group that a shot is in, on average."""
    return float(shots @ shots / max(shots.sum(), 1))
