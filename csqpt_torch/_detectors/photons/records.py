"""Counts that were taken after displacements, and the checks on those displacements."""

import copy
from typing import Any, ClassVar, Self

import numpy as np

from csqpt_torch._detectors.checks import listed
from csqpt_torch._detectors.corrections import plane_offset
from csqpt_torch._detectors.discrete import CountTable
from csqpt_torch._detectors.record import Columns, cell_indices, moments_in_words, plane_columns, rescaled_points
from csqpt_torch._detectors.recording.conventions import Stated, checked_sign
from csqpt_torch._detectors.recording.labels import paired
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import coded
from csqpt_torch._support.validate import count_array, finite_array, real_number

MOST_PHOTONS = 400  # the largest photon number that a record may name
_LARGEST_DISPLACEMENT = 12.0  # a larger one is taken for a mistake in the units
_OFF_LINE = 1e-6  # points count as on a line if |Σβ²| is within this share of Σ|β|²


class DisplacedTable(CountTable):
    """Counts whose settings are displacements, with one row for each distinct setting."""

    displacement: np.ndarray
    row_fields: ClassVar[tuple[str, ...]] = ("displacement", "counts")

    def _fill(self, displacement: Any, outcome: np.ndarray, counts: np.ndarray, stated: Stated, width: int) -> None:
        """Sum rows (β, outcome, count) into a table with one row for each distinct β."""
        beta = true_displacements(displacement, stated)
        if counts.shape[-1:] != beta.shape or outcome.shape != counts.shape:
            raise InputError(f"Every column needs one entry for each of the {len(beta)} displacements.")
        self.stated = stated
        self.displacement, row = np.unique(beta, return_inverse=True)
        self.counts = np.zeros((len(self.displacement), width))
        np.add.at(self.counts, (np.broadcast_to(row, counts.shape), outcome), counts)

    def setting_keys(self) -> np.ndarray:
        """For each row, a value that can be sorted, and is the same just where the setting is."""
        return self.displacement

    def with_settings_of(self, records: list[Self]) -> tuple[Self, list[np.ndarray]]:
        """An empty copy with each setting that any of the records has, and the rows of each record's in it."""
        keys = [record.setting_keys() for record in records]
        _, first, rows = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
        pool = copy.copy(self)
        for name in set(self.row_fields) - {"counts"}:
            setattr(pool, name, np.concatenate([getattr(record, name) for record in records])[first])
        pool.counts = np.zeros((len(first), max(record.counts.shape[1] for record in records)))
        return pool, np.split(rows, np.cumsum([len(each) for each in keys])[:-1])

    def setting_names(self) -> list[str]:
        return [f"β = {beta.real:.3g}{beta.imag:+.3g}i" for beta in self.displacement]

    def rescaled(self, offsets: Any = 0.0, gains: Any = 1.0) -> Self:
        other = copy.copy(self)
        other.displacement = rescaled_points(self.displacement, offsets, gains)
        return other

    def mirrored(self) -> Self:
        other = copy.copy(self)
        other.displacement = self.displacement.conj()
        other, (rows,) = other.with_settings_of([other])  # in order again
        other.counts[rows] = self.counts
        return other

    def summary(self) -> list[str]:
        sizes = np.abs(np.unique(self.displacement))
        return [f"{len(sizes)} displacement(s), |β| from {sizes.min():.4g} to {sizes.max():.4g}"]


class ParityCounts(DisplacedTable):
    """Counts of even and odd parity after displacing by −β, for each complex β in `displacement`.

    The attribute `counts` has one row (even, odd) for each distinct β. The true β is (`displacement` − `offset`) ·
    `displacement_scale`, with the offset complex or as [re, im].
    """

    def __init__(
        self,
        displacement: Any,
        even: Any,
        odd: Any,
        *,
        phase_sign: int = 1,
        offset: Any = 0.0,
        displacement_scale: float = 1.0,
    ) -> None:
        displacement, even, odd = paired(displacement=displacement, even=even, odd=odd)
        columns = [count_array(even, "even").ravel(), count_array(odd, "odd").ravel()]
        if len(columns[0]) != len(columns[1]):
            raise InputError("even and odd need one entry each for every displacement, but differ in length.")
        counts = np.stack(columns)
        stated = stated_plane(phase_sign, offset, displacement_scale)
        self._fill(displacement, np.indices(counts.shape)[0], counts, stated, 2)

    def columns(self) -> Columns:
        return {**plane_columns(self.displacement), "even": self.counts[:, 0], "odd": self.counts[:, 1]}

    def summary(self) -> list[str]:
        return [*super().summary(), f"parity {moments_in_words(np.array([1.0, -1.0]), self.counts.sum(axis=0))}"]


