"""Heterodyne data: samples and histograms."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from csqpt_torch._detectors.corrections import per_channel, plane_offset, remove_drift
from csqpt_torch._detectors.record import (
    Columns,
    Record,
    Samples,
    cell_indices,
    moments_in_words,
    plane_columns,
    rescaled_points,
)
from csqpt_torch._detectors.recording.binning import bin_centres, tally
from csqpt_torch._detectors.recording.conventions import Stated, checked_sign, quadrature_units, standardised
from csqpt_torch._detectors.recording.lattice import Lattice
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import PerMode, finite_array


class HeterodyneSamples(Samples):
    """Complex outcomes β. For |α⟩ and an ideal detector the mean is α, and each part has the vacuum variance.

    `beta` is held scaled to vacuum variance 1/2, and conjugated if `phase_sign` is −1. `offset` is the vacuum's mean,
    complex or as [re, im], and `vacuum_variance` may be such a pair too. `drift` is that of `HomodyneSamples`.
    """

    row_fields = ("beta",)
    is_complex = True

    def __init__(
        self,
        beta: Any,
        *,
        vacuum_variance: PerMode = 0.5,
        phase_sign: int = 1,
        offset: Any = 0.0,
        drift: Mapping[str, Any] | None = None,
    ) -> None:
        values = finite_array(beta, "beta", complex)
        if values.ndim != 1:
            raise InputError(f"beta must be one list of complex outcomes (re + 1j * im), got shape {values.shape}.")
        variances = per_channel(vacuum_variance, "vacuum_variance", 2, positive=True)
        self.stated = Stated(variances, plane_offset(offset, "offset"), phase_sign=checked_sign(phase_sign))
        self.beta = standardised(values.real, self.stated).astype(complex)
        self.beta.imag = self.stated.phase_sign * standardised(values.imag, self.stated, 1)
        if drift is not None:
            remove_drift(self, drift)

    def channel_values(self) -> tuple[np.ndarray, np.ndarray]:
        return self.beta.real, self.beta.imag

    def remove_drift(self, kind: str, start: np.ndarray, end: np.ndarray) -> None:
        drift = np.linspace(start, end, len(self.beta))
        if kind == "offset":
            self.beta = self.beta - drift @ [1, 1j]
        elif kind == "phase":
            self.beta = self.beta * np.exp(1j * drift[:, 0])
        else:
            self.beta = self.beta * np.exp(-drift[:, 0])
        self.lattices = (None, None)  # the values have left an ADC's levels

    def as_points(self) -> Self:
        points = copy.copy(self)
        points.beta = self.beta.real / self.sheppard[0] + 1j * (self.beta.imag / self.sheppard[1])
        points.lattices = (None, None)
        return points

    @property
    def events(self) -> float:
        return len(self.beta)

    def series(self) -> list[tuple[np.ndarray, np.ndarray | None]]:
        return [(self.beta.real, None), (self.beta.imag, None)]

    def rescaled(self, offsets: Any = 0.0, gains: Any = 1.0) -> Self:
        other = super().rescaled(offsets, gains)
        other.beta = rescaled_points(self.beta, offsets, gains)
        return other

    def mirrored(self) -> Self:
        other = copy.copy(self)
        re, im = self.lattices
        other.beta, other.lattices = self.beta.conj(), (re, im and Lattice(-im.origin, im.step))
        return other

    def columns(self) -> Columns:
        return plane_columns(self.beta)

    def summary(self) -> list[str]:
        return [f"re {moments_in_words(self.beta.real)}", f"im {moments_in_words(self.beta.imag)}"]


@dataclass(repr=False)
class HeterodyneGrid(Record):
    """Binned outcomes: rows along the real part, columns along the imaginary part."""

    counts: np.ndarray
    re_edges: np.ndarray
    im_edges: np.ndarray

    @classmethod
    def of(cls, re: tuple[np.ndarray, np.ndarray], im: tuple[np.ndarray, np.ndarray]) -> "HeterodyneGrid":
        """From each part's bins and edges."""
        rows, re_edges = re
        columns, im_edges = im
        return cls(tally(rows, columns, (len(re_edges) - 1, len(im_edges) - 1)), re_edges, im_edges)

    @property
    def events(self) -> float:
        return float(self.counts.sum())

    def share(self, rank: int, ranks: int) -> "HeterodyneGrid":
        start, stop = (len(self.counts) * number // ranks for number in (rank, rank + 1))
        return HeterodyneGrid(self.counts[start:stop].copy(), self.re_edges[start : stop + 1], self.im_edges)

    def file_units(self, stated: Stated) -> np.ndarray:
        return quadrature_units(stated, 2, is_complex=True)

    def rescaled(self, offsets: Any = 0.0, gains: Any = 1.0) -> Self:
        other = copy.copy(self)
        parts = zip((self.re_edges, self.im_edges), np.broadcast_to(offsets, 2), np.broadcast_to(gains, 2), strict=True)
        other.re_edges, other.im_edges = ((edges - offset) / gain for edges, offset, gain in parts)
        return other

    def log_jacobian(self, gains: Any) -> float:
        """Along its unbounded side, a bin holds a probability and no density."""
        rows, columns = (np.isfinite(np.diff(edges)) for edges in (self.re_edges, self.im_edges))
        return -float(np.sum(np.log(gains) * np.array([self.counts[rows].sum(), self.counts[:, columns].sum()])))

    def mirrored(self) -> Self:
        other = copy.copy(self)
        other.counts, other.im_edges = self.counts[:, ::-1].copy(), -self.im_edges[::-1]
        return other

    def columns(self) -> Columns:
        row, column = cell_indices(self.counts)
        re = {"re_low": self.re_edges[row], "re_high": self.re_edges[row + 1]}
        im = {"im_low": self.im_edges[column], "im_high": self.im_edges[column + 1]}
        return {**re, **im, "count": self.counts.ravel()}

    def summary(self) -> list[str]:
        re = moments_in_words(bin_centres(self.re_edges), self.counts.sum(axis=1))
        im = moments_in_words(bin_centres(self.im_edges), self.counts.sum(axis=0))
        return [f"re {re}", f"im {im}"]


HeterodyneRecord = HeterodyneSamples | HeterodyneGrid
