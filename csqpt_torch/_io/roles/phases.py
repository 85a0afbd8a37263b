"""Whether a column's values bear out that it is the phase.

The best evidence is that the quadratures follow it. The vacuum and Fock states follow nothing, so for them the
column's own shape must do, unless another file of the experiment has confirmed a column just like it.
"""

import math
import re
from dataclasses import dataclass

import numpy as np

from csqpt_torch._detectors.conventions import RADIANS
from csqpt_torch._detectors.doubts import thinned
from csqpt_torch._errors import InputError
from csqpt_torch._io.roles import shapes
from csqpt_torch._io.roles.assignment import Basis
from csqpt_torch._io.roles.piece import Piece, Role
from csqpt_torch._io.roles.trend import LEAST_SPAN, Trend

_STATED = (Basis.KEY, Basis.GIVEN, Basis.LAYOUT)
_TWO_TURNS = 2 * math.tau + 0.1
_MOST_SETTINGS = 720
_FEWEST_ROWS = 50  # fewer scattered values have no shape
_SHORTEST_SWEEP = 0.1  # radians; a time axis in seconds is shorter
_UNSUPPORTED = "nothing in its values shows that it is a phase"


@dataclass(frozen=True)
class _Column:
    """The shape of a column, in its own unit."""

    sample: np.ndarray
    span: float
    step: float | None  # if it is a ramp
    gap: float  # between neighbouring values, which its span may lack of the range that it covers
    settings: bool  # whether a few values repeat
    counter: bool
    shuffled: bool

    @classmethod
    def of(cls, values: np.ndarray, sample: np.ndarray) -> "_Column":
        step, levels = shapes.even_step(values), np.unique(sample)
        span = float(np.ptp(values if step else sample))
        settings = len(levels) == 1 or len(levels) <= min(_MOST_SETTINGS, len(sample) / 3)
        gap = float(np.median(np.diff(levels))) if len(levels) > 1 else 0.0
        if not settings:
            gap = step or 10 * span / len(sample)
        shuffled = step is None and len(sample) > 2 and shapes.is_shuffled(sample)
        return cls(sample, span, step, gap, settings, shapes.is_counter(values), shuffled)

    @property
    def round_step(self) -> bool:
        """Whether it steps by a number of two digits, as a time axis does."""
        return self.step is not None and math.isclose(self.step, float(f"{self.step:.2g}"), rel_tol=1e-5)

    def covers_an_angle(self, radians: float) -> bool:
        """Whether it covers a quarter turn or some half turns, if its unit is so many radians."""
        span, gap = self.span * radians, self.gap * radians
        if span > _TWO_TURNS and (self.round_step or self.step is None):
            return False
        quarter = math.pi / 2
        angle = quarter if span < 1.2 * quarter else math.pi * max(1, round((span + gap / 2) / math.pi))
        slack = 0.002 * min(angle, _TWO_TURNS)
        if self.settings or (self.step and gap > 0.15):  # coarse steps end on the angle, or one step before it
            return min(abs(span - angle), abs(span + gap - angle)) < slack
        return span - slack < angle < span + (gap if self.round_step else max(gap, min(5 * gap, 0.05))) + slack

    def resembles(self, other: "_Column") -> bool:
        if self.step is None or other.step is None:
            is_noise = self.shuffled and shapes.is_bell(self.sample)
            return self.step is other.step and not is_noise
        return math.isclose(self.step, other.step, rel_tol=0.01) or math.isclose(self.span, other.span, rel_tol=0.01)


@dataclass
class _Doubt:
    """An objection that stands unless another file lifts it."""

    column: _Column
    role: Role
    message: str
    fatal: bool