class PhotonCounts(DisplacedTable):
    """Rows of (β, photons, count): how often that many photons were seen after displacing by −β.

    Include the rows with zero photons. The attribute `counts` has one row for each distinct β, and one column
    for each photon number. The keywords are those of `ParityCounts`.
    """

    def __init__(
        self,
        displacement: Any,
        photons: Any,
        count: Any,
        *,
        phase_sign: int = 1,
        offset: Any = 0.0,
        displacement_scale: float = 1.0,
    ) -> None:
        displacement, photons, count = paired(displacement=displacement, photons=photons, count=count)
        seen = checked_photons(photons)
        width = int(seen.max(initial=0)) + 1
        stated = stated_plane(phase_sign, offset, displacement_scale)
        self._fill(displacement, seen, count_array(count, "count").ravel(), stated, width)

    def columns(self) -> Columns:
        setting, photons = cell_indices(self.counts)
        return {**plane_columns(self.displacement[setting]), "photons": photons, "count": self.counts.ravel()}

    def summary(self) -> list[str]:
        totals = self.counts.sum(axis=0)
        moments = moments_in_words(np.arange(len(totals)), totals)
        return [*super().summary(), f"photons {moments}, highest {np.flatnonzero(totals)[-1]}"]


def checked_photons(photons: Any) -> np.ndarray:
    """Photon numbers, as a vector of integers."""
    numbers = count_array(photons, "photons").ravel()
    if (numbers % 1).any() or (numbers > MOST_PHOTONS).any():
        raise InputError(f"photons must be whole numbers up to {MOST_PHOTONS}. Check the order of the columns.")
    return numbers.astype(np.intp)


def stated_plane(phase_sign: int, offset: Any, displacement_scale: float) -> Stated:
    """The conventions of displacements, checked."""
    scale = real_number(displacement_scale, "displacement_scale", 0, above=True)
    return Stated(offsets=plane_offset(offset, "offset"), displacement_scale=scale, phase_sign=checked_sign(phase_sign))


def true_displacements(displacement: Any, stated: Stated) -> np.ndarray:
    """From a laboratory's conventions to the project's, as a vector."""
    given = finite_array(displacement, "displacement", complex)
    beta = checked_displacements((given - complex(*stated.offsets)) * stated.displacement_scale)
    return beta if stated.phase_sign == 1 else beta.conj()


def checked_displacements(displacement: Any) -> np.ndarray:
    """Displacements in photon units, as a vector."""
    beta = finite_array(displacement, "displacement", complex).ravel()
    if np.abs(beta).max(initial=0) > _LARGEST_DISPLACEMENT:
        raise InputError(
            f"A displacement has size {np.abs(beta).max():.4g}, above the limit of {_LARGEST_DISPLACEMENT:g}. "
            "Give displacements in photon units, so that |β|² is a mean photon number."
        )
    return beta


def is_on_a_line(beta: np.ndarray) -> bool:
    """Whether the points lie on one line through 0. Only then is |Σβ²| as large as Σ|β|²."""
    return bool(abs((beta**2).sum()) >= (1 - _OFF_LINE) * (np.abs(beta) ** 2).sum())


@coded("undetermined")
def warnings_of_lines(displacements: list[np.ndarray], labels: list[str]) -> list[str]:
    """A warning for the probes whose displacements lie on one line through 0."""
    flat = [label for beta, label in zip(displacements, labels, strict=True) if is_on_a_line(beta)]
    if not flat:
        return []
    return [
        f"The displacements of {listed(flat)} lie on one line through 0, so they cannot tell a state from its "
        "mirror image. That is enough only for photon statistics, or for a phase-invariant process fitted as "
        "one, with amplitudes of several complex phases. Otherwise add displacements, or check the column im."
    ]
