"""The Wigner function, as displaced parity measures it. It integrates to 1."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from scipy import integrate

from csqpt_torch._core.kernels.bases import Basis
from csqpt_torch._detectors.grids.coherent_fits import peak
from csqpt_torch._detectors.grids.detector import GridDetector, readings_of
from csqpt_torch._detectors.grids.gaussian import Readings
from csqpt_torch._detectors.grids.noise_model import GAUSSIAN
from csqpt_torch._detectors.grids.parameters import CENTRE, CONVENTIONS, LEVELS, QUADRATURE_AXES, SCALE_BY_TRACE
from csqpt_torch._detectors.grids.readout import UncertainGrid
from csqpt_torch._detectors.grids.record import Grid, Plane
from csqpt_torch._detectors.grids.review import SIGMAS, Outline, edge_of
from csqpt_torch._detectors.grids.scatter import WIDEST_STEP
from csqpt_torch._detectors.grids.separable import ParityBasis, parity_table
from csqpt_torch._detectors.traits import Traits

_HIGHEST_POINTS = 9  # of a reference, that are tried as its centre
_BEYOND_REACH = 1.0  # a Fock state's outer ring, at |β| = √n, is felt this far inside it
_FEWEST_ALONG = 7  # points along each axis
_FULLEST_GAP = 0.1  # the share of a lattice that may be empty
_LEAST_SPAN = 3.0  # of each axis. Not even the vacuum falls to 0 in a narrower window.
_TAIL_LENGTH = 0.3  # over which the vacuum falls by a factor e, once it is down to a few per cent


class WignerGrid(Plane):
    """Averaged values at the displacements β = re + i·im, in the units that the detector's `full_scale` describes.

    Either `value` is a matrix, and `re` and `im` are its axes; its rows run along `im`, as in QuTiP and imshow,
    unless `transpose` is set or the labels of xarray or pandas say otherwise. Or all three have one shape, with an
    entry for each point. `sigma` is the standard deviation of each value. Points whose value is NaN or masked are left
    out, and so is the padding of an aborted scan. The other keywords are those of `ParityCounts`.

    Attributes:
        displacement, value, sigma: One entry for each point that was kept. `sigma` may be None.
        missing: How many points were left out for being NaN or masked.
        aborted: The signs of an aborted scan, in words.
        exchanged: Where the points would lie with re and im the other way round; None for a matrix that is not square.

    >>> WignerGrid([-1, 0, 1], [0.5, 0], [[0.1, 0.4, 0.1], [0.1, 0.6, float("nan")]]).displacement
    array([-1.+0.5j,  0.+0.5j,  1.+0.5j, -1.+0.j ,  0.+0.j ])
    """

    value_words: ClassVar[dict[str, str]] = {"value": "value values w wigner wignerfunction wignerdata parity signal z"}


@dataclass(frozen=True, repr=False)
class Wigner(GridDetector):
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

    kind: ClassVar[str] = "wigner"
    record_types: ClassVar[tuple[type[Grid], ...]] = (WignerGrid,)
    plane_type: ClassVar[type[Plane]] = WignerGrid
    function: ClassVar[str] = "Wigner function"
    symbols: ClassVar[dict[str, str]] = {"value": "parity"}
    usual_scale: ClassVar[float] = 2 / math.pi  # W(β) = (2/π) ⟨Π(β)⟩ integrates to 1
    traits: ClassVar[Traits] = Traits(
        "sampling the Wigner function",
        GAUSSIAN,
        (*LEVELS, QUADRATURE_AXES, SCALE_BY_TRACE, replace(CENTRE, mimics_displacement=True), *CONVENTIONS),
        UncertainGrid,
        since_format=2,
    )

    def basis(self, column: str, dim: int, device: torch.device) -> Basis:
        return ParityBasis(parity_table(dim), self.phase_noise, device)

    def coherent(self, column: str, beta: np.ndarray, alpha: complex) -> np.ndarray:
        return peak(beta, alpha)

    def likely_amplitudes(self, grid: WignerGrid) -> np.ndarray:
        beta, parity, sigma = readings_of(self, grid)
        return beta[np.argsort(-parity / sigma)[:_HIGHEST_POINTS]]

    def outline(self, grid: WignerGrid) -> Outline | None:
        return _outline(readings_of(self, grid))

    def reach(self, grid: WignerGrid) -> float:
        return float(np.abs(grid.displacement).max()) + _BEYOND_REACH


def _outline(readings: Readings) -> Outline | None:
    """None unless the points fill a rectangle that is fine and wide enough."""
    beta, parity, sigma = readings
    re, column = np.unique(beta.real, return_inverse=True)
    im, row = np.unique(beta.imag, return_inverse=True)
    if not (_is_fine_and_wide(re) and _is_fine_and_wide(im)):
        return None
    if len(np.unique(beta)) < (1 - _FULLEST_GAP) * len(re) * len(im):
        return None
    order = np.lexsort((column, row))
    lines = np.split(order, np.flatnonzero(np.diff(row[order])) + 1)
    integral = integrate.trapezoid([integrate.trapezoid(parity[line], beta.real[line]) for line in lines], im)
    area = 2 / math.pi * float(np.ptp(re) * np.ptp(im))
    noise = math.sqrt(np.mean(sigma**2))

    rim = np.isin(column, (0, len(re) - 1)) | np.isin(row, (0, len(im) - 1))
    perimeter = 2 * (np.ptp(re) + np.ptp(im))
    beyond = 2 / math.pi * perimeter * _TAIL_LENGTH * abs(parity[rim].mean())  # what a tail outside would add
    error = area * noise / math.sqrt(len(beta)) + beyond / SIGMAS
    return Outline(*edge_of(readings, rim), 2 / math.pi * float(integral), float(error), area, "integrates to")


def _is_fine_and_wide(axis: np.ndarray) -> bool:
    return bool(len(axis) >= _FEWEST_ALONG and np.ptp(axis) >= _LEAST_SPAN and np.median(np.diff(axis)) <= WIDEST_STEP)
