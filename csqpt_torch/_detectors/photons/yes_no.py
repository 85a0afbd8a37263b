"""The detector that displaces the mode by −β and asks: are there exactly n photons?"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from csqpt_torch._detectors.base import Cells, Shots
from csqpt_torch._detectors.counts.noise_model import COUNTS
from csqpt_torch._detectors.photons.displaced import DISPLACED_PARAMETERS, BinaryDetector, turned_elements
from csqpt_torch._detectors.photons.readout_error import READOUT_ERROR
from csqpt_torch._detectors.photons.records import DisplacedTable, checked_photons, stated_plane, true_displacements
from csqpt_torch._detectors.photons.response import DisplacedResponse
from csqpt_torch._detectors.record import Columns, Record, plane_columns
from csqpt_torch._detectors.recording.labels import paired
from csqpt_torch._detectors.traits import Traits
from csqpt_torch._physics.fock import binomial_loss, displacement_matrix
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import count_array

_USUAL_PHOTONS = (0, 1, 2)  # what a simulation asks about unless it is told


class YesNoCounts(DisplacedTable):
    """How often the answer was `yes`, and how often `no`, to: exactly so many `photons`, after displacing by −β?

    `photons` is one number, or one for each complex β in `displacement`. Without `no`, each row is a single shot,
    and `yes` is 1 or 0. The attribute `counts` has one row (yes, no) for each distinct pair of β and n.
    The keywords are those of `ParityCounts`.
    """

    photons: np.ndarray
    row_fields = ("displacement", "photons", "counts")

    def __init__(
        self,
        displacement: Any,
        photons: Any,
        yes: Any,
        no: Any = None,
        *,
        phase_sign: int = 1,
        offset: Any = 0.0,
        displacement_scale: float = 1.0,
    ) -> None:
        displacement, photons, yes, no = paired(displacement=displacement, photons=photons, yes=yes, no=no)
        yeses = count_array(yes, "yes").ravel()
        if no is None and not np.isin(yeses, (0, 1)).all():
            raise InputError("Without `no`, each row is a single shot, so yes must be 1 or 0. For counts, give both.")
        noes = 1 - yeses if no is None else count_array(no, "no").ravel()
        self.stated = stated_plane(phase_sign, offset, displacement_scale)
        beta = true_displacements(displacement, self.stated)
        asked = checked_photons(photons)
        if not len(beta) == len(yeses) == len(noes) or len(asked) not in (1, len(beta)):
            raise InputError(f"Every column needs one entry for each of the {len(beta)} displacements.")
        settings, row = np.unique(_keys(beta, asked), return_inverse=True)
        self.displacement, self.photons = settings["beta"].copy(), settings["photons"].copy()
        self.counts = np.zeros((len(settings), 2))
        np.add.at(self.counts, row, np.stack([yeses, noes], axis=1))

    def setting_keys(self) -> np.ndarray:
        return _keys(self.displacement, self.photons)

    def setting_names(self) -> list[str]:
        return [f"{name}, n = {n}" for name, n in zip(super().setting_names(), self.photons, strict=True)]

    def columns(self) -> Columns:
        yes, no = self.counts.T
        return {**plane_columns(self.displacement), "photons": self.photons, "yes": yes, "no": no}

    def summary(self) -> list[str]:
        answers = {n: self.counts[self.photons == n].sum(axis=0) for n in np.unique(self.photons)}
        return [*super().summary(), *(f"n = {n}: {yes:,.0f} yes, {no:,.0f} no" for n, (yes, no) in answers.items())]


def _keys(beta: np.ndarray, photons: np.ndarray) -> np.ndarray:
    keys = np.empty(len(beta), [("photons", np.intp), ("beta", complex)])
    keys["photons"], keys["beta"] = photons, beta
    return keys


@dataclass(frozen=True, repr=False)
class YesNo(BinaryDetector):
    """Displaces by −β, loses 1 − `efficiency` of the photons, and says whether exactly n are left.

    `readout_error` is the chance of the wrong answer, or a pair: yes read as no, and no read as yes.
    `phase_noise` is as for `Parity`.
    """

    kind: ClassVar[str] = "yes-no"
    record_types: ClassVar[tuple[type[Record], ...]] = (YesNoCounts,)
    traits: ClassVar[Traits] = Traits(
        "displaced yes-or-no tests of the photon number",
        COUNTS,
        (*DISPLACED_PARAMETERS, READOUT_ERROR),
        response=DisplacedResponse,
        since_format=2,
    )

    def elements(self, record: Any, dim: int) -> np.ndarray:
        return _coordinates(self, tuple(record.displacement), tuple(record.photons), dim)

    def cells(self, record: Any, state: np.ndarray) -> Cells:
        """The mean outcome is the share of yeses."""
        return replace(super().cells(record, state), moments=np.array([[1.0, 0.0]]))

    def draw(self, state: np.ndarray, shots: Shots) -> Record:
        asked = np.unique(checked_photons(_USUAL_PHOTONS if shots.photons is None else shots.photons))
        beta, arriving = self.arriving_photons(state, shots)
        levels = arriving.shape[1]
        surviving = binomial_loss(self.efficiency, max(levels, asked.max() + 1))[asked, :levels]
        left = arriving @ surviving.T  # the probability that exactly n are left, by displacement and n
        yes = left.T.ravel().clip(0, 1)
        counts = shots.counts(np.stack([yes, 1 - yes], axis=1) @ self.confusion().T)
        return YesNoCounts(np.tile(beta, len(asked)), asked.repeat(len(beta)), *counts.T)


@functools.lru_cache(maxsize=2)
def _coordinates(detector: YesNo, beta: tuple[complex, ...], photons: tuple[int, ...], dim: int) -> np.ndarray:
    """With no loss and no error, yes is the projector on D(β)|n⟩. It is built once for each pair of |β| and n."""
    (sizes, asked), which = np.unique([np.abs(beta), photons], axis=1, return_inverse=True)
    matrices = displacement_matrix(math.sqrt(detector.efficiency) * sizes, dim, int(asked.max()) + 1).real
    kets = matrices[np.arange(len(sizes)), :, asked.astype(np.intp)]
    yes = kets[:, :, None] * kets[:, None, :]
    ideal = np.einsum("kj,jsmn->skmn", detector.confusion(), [yes, np.eye(dim) - yes])
    return turned_elements(detector, ideal, which.ravel(), np.array(beta))
