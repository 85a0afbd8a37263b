"""The record of one grid of the characteristic function."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

from csqpt_torch._detectors.grids.record import Grid, Plane
from csqpt_torch._detectors.recording.labels import paired
from csqpt_torch._support.errors import InputError

REAL, IMAGINARY = "value_re", "value_im"
_STRETCH = 0.5  # D(β) = Π(β/2) (−1)ⁿ, where Π is the displaced parity


class CharacteristicPart(Plane):
    """The real or the imaginary part."""

    stretch = _STRETCH


class CharacteristicGrid(Grid):
    """Averaged values of Re χ and of Im χ at the displacements β = re + i·im. Either part may be left out.

    Each part is given as the `value` of a `WignerGrid` is, and has its own missing points. `sigma` holds for both. The
    keywords are those of `WignerGrid`.

    >>> CharacteristicGrid([0, 1], [0, 0], value_re=[1, 0.5], value_im=[0, float("nan")])
    CharacteristicGrid(3 points)
    """

    stretch = _STRETCH
    value_words: ClassVar[dict[str, str]] = {
        REAL: "valuere revalue valuereal chire rechi chireal realchi χre reχ",
        IMAGINARY: "valueim imvalue valueimag chiim imchi chiimag imagchi χim imχ",
    }

    def __init__(
        self,
        re: Any,
        im: Any,
        value_re: Any = None,
        value_im: Any = None,
        sigma: Any = None,
        *,
        transpose: bool = False,
        phase_sign: int = 1,
        offset: Any = 0.0,
        displacement_scale: float = 1.0,
    ) -> None:
        conventions: Any = {"phase_sign": phase_sign, "offset": offset, "displacement_scale": displacement_scale}
        value_re, value_im = paired(value_re=value_re, value_im=value_im)
        planes = []
        for column, values in ((REAL, value_re), (IMAGINARY, value_im)):
            if values is None:
                continue
            try:
                planes.append(CharacteristicPart(re, im, values, sigma, transpose=transpose, **conventions))
            except InputError as error:
                raise InputError(f"{column}: {error}") from None
            planes[-1].column = column
        if not planes:
            raise InputError("Give value_re, value_im or both: the real and the imaginary part of χ.")
        self._planes: tuple[Plane, ...] = tuple(planes)
        self.stated = planes[0].stated

    @property
    def planes(self) -> tuple[Plane, ...]:
        return self._planes

    @classmethod
    def of_planes(cls, planes: Sequence[Plane]) -> Self:
        grid = cls.__new__(cls)
        vars(grid).update(_planes=tuple(planes), stated=planes[0].stated)
        return grid
