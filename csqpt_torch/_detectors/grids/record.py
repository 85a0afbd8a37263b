"""The record of a function on phase space, measured on a grid of displacements."""

import collections
import contextlib
import copy
import operator
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch

from csqpt_torch._compat import pickles
from csqpt_torch._compat.moved import moved_from
from csqpt_torch._detectors.grids.padding import unmeasured
from csqpt_torch._detectors.grids.scatter import Scatter, combined, estimate_scatter
from csqpt_torch._detectors.photons.records import stated_plane, true_displacements
from csqpt_torch._detectors.record import Columns, Record, plane_columns, rescaled_points
from csqpt_torch._detectors.recording.labels import Axis, dimensions, is_transposed, paired
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import finite_array, flag, with_masks

_RE_WORDS, _IM_WORDS = ("real", "x", "xs", "xvec"), ("imag", "imaginary", "y", "ys", "yvec", "p", "pvec")


class Grid(Record):
    """One or more `planes` of averaged values: one for a real function, and two for the parts of a complex one.

    Attributes:
        value_words: For the column of each plane that it may have, the names that files give that.
        stretch: Each plane is the Wigner function of some Hermitian matrix, at so many times its displacements.
    """

    can_herald = False
    value_words: ClassVar[dict[str, str]]
    stretch: ClassVar[float] = 1.0

    @property
    @abstractmethod
    def planes(self) -> tuple["Plane", ...]:
        """Those that were measured, in the order of `value_words`."""

    @classmethod
    @abstractmethod
    def of_planes(cls, planes: Sequence["Plane"]) -> Self:
        """The grid that has these."""

    def mapped(self, change: Callable[["Plane"], "Plane"]) -> Self:
        """With each plane changed."""
        planes = [change(plane) for plane in self.planes]
        return self if all(map(operator.is_, planes, self.planes)) else self.of_planes(planes)

    @property
    def events(self) -> float:
        return float(sum(len(plane.value) for plane in self.planes))

    def share(self, rank: int, ranks: int) -> Self:
        def own(plane: Plane) -> Plane:
            part = placed_at(plane, plane.displacement[rank::ranks])
            part.value = plane.value[rank::ranks]
            part.sigma = None if plane.sigma is None else plane.sigma[rank::ranks]
            return part

        return self.mapped(own)

    def rescaled(self, offsets: Any = 0.0, gains: Any = 1.0) -> Self:
        return self.mapped(lambda plane: placed_at(plane, rescaled_points(plane.displacement, offsets, gains)))

    def mirrored(self) -> Self:
        return self.mapped(lambda plane: placed_at(plane, plane.displacement.conj()))

    def columns(self) -> Columns:
        """Values at one place share a row. A plane that has none there gets NaN."""
        rows: dict[tuple[complex, float, int], dict[str, float]] = {}
        for plane in self.planes:
            repeats: collections.Counter[tuple[complex, float]] = collections.Counter()
            sigmas = np.zeros(len(plane.value)) if plane.sigma is None else plane.sigma
            for beta, sigma, value in zip(plane.displacement.tolist(), sigmas.tolist(), plane.value, strict=True):
                rows.setdefault((beta, sigma, repeats[beta, sigma]), {})[plane.column] = value
                repeats[beta, sigma] += 1
        beta, sigma, _ = map(np.array, zip(*rows, strict=True))
        values = {
            each.column: np.array([row.get(each.column, np.nan) for row in rows.values()]) for each in self.planes
        }
        return {**plane_columns(beta), **values, **({"sigma": sigma} if sigma.any() else {})}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.events:.0f} points)"


class Plane(Grid):
    """Real values at displacements. `WignerGrid` describes the arguments and the attributes."""

    column = "value"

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
        self.original: Plane | None = None  # the grid as it was given, if this is a share or a moved copy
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
    def planes(self) -> tuple[Self]:
        return (self,)

    @classmethod
    def of_planes(cls, planes: Sequence[Any]) -> Any:
        (plane,) = planes
        return plane

    def with_first_noise(self) -> Self:
        """With no Fock series, and no pooling."""
        other = copy.copy(self)
        other.is_of_stored_run, other.pooled = True, None
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.plane(state))


def placed_at(grid: Plane, displacement: np.ndarray) -> Plane:
    """The same values at other displacements, with the same estimate of their noise."""
    other = copy.copy(grid)
    other.displacement = displacement
    other.original = grid.original or grid
    return other


def scatter_of(grid: Plane) -> Scatter:
    """The noise that the values themselves show."""
    given = grid.original or grid
    return estimate_scatter(given.stretch * given.displacement, given.value, with_fock=not grid.is_of_stored_run)


def noise_of(grid: Plane) -> Scatter:
    """The best estimate of its noise: from its own scatter, and from that of the experiment's other grids."""
    return combined(scatter_of(grid), grid.pooled)


def joined_planes(grids: list[Plane]) -> Plane:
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


__getattr__ = moved_from(__name__)
