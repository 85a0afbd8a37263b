"""Whether a column's values bear out that it is the phase.

The best evidence is that the quadratures follow it. The vacuum and Fock states follow nothing, so for them the
column's own shape must do, unless another file of the experiment has confirmed a column just like it.
"""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csqpt_torch._detectors.doubts import thinned
from csqpt_torch._detectors.recording.conventions import RADIANS
from csqpt_torch._errors import InputError
from csqpt_torch._io.roles import shapes
from csqpt_torch._io.roles.assignment import PHASES, Basis
from csqpt_torch._io.roles.piece import Piece, Role
from csqpt_torch._io.roles.remedies import columns_line
from csqpt_torch._io.roles.sweeps import TWO_TURNS, Sweep
from csqpt_torch._io.roles.trend import LEAST_SPAN, Trend

_STATED = (Basis.KEY, Basis.GIVEN, Basis.LAYOUT)
_NAMED = (*_STATED, Basis.NAME)
_FEWEST_ROWS = 50  # fewer scattered values have no shape
_LARGEST_PHASE = 1e6  # beyond this lie placeholders and clocks
_BULK = (0.1, 0.9)  # quantiles that placeholders do not move
_ROUND_DEGREES = 5  # settings that are all multiples of this look like degrees
_OTHER_UNIT = {"rad": "deg", "deg": "rad"}  # the two that get mixed up
_UNSUPPORTED = "nothing in its values shows that it is a phase"


class _Objection(NamedTuple):
    """What speaks against a column, and whether it is refused for that or only warned of."""

    why: str
    fatal: bool


@dataclass
class _Doubt:
    """An objection that stands unless another file lifts it."""

    column: Sweep
    role: Role
    message: str
    fatal: bool


class PhaseEvidence:
    """Judges the phases of each file of an experiment, and keeps what one file can say for another."""

    def __init__(self, declared_unit: str | None) -> None:
        self._declared_unit = declared_unit
        self._confirmed: list[tuple[Sweep, str]] = []
        self._doubts: list[_Doubt] = []

    def judge(self, piece: Piece, units: dict[str, str]) -> None:
        """Judge each phase of a piece that is still in its file's `units`. Raises, or adds to its warnings."""
        for name in PHASES:
            if name in piece.values:
                self._judge(piece, name, units[name])

    def settle(self) -> list[str]:
        """When all files are read: the warnings that stand. Raises if a refusal does."""
        warnings = []
        for doubt in self._doubts:
            files = [file for column, file in self._confirmed if doubt.column.resembles(column)]
            if files:
                doubt.role.support = f"the same kind of column is borne out in {files[0]}"
            elif doubt.fatal:
                raise InputError(doubt.message)
            else:
                warnings.append(doubt.message)
        return warnings

    def _judge(self, piece: Piece, name: str, unit: str) -> None:
        role = piece.roles[name]
        values = piece.values[name]
        radians = RADIANS[unit]
        partner = piece.roles[name.replace("phase", "quadrature")] if piece.sampled else None
        partner_unnamed = partner is not None and partner.basis is Basis.LAST
        if role.basis is Basis.GIVEN and not partner_unnamed and values.min() == values.max():
            return
        rows = _ordinary_rows(values)
        column = Sweep.of(values, values[rows])
        trend = _trend(piece, name, rows)
        angular = column.covers_an_angle(radians)
        refuted = trend is not None and _is_refuted(column, trend, radians)
        if trend and not refuted and self._confirm(piece, name, unit, column, trend):
            return
        if partner and partner_unnamed:
            why = f"nothing shows that {partner.source} depends on it, as a quadrature would"
            self._doubts.append(_Doubt(column, partner, _message(piece, name, why, fatal=True), fatal=True))
        is_contradicted = refuted and unit == self._declared_unit and _unit_followed(trend, unit)
        if _in_the_other_unit(column, trend, unit) and role.basis is not Basis.LAST and not is_contradicted:
            role.support = "it covers an angle in another unit"  # which the detector's review names
        elif trend and refuted:
            _refute(piece, name, unit, column, trend)
        elif angular and role.basis is not Basis.LAST:
            role.support = "it covers whole quarters of a turn"
        elif objection := _objection(column, role.basis, unit):
            why, fatal = objection
            self._doubts.append(_Doubt(column, role, _message(piece, name, why, fatal=fatal), fatal))
        elif role.basis not in _NAMED:
            role.support = "its values are like phases"

    def _confirm(self, piece: Piece, name: str, unit: str, column: Sweep, trend: Trend) -> bool:
        """Whether the quadratures' mean or variance follows the column."""
        role = piece.roles[name]
        radians = RADIANS[unit]
        fit = trend.as_phase(radians)
        if fit.confirmed:
            role.support = "the quadratures rise and fall with it"
        elif trend.variance_follows(radians):
            role.support = "the quadratures' variance rises and falls with it"
        else:
            return False
        self._confirmed.append((column, piece.table.file))
        # A sweep of one turn in 6 ms is followed nearly as well by its time axis as by its phase.
        like_a_clock = column.round_step and fit.span < TWO_TURNS and unit == "rad"
        if (fit.strained or like_a_clock) and role.basis not in _NAMED and not column.covers_an_angle(radians):
            piece.warnings.append(_message(piece, name, "it could as well be a time or a voltage", fatal=False))
        return True


