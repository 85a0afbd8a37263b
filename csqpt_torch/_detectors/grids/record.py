"""The record of one Wigner grid."""

import contextlib
import copy
from typing import Any, Self

import numpy as np
import torch

from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.grids.padding import unmeasured
from csqpt_torch._detectors.grids.scatter import Scatter, combined, estimate_scatter
from csqpt_torch._detectors.photons.records import stated_plane, true_displacements
from csqpt_torch._detectors.recording.labels import Axis, dimensions, is_transposed, paired
from csqpt_torch._errors import InputError
from csqpt_torch._validate import finite_array, flag, with_masks

_RE_WORDS, _IM_WORDS = ("real", "x", "xs", "xvec"), ("imag", "imaginary", "y", "ys", "yvec", "p", "pvec")


class WignerGrid(Record):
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

    def __init__(
        self,
        re: Any,
        im: Any,
        value: Any,
        sigma: Any = None,
        *,
        transpose: bool = False,
        phase_sign: int = 1,
        offset: Any = 0.0,
        displacement_scale: float = 1.0,
    ) -> None:
        value, sigma, re, im = paired(value=value, sigma=sigma, re=re, im=im)
        axes = Axis("im", im, _IM_WORDS), Axis("re", re, _RE_WORDS)
        values = _with_gaps(value, "value")
        re, im = finite_array(re, "re"), finite_array(im, "im")
        transpose = flag(transpose, "transpose")
        is_matrix = not re.shape == im.shape == values.shape
        if is_matrix:
            transpose = _rows_run_along_re(value, axes, transpose=transpose)
        points = _matrix_points(re, im, values.shape, transpose) if is_matrix else re + 1j * im
        if transpose and not is_matrix:
            raise InputError("`transpose` is for a matrix with two axes, but each value has its re and im. Remove it.")
        kept = ~np.isnan(values)
        self.original: WignerGrid | None = None  # the grid as it was given, if this is a share or a moved copy
        self.pooled: Scatter | None = None  # what the other grids of its experiment say of its noise
        self.is_of_stored_run = False  # if so, its noise is estimated as it was when format 2 was new
        sigmas = None if sigma is None else _for_each_value(_with_gaps(sigma, "sigma"), values.shape)
        if sigmas is not None:
            kept &= ~np.isnan(sigmas)
        if not kept.any():
            raise InputError("The grid has no value that is not missing. Check that the data were written.")
        self.missing = int((~kept).sum())
        padded, findings = unmeasured(points.ravel(), np.where(kept, values, np.nan).ravel())
        self.aborted = tuple(findings)
        kept = kept & ~padded.reshape(kept.shape)
        self.sigma = None if sigmas is None else _positive(sigmas[kept])
        self.stated = stated_plane(phase_sign, offset, displacement_scale)
        self.stated = self.stated._replace(transposed=transpose if is_matrix else None)
        self.displacement = true_displacements(points[kept], self.stated)
        self.value = values[kept]
        exchanged = points.T if is_matrix else im + 1j * re
        self.exchanged: np.ndarray | None = None
        if exchanged.shape == points.shape:
            with contextlib.suppress(InputError):  # about an offset, they may lie beyond the limit
                self.exchanged = true_displacements(exchanged[kept], self.stated)

    @property
    def events(self) -> float:
        return float(len(self.value))

    def share(self, rank: int, ranks: int) -> Self:
        part = copy.copy(self)
        part.displacement, part.value = self.displacement[rank::ranks], self.value[rank::ranks]
        part.sigma = None if self.sigma is None else self.sigma[rank::ranks]
        part.original = self.original or self
        return part

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle knows nothing of aborted scans, and keeps the estimate of its noise that it had."""
        earlier = {"aborted": (), "pooled": None, "is_of_stored_run": True}
        vars(self).update(state | {name: value for name, value in earlier.items() if name not in state})

    def __repr__(self) -> str:
        return f"WignerGrid({len(self.value)} points)"


def placed_at(grid: WignerGrid, displacement: np.ndarray) -> WignerGrid:
    """The same values at other displacements, with the same estimate of their noise."""
    other = copy.copy(grid)
    other.displacement = displacement
    other.original = grid.original or grid
    return other


def scatter_of(grid: WignerGrid) -> Scatter:
    """The noise that the values themselves show."""
    given = grid.original or grid
    return estimate_scatter(given.displacement, given.value, with_fock=not grid.is_of_stored_run)


def noise_of(grid: WignerGrid) -> Scatter:
    """The best estimate of its noise: from its own scatter, and from that of the experiment's other grids."""
    return combined(scatter_of(grid), grid.pooled)


def of_stored_run(grid: WignerGrid) -> WignerGrid:
    """The grid with the noise that older checkpoints and results were made with: no Fock series, and no pooling."""
    other = copy.copy(grid)
    other.is_of_stored_run, other.pooled = True, None
    return other


def joined_grids(grids: list[WignerGrid]) -> WignerGrid:
    """The points of several grids as one record. It has a sigma only if they all do."""
    whole = copy.copy(grids[0])
    for name in ("displacement", "value", "sigma", "exchanged"):
        arrays = [getattr(grid, name) for grid in grids]
        setattr(whole, name, None if any(array is None for array in arrays) else np.concatenate(arrays))
    whole.missing = sum(grid.missing for grid in grids)
    whole.aborted = tuple(finding for grid in grids for finding in grid.aborted)
    return whole


def _rows_run_along_re(value: Any, axes: tuple[Axis, Axis], *, transpose: bool) -> bool:
    labelled = is_transposed(value, "value", *axes, if_unclear=transpose)
    if transpose and labelled is False:
        raise InputError(
            f"`transpose` says that the rows run along re, but they are {dimensions(value)[0].name or 'labelled as im'}"
            ". Remove `transpose`: the labels are followed."
        )
    return transpose or bool(labelled)


def _matrix_points(re: np.ndarray, im: np.ndarray, shape: tuple[int, ...], transpose: bool) -> np.ndarray:
    """The displacement of each entry of a matrix with this shape and these axes."""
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
    given = with_masks(given, name)
    try:
        given = given if np.ma.isMaskedArray(given) else np.asarray(given)
        gaps = np.ma.getmaskarray(given) | np.isnan(np.ma.getdata(given))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers in a regular array, with NaN for those that are missing.") from None
    values = finite_array(np.where(gaps, 0, np.ma.getdata(given)), name)
    return np.where(gaps, np.nan, values)


def _for_each_value(sigma: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if sigma.size != 1 and sigma.shape != shape:
        raise InputError(f"sigma has the shape {sigma.shape}, and the values {shape}. Give one for each value.")
    return np.full(shape, sigma.item()) if sigma.size == 1 else sigma


def _positive(sigma: np.ndarray) -> np.ndarray:
    bad = sigma <= 0
    if bad.any():
        raise InputError(
            f"sigma must be above 0, but {bad.sum():,} of its entries are not, such as {sigma[bad][0]:g}. "
            "Give the standard deviation of each averaged value, or leave sigma out to have the noise estimated."
        )
    return sigma
