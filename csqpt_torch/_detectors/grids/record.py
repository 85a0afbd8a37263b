"""The record of one Wigner grid."""

import copy
from typing import Any, Self

import numpy as np
import torch

from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.conventions import Stated, checked_sign
from csqpt_torch._detectors.displaced import checked_displacements
from csqpt_torch._detectors.grids.scatter import Scatter, estimate_scatter
from csqpt_torch._errors import InputError
from csqpt_torch._validate import finite_array, flag


class WignerGrid(Record):
    """Averaged values at the displacements β = re + i·im, in the units that the detector's `full_scale` describes.

    Either `value` is a matrix, and `re` and `im` are its axes; its rows run along `im`, as in QuTiP and imshow,
    unless `transpose` is set. Or all three have one shape, with an entry for each point. `sigma` is the standard
    deviation of each value. Points whose value is NaN or masked are left out.

    Attributes:
        displacement, value, sigma: One entry for each point that was kept. `sigma` may be None.
        missing: How many points were left out.

    >>> WignerGrid([-1, 0, 1], [0.5, 0], [[0.1, 0.4, 0.1], [0.1, 0.6, float("nan")]]).displacement
    array([-1.+0.5j,  0.+0.5j,  1.+0.5j, -1.+0.j ,  0.+0.j ])
    """

    _whole: "WignerGrid | None" = None

    def __init__(
        self, re: Any, im: Any, value: Any, sigma: Any = None, *, transpose: bool = False, phase_sign: int = 1
    ) -> None:
        values = _with_gaps(value, "value")
        points = grid_points(finite_array(re, "re"), finite_array(im, "im"), values.shape, flag(transpose, "transpose"))
        kept = ~np.isnan(values)
        self.sigma: np.ndarray | None = None
        if sigma is not None:
            sigmas = _checked_sigma(_with_gaps(sigma, "sigma"), kept)
            kept &= ~np.isnan(sigmas)
            self.sigma = sigmas[kept]
        if not kept.any():
            raise InputError("The grid has no value that is not missing. Check that the data were written.")
        beta = checked_displacements(points[kept])
        self.displacement = beta if checked_sign(phase_sign) == 1 else beta.conj()
        self.value, self.missing = values[kept], int((~kept).sum())
        self.stated = Stated(phase_sign=phase_sign, transposed=transpose if points.shape != np.shape(re) else None)

    @property
    def events(self) -> float:
        return float(len(self.value))

    def share(self, rank: int, ranks: int) -> Self:
        part = copy.copy(self)
        part.displacement, part.value = self.displacement[rank::ranks], self.value[rank::ranks]
        part.sigma = None if self.sigma is None else self.sigma[rank::ranks]
        part._whole = self.whole
        return part

    def placed_at(self, displacement: np.ndarray) -> Self:
        """The same values at other displacements, with the same estimate of their noise."""
        other = copy.copy(self)
        other.displacement, other._whole = displacement, self.whole
        return other

    @property
    def whole(self) -> "WignerGrid":
        """The grid as it was given, of which this may be a share or a moved copy."""
        return self._whole or self

    @property
    def scatter(self) -> Scatter:
        """The noise that the values themselves show."""
        return estimate_scatter(self.whole.displacement, self.whole.value)

    def __repr__(self) -> str:
        return f"WignerGrid({len(self.value)} points)"


def grid_points(re: np.ndarray, im: np.ndarray, shape: tuple[int, ...], transpose: bool) -> np.ndarray:
    """The displacement of each entry of an array of values with this shape."""
    if re.shape == im.shape == shape:
        if transpose:
            raise InputError("`transpose` is for a matrix with two axes, but each value has its re and im. Remove it.")
        return re + 1j * im
    if len(shape) != 2 or max(re.shape, default=0) != re.size or max(im.shape, default=0) != im.size:
        raise InputError(
            f"The values have the shape {shape}, re has {re.shape} and im has {im.shape}. "
            "Give a matrix with its two axes, or one re and one im for each value."
        )
    points = re.ravel() + 1j * im.reshape(-1, 1)
    points = points.T if transpose else points
    if points.shape != shape:
        rows, columns = ("re", "im") if transpose else ("im", "re")
        remedy = "Check that the axes belong to this matrix."
        if points.T.shape == shape:
            remedy = "Remove `transpose`." if transpose else "If its rows run along re, set `transpose` to true."
        raise InputError(
            f"The matrix has the shape {shape[0]} × {shape[1]}, which does not match its axes: {rows} has "
            f"{points.shape[0]} points for the rows, and {columns} has {points.shape[1]} for the columns. {remedy}"
        )
    return points


def _with_gaps(given: Any, name: str) -> np.ndarray:
    """Real numbers, with NaN for those that are missing."""
    if isinstance(given, torch.Tensor):
        given = given.numpy(force=True)
    try:
        gaps = np.ma.getmaskarray(given) | np.isnan(np.ma.getdata(given))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers in a regular array, with NaN for those that are missing.") from None
    return np.where(gaps, np.nan, finite_array(np.where(gaps, 0, np.ma.getdata(given)), name))


def _checked_sigma(sigma: np.ndarray, kept: np.ndarray) -> np.ndarray:
    if sigma.size != 1 and sigma.shape != kept.shape:
        raise InputError(f"sigma has the shape {sigma.shape}, and the values {kept.shape}. Give one for each value.")
    sigma = np.full(kept.shape, sigma.item()) if sigma.size == 1 else sigma
    if (bad := sigma[kept] <= 0).any():
        raise InputError(
            f"sigma must be above 0, but {bad.sum():,} of its entries are not, such as {sigma[kept][bad][0]:g}. "
            "Give the standard deviation of each averaged value, or leave sigma out to have the noise estimated."
        )
    return sigma
