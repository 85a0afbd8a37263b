"""Homodyne data: samples, histograms, and the way from one to the other."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from csqpt_torch._detectors.corrections import per_channel, remove_drift
from csqpt_torch._detectors.record import Columns, Record, Samples, cell_indices, moments_in_words
from csqpt_torch._detectors.recording.binning import bin_centres, fine_bins, merged_bins, tally
from csqpt_torch._detectors.recording.conventions import (
    Stated,
    fixed_phases,
    phase_scale,
    quadrature_units,
    standardised,
    tamed,
)
from csqpt_torch._detectors.recording.labels import Axis, check_mode_order, is_transposed, paired
from csqpt_torch._detectors.recording.lattice import felt
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import PerMode, count_array, finite_array

PHASE_WORDS = ("phases", "theta", "phi", "angle")  # that a labelled array may have for the dimension of its phases
_QUADRATURE_STEP, _PHASE_STEP = 0.02, math.tau / 720  # of `finely_binned`
_BIN_WORDS = ("x", "bin", "bins")


class HomodyneSamples(Samples):
    """Quadratures with their local-oscillator phases: shape (samples,), or (samples, 2) for two modes.

    One `phase` may stand for all the samples. The keywords say how your numbers are meant. The attributes
    hold them converted to radians and vacuum variance 1/2. Whole ADC counts are recognised, and each stands for
    the step around it.

    `offset` is the vacuum's mean, in your units. It and `vacuum_variance` may be pairs for two modes. `drift` gives
    the "phase", "offset" or "gain" at the first sample and the last, as in {"phase": [0, 0.1]}, and is taken out.
    """

    row_fields = ("phase", "quadrature")

    def __init__(
        self,
        phase: Any,
        quadrature: Any,
        *,
        vacuum_variance: PerMode = 0.5,
        phase_unit: str = "rad",
        phase_sign: int = 1,
        offset: PerMode = 0.0,
        drift: Mapping[str, Any] | None = None,
    ) -> None:
        quadrature, phase = paired(quadrature=quadrature, phase=phase)
        check_mode_order(quadrature, "quadrature")
        check_mode_order(phase, "phase")
        x = _without_single_column(finite_array(quadrature, "quadrature"))
        theta = _without_single_column(finite_array(phase, "phase"))
        if not (x.ndim == 1 or (x.ndim == 2 and x.shape[1] == 2)):
            raise InputError(f"quadrature must have shape (samples,), or (samples, 2) for two modes; got {x.shape}.")
        if theta.shape not in (x.shape, x.shape[1:], ()):
            raise InputError(f"Give one phase for each quadrature, or one for all: got {theta.shape} for {x.shape}.")
        self.phase = np.broadcast_to(theta, x.shape) * phase_scale(phase_unit, phase_sign)
        self.stated = stated_quadratures(x.ndim, vacuum_variance, offset, phase_unit, phase_sign)
        self.quadrature = standardised(x, self.stated, slice(x.ndim))
        if drift is not None:
            remove_drift(self, drift)

    def channel_values(self) -> np.ndarray:
        return np.atleast_2d(self.quadrature.T)

    def remove_drift(self, kind: str, start: np.ndarray, end: np.ndarray) -> None:
        drift = np.linspace(start, end, len(self.quadrature)).reshape(self.quadrature.shape)
        if kind == "phase":
            self.phase = self.phase + drift
            return
        self.quadrature = self.quadrature - drift if kind == "offset" else self.quadrature * np.exp(-drift)
        self.lattices = (None,) * self.modes  # the values have left an ADC's levels

    def as_points(self) -> Self:
        points = copy.copy(self)
        points.quadrature = self.quadrature / self.sheppard[: self.modes]
        points.lattices = (None, None)
        return points

    @property
    def events(self) -> float:
        return len(self.quadrature)

    @property
    def modes(self) -> int:
        return self.quadrature.ndim

    @property
    def channels(self) -> int:
        return self.modes

    def series(self) -> list[tuple[np.ndarray, np.ndarray | None]]:
        return list(zip(self.channel_values(), np.atleast_2d(self.phase.T), strict=True))

    def rescaled(self, offsets: Any = 0.0, gains: Any = 1.0) -> Self:
        other = super().rescaled(offsets, gains)
        other.quadrature = (self.quadrature - offsets) / gains
        return other

    def mirrored(self) -> Self:
        other = copy.copy(self)
        other.phase = -self.phase
        return other

    def finely_binned(self) -> Record:
        """A fit folds the phases to half a turn. These bins do not, since that would hide an offset."""
        if self.modes == 2:
            return self
        bins = fine_bins(self.quadrature, _QUADRATURE_STEP, felt(self.lattices[0]))
        if fixed := fixed_phases(self.phase):
            return fixed_histogram(*fixed, *bins)
        return swept_histogram(tamed(self.phase) % math.tau, *bins, _PHASE_STEP)

    def columns(self) -> Columns:
        if self.modes == 1:
            return {"phase": self.phase, "quadrature": self.quadrature}
        arrays = {"phase": self.phase, "quadrature": self.quadrature}
        return {f"{name}{mode + 1}": array[:, mode] for mode in (0, 1) for name, array in arrays.items()}

    def summary(self) -> list[str]:
        if self.modes == 1:
            return [_phases_in_words(self.phase), f"quadrature {moments_in_words(self.quadrature)}"]
        modes = enumerate(zip(self.phase.T, self.quadrature.T, strict=True), 1)
        return [
            f"mode {mode}: {_phases_in_words(phase)}; quadrature {moments_in_words(x)}" for mode, (phase, x) in modes
        ]


class HomodyneHistogram(Record):
    """`counts[u, v]` samples at `phase[u]`, with quadratures between `edges[v]` and `edges[v + 1]`.

    Where the phase was swept, `phase_width` is the range that each row covers evenly. The outer edges may be
    infinite. No sample may have fallen outside the edges. The other keywords are those of `HomodyneSamples`.
    """

    row_fields = ("counts", "phase", "phase_width")

    def __init__(
        self,
        phase: Any,
        edges: Any,
        counts: Any,
        *,
        phase_width: Any = 0.0,
        vacuum_variance: float = 0.5,
        phase_unit: str = "rad",
        phase_sign: int = 1,
        offset: float = 0.0,
    ) -> None:
        scale = phase_scale(phase_unit, phase_sign)
        self.stated = stated_quadratures(1, vacuum_variance, offset, phase_unit, phase_sign)
        phase, phase_width = paired(phase=phase, phase_width=phase_width)
        if is_transposed(counts, "counts", Axis("phase", phase, PHASE_WORDS), Axis("quadrature", words=_BIN_WORDS)):
            counts = counts.T
        self.phase = finite_array(phase, "phase").reshape(-1) * scale
        self.counts = count_array(counts, "counts").copy()
        self.edges = standardised(finite_array(edges, "edges", unbounded=True), self.stated)
        if self.edges.ndim != 1 or len(self.edges) < 2 or not (self.edges[1:] > self.edges[:-1]).all():
            raise InputError("edges must be one increasing list, with one more entry than there are bins.")
        shape = (len(self.phase), len(self.edges) - 1)
        if self.counts.shape != shape:
            raise InputError(f"counts must have shape (phases, bins) = {shape}, got {self.counts.shape}.")
        widths = count_array(phase_width, "phase_width")
        if widths.shape not in ((), self.phase.shape):
            raise InputError(f"Give one phase_width, or one for each phase; got shape {widths.shape}.")
        self.phase_width = np.broadcast_to(widths, self.phase.shape) * abs(scale)

    @property
    def events(self) -> float:
        return float(self.counts.sum())

    @property
    def channels(self) -> int:
        return 1

    def file_units(self, stated: Stated) -> np.ndarray:
        return quadrature_units(stated, 1, is_complex=False)

    def rescaled(self, offsets: Any = 0.0, gains: Any = 1.0) -> Self:
        other = copy.copy(self)
        other.edges = (self.edges - offsets) / gains
        return other

    def log_jacobian(self, gains: Any) -> float:
        """An unbounded bin holds a probability, and no density."""
        return -float(np.sum(np.log(gains)) * self.counts[:, np.isfinite(np.diff(self.edges))].sum())

    def mirrored(self) -> Self:
        other = copy.copy(self)
        other.phase = -self.phase
        return other

    def columns(self) -> Columns:
        row, column = cell_indices(self.counts)
        widths = {"phase_width": self.phase_width[row]} if self.phase_width.any() else {}
        edges = {"low": self.edges[column], "high": self.edges[column + 1]}
        return {"phase": self.phase[row], **widths, **edges, "count": self.counts.ravel()}

    def summary(self) -> list[str]:
        bins = f"{len(self.edges) - 1} bins from {self.edges[0]:.4g} to {self.edges[-1]:.4g}"
        widest = self.phase_width.max()
        swept = f", each swept over up to {widest:.4g} rad" if widest else ""
        moments = moments_in_words(bin_centres(self.edges), self.counts.sum(axis=0))
        return [_phases_in_words(self.phase) + swept, f"quadrature {moments}, in {bins}"]


def stated_quadratures(modes: int, vacuum_variance: Any, offset: Any, phase_unit: str, phase_sign: int) -> Stated:
    """The conventions of homodyne data, checked."""
    variances = per_channel(vacuum_variance, "vacuum_variance", modes, positive=True)
    return Stated(variances, per_channel(offset, "offset", modes), phase_unit=phase_unit, phase_sign=phase_sign)


def _phases_in_words(phase: np.ndarray) -> str:
    fixed = fixed_phases(phase)
    low, high = phase.min() + 0.0, phase.max() + 0.0  # adding 0 turns -0 into 0
    degrees = f"{math.degrees(low):.4g}° to {math.degrees(high):.4g}°"
    phases = f"{len(fixed[0])} phase(s)" if fixed else "phases"
    return f"{phases} from {low:.4g} to {high:.4g} rad ({degrees})"


def _without_single_column(array: np.ndarray) -> np.ndarray:
    return array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array


def fixed_histogram(phases: np.ndarray, rows: np.ndarray, columns: np.ndarray, edges: np.ndarray) -> HomodyneHistogram:
    """The histogram of samples whose row and quadrature bin are known."""
    return HomodyneHistogram(phases, edges, tally(rows, columns, (len(phases), len(edges) - 1)))


def swept_histogram(phase: np.ndarray, columns: np.ndarray, edges: np.ndarray, step: float) -> HomodyneHistogram:
    """Group phases in [0, 2π] into rows of width `step`.

    A row takes the mean and the variance of the phases in it, so an uneven sweep does not bias the fit.
    """
    rows = (phase * (1 / step)).astype(np.intp)
    counts = tally(rows, columns, (math.ceil(2 * math.pi / step) + 1, len(edges) - 1))
    totals = counts.sum(axis=1)
    used = np.flatnonzero(totals)
    mean = np.bincount(rows, phase)[used] / totals[used]
    mean_square = np.bincount(rows, phase * phase)[used] / totals[used]
    variance = (mean_square - mean**2).clip(0)
    return HomodyneHistogram(mean, edges, counts[used], phase_width=np.sqrt(12 * variance))  # variance = width²/12


def merged_histogram(grid: HomodyneHistogram, quadrature_step: float, phase_step: float) -> HomodyneHistogram:
    """Join the bins and the rows that fall within one step. A row takes the mean and the variance of its phases."""
    counts, edges = merged_bins(grid.counts, grid.edges, quadrature_step, axis=1)
    phase = grid.phase % math.tau
    totals = counts.sum(axis=1)
    slots = np.floor(phase / phase_step)
    members = slots == np.unique(slots[totals > 0])[:, None]
    shares = members * totals / (members @ totals)[:, None]
    mean = shares @ phase
    variance = (shares * ((phase - mean[:, None]) ** 2 + grid.phase_width**2 / 12)).sum(axis=1)
    return HomodyneHistogram(mean, edges, members @ counts, phase_width=np.sqrt(12 * variance))
