"""What a detector recorded for one probe, and all that may be done with it whichever detector that was."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np

from csqpt_torch._detectors.recording.conventions import Stated, quadrature_units
from csqpt_torch._detectors.recording.lattice import Lattice, find_lattice

Columns = dict[str, np.ndarray]


class Record(ABC):
    """What a detector recorded for one probe, in the project's conventions."""

    row_fields: ClassVar[tuple[str, ...]]  # the arrays that have one entry for each sample or setting
    stated: Stated = Stated()
    can_herald: ClassVar[bool] = True  # or else its readings are averages, in which failures cannot count
    has_recorded_phase: ClassVar[bool] = True  # or else it was recovered from the data

    @property
    @abstractmethod
    def events(self) -> float:
        """The number of recorded events."""

    @property
    def modes(self) -> int | None:
        """The number of modes measured, where the record shows it."""
        return 1

    @property
    def size(self) -> int:
        """The number of terms that it gives the likelihood: bins, or else samples."""
        return np.size(self.counts) if hasattr(self, "counts") else int(self.events)

    def share(self, rank: int, ranks: int) -> Self:
        """Every `ranks`-th row, from row `rank`. The shares are disjoint, and together the whole."""
        part = copy.copy(self)
        for name in self.row_fields:
            setattr(part, name, getattr(self, name)[rank::ranks].copy())
        return part

    @property
    def channels(self) -> int:
        """How many real numbers make up one outcome or one displacement: its modes, or its two parts."""
        return 2

    def file_units(self, stated: Stated) -> np.ndarray:
        """For each channel, the project's unit in these conventions of a laboratory, and with their sign."""
        return np.array([1, stated.phase_sign]) / stated.displacement_scale

    def rescaled(self, offsets: Any = 0.0, gains: Any = 1.0) -> Self:
        """With (value − offset) / gain for each quadrature or displacement. Both may differ between the channels."""
        raise TypeError(f"{type(self).__name__} has no scale.")

    def log_jacobian(self, gains: Any) -> float:
        """What makes the log-likelihood of the `rescaled` record one of this. It is 0 unless it holds densities."""
        return 0.0

    def mirrored(self) -> Self:
        """With the other `phase_sign`."""
        raise TypeError(f"{type(self).__name__} has no phase.")

    def finely_binned(self) -> "Record":
        """In bins that hide no fault of the calibration, where a detector's own bins would."""
        return self

    def misfit_from_phase(self) -> float:
        """The χ² that errors of the phases add to a right model."""
        return 0.0

    def as_points(self) -> Self:
        """The record as format 1 understood it: with no ADC, and so with no correction for one."""
        return self

    def with_first_noise(self) -> Self:
        """The record with the estimate of its noise that formats 1 and 2 made."""
        return self

    def columns(self) -> Columns:
        """The record as the named columns of a file."""
        raise TypeError(f"No file holds {type(self).__name__}.")

    def summary(self) -> list[str]:
        """Lines that let a user check that the data were understood."""
        return []

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.events:g} events)"


class Samples(Record):
    """Continuous outcomes, on one or two channels.

    Attributes:
        sheppard: For each channel, what the values were multiplied by, since the variance of a vacuum file
            held the ADC's rounding.
    """

    is_complex: ClassVar[bool] = False  # whether the channels are the two parts of one outcome
    sheppard: tuple[float, float] = (1.0, 1.0)
    _set_lattices: tuple[Lattice | None, ...] | None = None

    @abstractmethod
    def channel_values(self) -> Iterable[np.ndarray]:
        """The values of each channel."""

    @abstractmethod
    def remove_drift(self, kind: str, start: np.ndarray, end: np.ndarray) -> None:
        """Take out a steady change from the first sample to the last. Arrays are replaced, never written into.

        The `kind` is "phase", by which the local oscillator was ahead of the recorded one; "offset"; or "gain", as its
        logarithm. Each end has a value for each mode, or for each part of a complex offset.
        """

    @property
    def lattices(self) -> tuple[Lattice | None, ...]:
        """For each channel, the ADC's levels if the values keep to such. Unless set, they follow the values."""
        return self._set_lattices or tuple(map(find_lattice, self.channel_values()))

    @lattices.setter
    def lattices(self, lattices: tuple[Lattice | None, ...]) -> None:
        self._set_lattices = lattices

    def share(self, rank: int, ranks: int) -> Self:
        part = super().share(rank, ranks)
        part.lattices = self.lattices
        return part

    @abstractmethod
    def series(self) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """The values of each channel in the order of time, with their phases if they have any."""

    def between(self, start: int, stop: int) -> Self:
        """Successive samples."""
        part = copy.copy(self)
        for name in self.row_fields:
            setattr(part, name, getattr(self, name)[start:stop])
        return part

    def undrifted(self, kind: str, start: np.ndarray, end: np.ndarray) -> Self:
        """A copy after `remove_drift`."""
        other = copy.copy(self)
        other.remove_drift(kind, start, end)
        return other

    def file_units(self, stated: Stated) -> np.ndarray:
        return quadrature_units(stated, self.channels, is_complex=self.is_complex)

    def log_jacobian(self, gains: Any) -> float:
        return -float(self.events * np.log(np.broadcast_to(gains, self.channels)).sum())

    def rescaled(self, offsets: Any = 0.0, gains: Any = 1.0) -> Self:
        """Here only the ADC's levels move. A subclass moves its values."""
        other = copy.copy(self)
        offsets, gains = (np.broadcast_to(each, self.channels) for each in (offsets, gains))
        other.lattices = tuple(
            lattice and Lattice((lattice.origin - offset) / gain, lattice.step / gain)
            for lattice, offset, gain in zip(self.lattices, offsets, gains, strict=False)
        )
        return other


def rescaled_points(points: np.ndarray, offsets: Any, gains: Any) -> np.ndarray:
    """(value − offset) / gain, for each part of these complex numbers."""
    offsets, gains = np.broadcast_to(offsets, 2), np.broadcast_to(gains, 2)
    return (points.real - offsets[0]) / gains[0] + 1j * ((points.imag - offsets[1]) / gains[1])


def plane_columns(points: np.ndarray) -> Columns:
    """Complex numbers as two columns."""
    return {"re": points.real, "im": points.imag}


def cell_indices(counts: np.ndarray) -> np.ndarray:
    """The row and the column of each entry of `counts.ravel()`."""
    return np.indices(counts.shape).reshape(2, -1)


def moments_in_words(values: np.ndarray, weights: np.ndarray | None = None) -> str:
    """The mean and the variance, for a `summary`."""
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.average(values, weights=weights)
        return f"mean {mean:.4g}, variance {np.average((values - mean) ** 2, weights=weights):.4g}"