def _is_refuted(column: Sweep, trend: Trend, radians: float) -> bool:
    """Over a short range a wrong period loses little, but can be measured all the same."""
    fit = trend.as_phase(radians)
    return fit.refuted or (fit.far_off and not column.settings and not column.covers_an_angle(radians))


def _unit_followed(trend: Trend | None, unit: str) -> str | None:
    """Degrees in place of radians, or the reverse, if the quadratures follow the column in that unit."""
    other = _OTHER_UNIT.get(unit)
    if trend is None or other is None:
        return None
    fit = trend.as_phase(RADIANS[other])
    return other if fit.confirmed and not fit.strained else None


def _refute(piece: Piece, name: str, unit: str, column: Sweep, trend: Trend) -> None:
    """Refuse a column that the quadratures plainly do not follow. Warn if all else says that it is the phase."""
    basis = piece.roles[name].basis
    radians = RADIANS[unit]
    why = f"the quadratures repeat every {trend.period:.3g} of it, where a turn is {math.tau / radians:.4g} {unit}"
    if column.counter:
        why = "it counts the rows, and the quadratures do not follow it"
    elif other := _unit_followed(trend, unit):
        why = f'the quadratures follow it in {other} and not in {unit}, so it seems to need phase_unit = "{other}"'
    like_a_phase = column.covers_an_angle(radians) and column.span * radians < TWO_TURNS
    if basis not in _STATED and not (like_a_phase and basis in (Basis.NAME, Basis.POSITION)):
        raise InputError(_message(piece, name, why, fatal=True))
    piece.warnings.append(_message(piece, name, why, fatal=False))


def doubt_phases_of_files(pieces: list[Piece], values: dict[str, np.ndarray], label: str) -> list[str]:
    """A warning if the quadratures do not follow the phases that files were given, which may only number them."""
    if len(pieces) < 2 or "phase" not in values or "count" in values:
        return []
    if any(piece.roles["phase"].basis is not Basis.GIVEN for piece in pieces):
        return []
    rows = thinned(len(values["phase"]), shapes.MOST_SAMPLES)
    trend = Trend(values["phase"][rows], values["quadrature"][rows], np.ones(len(rows)))
    column = Sweep.of(values["phase"], values["phase"][rows])
    if not trend.as_phase(1.0).refuted or _in_the_other_unit(column, trend, "rad"):
        return []
    return [
        f"The quadratures of {label} repeat every {trend.period:.3g} rad of the phases from "
        f"{pieces[0].roles['phase'].source}, where a turn is 6.283 rad. Check `phase_unit`, and that those numbers "
        "are phases, and do not only count the files."
    ]


def _ordinary_rows(values: np.ndarray) -> np.ndarray:
    """Rows from the whole column, less those with a placeholder far from the rest."""
    rows = thinned(len(values), shapes.MOST_SAMPLES)
    small = np.abs(values[rows]) < _LARGEST_PHASE
    if small.mean() > 0.5:
        rows = rows[small]
    low, high = np.quantile(values[rows], _BULK, method="nearest")
    centre = (low + high) / 2
    return rows[np.abs(values[rows] - centre) <= 2 * (high - low)]


def _trend(piece: Piece, name: str, rows: np.ndarray) -> Trend | None:
    values = piece.values
    if "low" in values:
        quadrature = np.where(np.isfinite(values["low"]), values["low"], values["high"])[rows]
    else:
        quadrature = values[name.replace("phase", "quadrature")][rows]
    weights = values["count"][rows] if "count" in values else np.ones(len(rows))
    if len(rows) < shapes.FEWEST_ROWS or not np.isfinite(quadrature).all() or not weights.sum():
        return None
    return Trend(values[name][rows], quadrature, weights)


