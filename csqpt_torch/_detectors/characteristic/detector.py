"""The detector of χ(β) = Tr[ρD(β)].

With the parity P = (−1)ⁿ and the displaced parity Π, D(β) = Π(β/2) P. So χ(β) = Tr[Π(β/2) Pρ], and its two parts are
the Wigner functions, at β/2, of the Hermitian matrices (Pρ + ρP)/2 and (Pρ − ρP)/2i. The first holds the elements ρₘₙ
with even m + n, and the second those with odd m + n.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from csqpt_torch._core.kernels.bases import Basis
from csqpt_torch._detectors.characteristic.record import IMAGINARY, REAL, CharacteristicGrid, CharacteristicPart
from csqpt_torch._detectors.checks import listed
from csqpt_torch._detectors.grids.detector import GridDetector, readings_of
from csqpt_torch._detectors.grids.noise_model import GAUSSIAN
from csqpt_torch._detectors.grids.parameters import CENTRE, CONVENTIONS, LEVELS, SCALE_BY_TRACE
from csqpt_torch._detectors.grids.readout import UncertainGrid
from csqpt_torch._detectors.grids.record import Grid, Plane
from csqpt_torch._detectors.grids.review import Outline, edge_of
from csqpt_torch._detectors.grids.separable import ParityBasis, parity_table
from csqpt_torch._detectors.traits import Traits
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import MAX_CUTOFF
from csqpt_torch._support.notices import coded

_AT_ORIGIN = 1e-9  # a smaller |β| is 0
_RIM = 0.1  # the outermost share of the points
_FEWEST_ON_RIM = 12
_TRIAL_STEP, _MOST_TRIAL, _BEST_TRIALS = 0.25, 6.0, 5  # of the amplitudes that are tried on a reference
_BEYOND_REACH = 1.0  # in amplitude: a state's own width
_UNSEEN = {REAL: "the coherences between even and odd photon numbers", IMAGINARY: "the photon numbers"}  # by it alone


@dataclass(frozen=True, repr=False)
class Characteristic(GridDetector):
    """Reads background + full_scale · Re χ(β), and the same of Im χ(β), with Gaussian noise. χ(β) = Tr[ρD(β)].

    Its attributes are those of `Wigner`. The default `full_scale` is 1, and a `vacuum` is a `CharacteristicGrid`.
    """

    kind: ClassVar[str] = "characteristic"
    record_types: ClassVar[tuple[type[Grid], ...]] = (CharacteristicGrid,)
    plane_type: ClassVar[type[Plane]] = CharacteristicPart
    function: ClassVar[str] = "characteristic function"
    symbols: ClassVar[dict[str, str]] = {REAL: "Re χ", IMAGINARY: "Im χ"}
    usual_scale: ClassVar[float] = 1.0
    traits: ClassVar[Traits] = Traits(
        "sampling the characteristic function",
        GAUSSIAN,
        (*LEVELS, SCALE_BY_TRACE, CENTRE, *CONVENTIONS),
        UncertainGrid,
        since_format=3,
    )

    def basis(self, column: str, dim: int, device: torch.device) -> Basis:
        return ParityBasis(_table(column, dim), self.phase_noise, device)

    def coherent(self, column: str, beta: np.ndarray, alpha: complex) -> np.ndarray:
        """χ(β) = exp(−|β|²/2 + βα* − β*α)."""
        angle = 2 * (beta * np.conj(alpha)).imag
        return np.exp(-(np.abs(beta) ** 2) / 2) * (np.cos(angle) if column == REAL else np.sin(angle))

    def likely_amplitudes(self, grid: CharacteristicGrid) -> np.ndarray:
        """Those of a lattice whose fringes overlap the values most."""
        if grid.planes[-1].column != IMAGINARY:
            raise InputError("Re χ alone cannot tell the amplitude α from −α. Record value_im too, or give alpha.")
        largest = min(self.reach(grid), _MOST_TRIAL)
        axis = np.arange(-largest, largest + _TRIAL_STEP, _TRIAL_STEP)
        trials = (axis + 1j * axis[:, None]).ravel()
        overlaps = np.zeros(len(trials))
        for plane in grid.planes:
            beta, value, sigma = readings_of(self, plane)
            overlaps += [self.coherent(plane.column, beta, alpha) @ (value / sigma**2) for alpha in trials]
        return trials[np.argsort(-overlaps)[:_BEST_TRIALS]]

    def outline(self, grid: CharacteristicGrid) -> Outline | None:
        """χ(0) is the trace. The edge counts only where it is flat, since the tail of χ may have either sign."""
        plane = grid.planes[0]
        beta, value, sigma = readings = readings_of(self, plane)
        origin = np.abs(beta) < _AT_ORIGIN
        if plane.column != REAL or not origin.any() or _RIM * len(beta) < _FEWEST_ON_RIM:
            return None
        edge, edge_error, is_flat = edge_of(readings, np.abs(beta) >= np.quantile(np.abs(beta), 1 - _RIM))
        has_ended = is_flat and bool(self.coherent(REAL, np.abs(beta).max(), 0) < edge_error)
        weights = sigma[origin] ** -2.0
        trace = float(np.average(value[origin], weights=weights))
        return Outline(edge * has_ended, edge_error, True, trace, float(weights.sum()) ** -0.5, 1.0, "has χ(0) =")

    def reach(self, grid: CharacteristicGrid) -> float:
        """An amplitude α makes fringes of the period π/|α|, which the steps of the grid must resolve."""
        beta = np.unique(grid.planes[0].displacement)
        sides = np.ptp(beta.real), np.ptp(beta.imag)
        step = max(math.sqrt(math.prod(sides) / len(beta)), max(sides) / len(beta), _AT_ORIGIN)
        return min(math.pi / (2 * step) + _BEYOND_REACH, math.sqrt(MAX_CUTOFF[1]))

    @coded("grid")
    def review(self, records: list[Any], labels: list[str]) -> list[str]:
        warnings = super().review(records, labels)
        measured = [[plane.column for plane in grid.planes] for grid in records]
        for column, unseen in _UNSEEN.items():
            alone = [label for label, columns in zip(labels, measured, strict=True) if columns == [column]]
            if alone:
                warnings.append(
                    f"Only {self.symbols[column]} was measured for {listed(alone)}, and it says nothing of {unseen}. "
                    "Only positivity, a symmetry or other probes can bound those, so rely on no figure without its "
                    "interval. Measure the other part too if you can."
                )
        return warnings


@functools.lru_cache(maxsize=4)
def _table(column: str, dim: int) -> np.ndarray:
    """The `parity_table` after P. A real coordinate is Re ρₘₙ + Im ρₘₙ, so a factor −i also exchanges m and n."""
    parities, table = parity_table(dim), np.zeros_like(parity_table(dim))
    for total in range(0 if column == REAL else 1, len(table), 2):
        m = np.arange(max(0, total - dim + 1), min(total, dim - 1) + 1)
        table[total, m] = (-1.0) ** m[:, None] * parities[total, m if column == REAL else total - m]
    return table