class PhaseEvidence:
    """Judges the phases of each file of an experiment, and keeps what one file can say for another."""

    def __init__(self) -> None:
        self._confirmed: list[tuple[_Column, str]] = []
        self._doubts: list[_Doubt] = []

    def judge(self, piece: Piece, units: dict[str, str]) -> None:
        """Judge each phase of a piece that is still in its file's `units`. Raises, or adds to its warnings."""
        for name in ("phase", "phase1", "phase2"):
            if name in piece.values:
                self._judge(piece, name, units[name])

    def settle(self) -> list[str]:
        """When all files are read: the warnings that stand. Raises if a refusal does."""
        warnings = []
        for doubt in self._doubts:
            if file := next((file for column, file in self._confirmed if doubt.column.resembles(column)), None):
                doubt.role.support = f"the same kind of column is borne out in {file}"
            elif doubt.fatal:
                raise InputError(doubt.message)
            else:
                warnings.append(doubt.message)
        return warnings

    def _judge(self, piece: Piece, name: str, unit: str) -> None:
        role, radians = piece.roles[name], RADIANS[unit]
        values = piece.values[name]
        rows = _ordinary_rows(values)
        column = _Column.of(values, values[rows])
        trend = _trend(piece, name, rows)
        fit = trend and trend.as_phase(radians)
        angular = column.covers_an_angle(radians)
        partner = piece.roles.get(name.replace("phase", "quadrature"))
        # Over a short range a wrong period loses little, but can be measured all the same.
        refuted = bool(fit and (fit.refuted or (fit.far_off and not angular and not column.settings)))
        if fit and fit.confirmed and not refuted:
            role.support = "the quadratures rise and fall with it"
            self._confirmed.append((column, piece.table.file))
            coincidence = fit.strained or (column.round_step and fit.span < _TWO_TURNS and unit == "rad")
            if coincidence and not angular and role.basis not in (*_STATED, Basis.NAME):
                piece.warnings.append(_message(piece, name, "it could as well be a time or a voltage", fatal=False))
            return
        if trend and not refuted and trend.variance_follows(radians):
            role.support = "the quadratures' variance rises and falls with it"
            self._confirmed.append((column, piece.table.file))
            return
        if partner and partner.basis is Basis.LAST:
            why = f"nothing shows that {partner.source} depends on it, as a quadrature would"
            self._doubts.append(_Doubt(column, partner, _message(piece, name, why, fatal=True), fatal=True))
        if unit in ("rad", "deg") and _in_the_other_unit(column, trend, unit) and role.basis is not Basis.LAST:
            role.support = "it covers an angle"  # the detector's review names the unit
        elif trend and refuted:
            turn = f"{math.tau / radians:.4g} {unit}"
            why = f"the quadratures repeat every {trend.period:.3g} of it, where a turn is {turn}"
            if column.counter:
                why = "it counts the rows, and the quadratures do not follow it"
            plausible = angular and column.span * radians < _TWO_TURNS and role.basis in (Basis.NAME, Basis.POSITION)
            if role.basis not in _STATED and not plausible:
                raise InputError(_message(piece, name, why, fatal=True))
            piece.warnings.append(_message(piece, name, why, fatal=False))
        elif angular and role.basis is not Basis.LAST:
            role.support = "it covers whole quarters of a turn"
        elif objection := _objection(column, role.basis, unit):
            why, fatal = objection
            self._doubts.append(_Doubt(column, role, _message(piece, name, why, fatal=fatal), fatal))
        elif role.basis not in (*_STATED, Basis.NAME):
            role.support = "its values are like phases"


def doubt_phases_of_files(pieces: list[Piece], values: dict[str, np.ndarray], label: str) -> list[str]:
    """A warning if the quadratures do not follow the phases that files were given, which may only number them."""
    if len(pieces) < 2 or "phase" not in values or "count" in values:
        return []
    if any(piece.roles["phase"].basis is not Basis.GIVEN for piece in pieces):
        return []
    rows = thinned(len(values["phase"]), shapes.MOST_SAMPLES)
    trend = Trend(values["phase"][rows], values["quadrature"][rows], np.ones(len(rows)))
    if not trend.as_phase(1.0).refuted or _in_the_other_unit(
        _Column.of(values["phase"], values["phase"][rows]), trend, "rad"
    ):
        return []
    return [
        f"The quadratures of {label} repeat every {trend.period:.3g} rad of the phases from "
        f"{pieces[0].roles['phase'].source}, where a turn is 6.283 rad. Check `phase_unit`, and that those numbers "
        "are phases, and do not only count the files."
    ]