def _in_the_other_unit(column: Sweep, trend: Trend | None, unit: str) -> bool:
    """Whether these are degrees that are read as radians, or the reverse."""
    if unit not in _OTHER_UNIT:
        return False
    radians = RADIANS[_OTHER_UNIT[unit]]
    are_round_settings = column.settings and not column.counter and not (column.sample % _ROUND_DEGREES).any()
    is_like_angle = column.covers_an_angle(radians) or (unit == "rad" and are_round_settings)
    if column.span * radians > TWO_TURNS or not is_like_angle:
        return False
    return not column.covers_an_angle(RADIANS[unit]) and not (trend and trend.as_phase(radians).refuted)


def _objection(column: Sweep, basis: Basis, unit: str) -> _Objection | None:
    """What speaks against a column that the quadratures neither confirm nor refute."""
    span = column.span * RADIANS[unit]
    if basis is Basis.LAST:
        return _Objection(_UNSUPPORTED, fatal=True)
    may_count_degrees = unit == "deg" and span < TWO_TURNS and basis is not Basis.STRANGER
    if column.counter and not may_count_degrees:
        return _Objection("it counts the rows", fatal=basis not in _STATED)
    if basis in _STATED:
        return None
    if column.step is not None and not column.settings:
        return _objection_to_ramp(column, basis, unit)
    if basis is Basis.NAME:
        return None
    if column.shuffled and shapes.is_flat(column.sample) and LEAST_SPAN <= span < TWO_TURNS:
        return None  # no counter, clock or voltage is drawn at random
    if basis is Basis.STRANGER and len(column.sample) >= shapes.FEWEST_ROWS:
        return _Objection(_UNSUPPORTED, fatal=True)
    if column.is_noise:
        return _Objection("it scatters as noise does", fatal=True)
    whole_radians = unit == "rad" and not (column.sample % 1).any()
    if column.settings and column.gap == 1 and whole_radians and span > math.pi:
        why = "it takes whole numbers one after the other, as the number of a segment or a step does"
        return _Objection(why, fatal=False)
    if column.settings or len(column.sample) < _FEWEST_ROWS:
        return None
    return _Objection(_UNSUPPORTED, fatal=span < shapes.SHORTEST_SWEEP or whole_radians)


def _objection_to_ramp(column: Sweep, basis: Basis, unit: str) -> _Objection | None:
    span = column.span * RADIANS[unit]
    why = "it rises in even steps, as a time axis or a piezo's ramp does"
    if basis is Basis.NAME and span >= shapes.SHORTEST_SWEEP:
        like_a_clock = column.round_step and span > TWO_TURNS and unit == "rad"
        return _Objection(why, fatal=False) if like_a_clock else None
    could_be_phase = basis is Basis.POSITION and LEAST_SPAN <= span < TWO_TURNS
    if could_be_phase and len(column.sample) < _FEWEST_ROWS:
        return None
    return _Objection(why, fatal=column.round_step or not could_be_phase)


def _message(piece: Piece, name: str, why: str, *, fatal: bool) -> str:
    table = piece.table
    role = piece.roles[name]
    if role.basis in _STATED:
        return f"{table.file}: the {name} comes from {role.source}, but {why}. Check the phases, and `phase_unit`."
    verdict = f"is not taken as the {name}: {why}" if fatal else f"was taken as the {name}, but {why}"
    without = re.sub(r"phase\d? = ('[^']*'|\d+), ", "", piece.settled_by)
    with_phases = piece.settled_by
    advice = ""
    if fatal and table.width == 2 and shapes.is_bell(shapes.some(piece.values[name])):
        advice = ' If both columns are quadratures, as I and Q, set kind = "heterodyne" in [detector].'
    if fatal:  # the columns that were tried are no evidence
        without = columns_line(table, dict.fromkeys(each for each in piece.roles if each not in PHASES))
        with_phases = columns_line(table, dict.fromkeys(piece.roles))
    return (
        f"{table.file} has {table.listing()}, and {role.source} {verdict}. If the file holds no phases, give `phase` "
        f"or `phase_file`, with {without}. If it does, say where with {with_phases}, and check `phase_unit`."
        f"{advice}"
    )