def _ordinary_rows(values: np.ndarray) -> np.ndarray:
    """Rows from the whole column, less those with a placeholder far from the rest."""
    rows = thinned(len(values), shapes.MOST_SAMPLES)
    small = np.abs(values[rows]) < 1e6
    rows = rows[small] if small.mean() > 0.5 else rows
    low, high = np.quantile(values[rows], [0.1, 0.9], method="nearest")
    return rows[np.abs(values[rows] - (low + high) / 2) <= 2 * (high - low)]


def _trend(piece: Piece, name: str, rows: np.ndarray) -> Trend | None:
    values = piece.values
    if "low" in values:
        x = np.where(np.isfinite(values["low"]), values["low"], values["high"])[rows]
    else:
        x = values[name.replace("phase", "quadrature")][rows]
    weights = values["count"][rows] if "count" in values else np.ones(len(rows))
    if len(rows) < shapes.FEWEST_ROWS or not np.isfinite(x).all() or not weights.sum():
        return None
    return Trend(values[name][rows], x, weights)


def _in_the_other_unit(column: _Column, trend: Trend | None, unit: str) -> bool:
    """Whether these are degrees that are read as radians, or the reverse."""
    radians = RADIANS["deg" if unit == "rad" else "rad"]
    whole_degrees = unit == "rad" and column.settings and not column.counter and not (column.sample % 5).any()
    if column.span * radians > _TWO_TURNS or not (column.covers_an_angle(radians) or whole_degrees):
        return False
    return not column.covers_an_angle(RADIANS[unit]) and not (trend and trend.as_phase(radians).refuted)


def _objection(column: _Column, basis: Basis, unit: str) -> tuple[str, bool] | None:
    """What speaks against a column that the quadratures neither confirm nor refute, and whether it is fatal."""
    span = column.span * RADIANS[unit]
    if basis is Basis.LAST:
        return _UNSUPPORTED, True
    if column.counter and not (unit == "deg" and span < _TWO_TURNS and basis is not Basis.STRANGER):
        return "it counts the rows", basis not in _STATED
    if basis in _STATED:
        return None
    if column.step is not None and not column.settings:
        why = "it rises in even steps, as a time axis or a piezo's ramp does"
        if basis is Basis.NAME and span >= _SHORTEST_SWEEP:
            return (why, False) if column.round_step and span > _TWO_TURNS and unit == "rad" else None
        could_be = basis is Basis.POSITION and LEAST_SPAN <= span < _TWO_TURNS
        if could_be and len(column.sample) < _FEWEST_ROWS:
            return None
        return why, not could_be or column.round_step
    if basis is Basis.NAME:
        return None
    if column.shuffled and shapes.is_flat(column.sample) and LEAST_SPAN <= span < _TWO_TURNS:
        return None  # no counter, clock or voltage is drawn at random
    if basis is Basis.STRANGER and len(column.sample) >= shapes.FEWEST_ROWS:
        return _UNSUPPORTED, True
    if column.shuffled and shapes.is_bell(column.sample) and len(np.unique(column.sample)) > shapes.FEWEST_ROWS:
        return "it scatters as noise does", True
    if column.settings or len(column.sample) < _FEWEST_ROWS:
        return None
    return _UNSUPPORTED, span < _SHORTEST_SWEEP or (unit == "rad" and not (column.sample % 1).any())


def _message(piece: Piece, name: str, why: str, *, fatal: bool) -> str:
    table, role = piece.table, piece.roles[name]
    if role.basis in _STATED:
        return f"{table.file}: the {name} comes from {role.source}, but {why}. Check the phases, and `phase_unit`."
    verdict = f"is not taken as the {name}: {why}" if fatal else f"was taken as the {name}, but {why}"
    without = re.sub(r"phase\d? = ('[^']*'|\d+), ", "", piece.settled_by)
    return (
        f"{table.file} has {table.listing()}, and {role.source} {verdict}. If the file holds no phases, give `phase` "
        f"or `phase_file`, with {without}. If it does, say where with {piece.settled_by}, and check `phase_unit`."
    )
