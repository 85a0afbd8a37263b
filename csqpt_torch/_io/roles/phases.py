"""Whether a column's values bear out that it is the phase.

The best evidence is that the quadratures follow it. The vacuum and Fock states follow nothing, so for them the
column's own shape must do, unless another file of the experiment has confirmed a column just like it.

The mean quadrature of any state is a + b cos θ + c sin θ, where a is the detector's offset. If the column is θ, no
sinusoid of another period explains the quadratures better.
"""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csqpt_torch._detectors.checks import thinned
from csqpt_torch._detectors.recording.conventions import RADIANS
from csqpt_torch._io.roles import shapes
from csqpt_torch._io.roles.assignment import PHASES, Grounds
from csqpt_torch._io.roles.parsed_file import ParsedFile, Role
from csqpt_torch._io.roles.remedies import columns_line
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import Notice, coded

_BINS = 512  # along the column, so periods down to 1/128 of its range are seen
_MOST_CYCLES = 128
_PADDING = 32  # periods are tried in steps of 1/32 of a cycle over the range
_CHANCE = 40  # the χ² that noise does not reach at any of the periods
_LEAST_SHARE = 0.05  # of the variance; drift and pick-up stay below it
_MOST_LOSS = 0.25  # of the best sinusoid's power, which an imperfect phase may lose
_SLIGHT_LOSS = 0.01  # as when the phase is out by 0.2 rad at each end of its range
_FAR_OFF = 1.5  # the factor between a period and a turn that no error of calibration explains
_KEPT_QUANTILES = (0.001, 0.999)  # quadratures are clipped to these, so that a glitch does not drown the rest
_AS_GOOD = 0.999  # of the best period's share: another that explains this much fits as well
_RIDGE = 1e-9  # two phases give cos and sin only one direction
LEAST_SPAN = 2.0  # radians: over less, a sinusoid fits any smooth curve
TWO_TURNS = 2 * math.tau + 0.1  # radians, with some slack
_MOST_SETTINGS = 720  # half degrees
_LEAST_REPEATS = 3  # of each setting, on average
_RANDOM_GAPS = 10  # random values leave ten mean gaps once in 2,000 times
_ROUND_STEP = 1e-5  # the relative error up to which a step equals a number of two digits
_QUARTER_TURN_BELOW = 0.6 * math.pi  # a shorter span is compared with a quarter turn, and a longer one with half turns
_ALIKE = 0.01  # the relative difference up to which two ramps have one step, or one span
_COARSE_STEP = 0.15  # radians: with larger steps, any range ends near some multiple of π
_ROUNDING = 0.002  # of an angle, as when 2π is typed as 6.28
_JITTER = 0.05  # radians by which the ends of an uneven ramp may fall short,
_JITTER_STEPS = 5  # if that is no more than so many steps
_STATED = (Grounds.KEY, Grounds.GIVEN, Grounds.LAYOUT)
_NAMED = (*_STATED, Grounds.NAME)
_FEWEST_ROWS = 50  # fewer scattered values have no shape
_LARGEST_PHASE = 1e6  # beyond this lie placeholders and clocks
_BULK = (0.1, 0.9)  # quantiles that placeholders do not move
_ROUND_DEGREES = 5  # settings that are all multiples of this look like degrees
_OTHER_UNIT = {"rad": "deg", "deg": "rad"}  # the two that get mixed up
_UNSUPPORTED = "nothing in its values shows that it is a phase"


@dataclass(frozen=True)
class Fit:
    """The share of the variance that a column explains as a phase, beside the most that any period explains."""

    share: float
    best: float
    samples: float
    span: float  # in radians
    period: float  # the best one, in turns

    def _loses(self, part: float) -> bool:
        """Whether the phase explains less than the best period, by this part of it and by more than chance."""
        loss = self.best - self.share
        return loss > part * self.best and self.samples * loss > _CHANCE * (1 - self.best)

    @property
    def refuted(self) -> bool:
        """The quadratures plainly have another period."""
        return self.best > _LEAST_SHARE and self._loses(_MOST_LOSS)

    @property
    def strained(self) -> bool:
        """Another period is measurably better."""
        return self._loses(_SLIGHT_LOSS)

    @property
    def far_off(self) -> bool:
        """A period that no error of calibration explains is measurably better."""
        return self.strained and self.best > _LEAST_SHARE and not 1 / _FAR_OFF < self.period < _FAR_OFF

    @property
    def confirmed(self) -> bool:
        """The quadratures rise and fall with it."""
        return self.span >= LEAST_SPAN and self.samples * self.share > _CHANCE and not self._loses(_MOST_LOSS)


class Trend:
    """Quadratures against a column, in the column's own unit. `weights` count the samples in each entry."""

    def __init__(self, column: np.ndarray, quadrature: np.ndarray, weights: np.ndarray) -> None:
        self.column = column - column.min()
        self.samples = float(weights.sum())
        self.weights = weights / self.samples
        self.span = float(self.column.max())
        clipped = np.clip(quadrature, *np.quantile(quadrature, _KEPT_QUANTILES))
        centred = (clipped - self.weights @ clipped) / (np.ptp(clipped) or 1.0)
        self.x = centred / (math.sqrt(self.weights @ centred**2) or 1.0)  # ⟨x⟩ = 0 and ⟨x²⟩ = 1
        self.period = self._best_period()
        self.best = self._share(math.tau / self.period)

    def as_phase(self, radians: float) -> Fit:
        """The fit if one unit of the column is so many radians."""
        share = self._share(radians)
        return Fit(share, max(share, self.best), self.samples, self.span * radians, self.period * radians / math.tau)

    def variance_follows(self, radians: float) -> bool:
        """Whether the variance is a sinusoid in 2θ, as a squeezed state's is, and has no other period."""
        squares = Trend(self.column, self.x**2, self.weights * self.samples).as_phase(2 * radians)
        return squares.confirmed and not squares.strained and self.span * radians >= LEAST_SPAN

    def _share(self, radians: float) -> float:
        turns = np.exp(1j * radians * self.column)
        return float(_explained((self.weights * self.x) @ turns, self.weights @ turns, self.weights @ turns**2))

    def _best_period(self) -> float:
        if not self.span:
            return math.inf
        bins = np.rint(self.column * (_BINS / self.span)).astype(np.intp)
        signal = np.fft.rfft(np.bincount(bins, self.weights * self.x), _BINS * _PADDING)  # ⟨x z⟩ at each frequency
        window = np.fft.rfft(np.bincount(bins, self.weights), _BINS * _PADDING)  # ⟨z⟩
        tried = np.arange(_PADDING // 4, _MOST_CYCLES * _PADDING)  # from a quarter of a cycle
        shares = _explained(signal[tried], window[tried], window[2 * tried])
        # Evenly spaced settings fit many periods equally well. The longest is the natural one.
        best = tried[np.argmax(shares >= _AS_GOOD * shares.max())]
        return self.span * _PADDING / best


def _explained(signal: np.ndarray, once: np.ndarray, twice: np.ndarray) -> np.ndarray:
    """The variance of the least-squares sinusoid, from the means ⟨x z⟩, ⟨z⟩ and ⟨z²⟩ with z = e^{iθ} and ⟨x⟩ = 0.

    It is sᵀ C⁻¹ s, where s = (⟨x cos θ⟩, ⟨x sin θ⟩) and C is the covariance matrix of cos θ and sin θ.
    """
    cos_cos = (1 + twice.real) / 2 - once.real**2 + _RIDGE
    sin_sin = (1 - twice.real) / 2 - once.imag**2 + _RIDGE
    cos_sin = twice.imag / 2 - once.real * once.imag
    form = sin_sin * signal.real**2 - 2 * cos_sin * signal.real * signal.imag + cos_cos * signal.imag**2
    return form / (cos_cos * sin_sin - cos_sin**2)


@dataclass(frozen=True)
class Sweep:
    """The shape of a column, in the column's own unit."""

    sample: np.ndarray
    span: float
    step: float | None  # if it is a ramp
    gap: float  # between neighbouring values, which its span may lack of the range that it covers
    settings: bool  # whether a few values repeat
    counter: bool
    shuffled: bool

    @classmethod
    def of(cls, values: np.ndarray, sample: np.ndarray) -> "Sweep":
        """From a column, and a `sample` of it that has no placeholders."""
        step = shapes.even_step(values)
        levels = np.unique(sample)
        span = float(np.ptp(values if step else sample))
        settings = len(levels) == 1 or len(levels) <= min(_MOST_SETTINGS, len(sample) / _LEAST_REPEATS)
        if settings:
            gap = float(np.median(np.diff(levels))) if len(levels) > 1 else 0.0
        else:
            gap = step or _RANDOM_GAPS * span / len(sample)
        shuffled = step is None and len(sample) > 2 and shapes.is_shuffled(sample)
        return cls(sample, span, step, gap, settings, shapes.is_counter(values), shuffled)

    @property
    def round_step(self) -> bool:
        """Whether it steps by a number of two digits, as a time axis does."""
        return self.step is not None and math.isclose(self.step, float(f"{self.step:.2g}"), rel_tol=_ROUND_STEP)

    @property
    def is_noise(self) -> bool:
        """Whether it scatters about a centre, as a second channel would."""
        return self.shuffled and shapes.is_bell(self.sample) and len(np.unique(self.sample)) > shapes.FEWEST_ROWS

    def covers_an_angle(self, radians: float) -> bool:
        """Whether it covers a quarter turn or some half turns, if its unit is so many radians."""
        span, gap = self.span * radians, self.gap * radians
        if span > TWO_TURNS and (self.round_step or self.step is None):
            return False
        half_turns = max(1, round((span + gap / 2) / math.pi))
        angle = math.pi / 2 if span < _QUARTER_TURN_BELOW else half_turns * math.pi
        slack = _ROUNDING * min(angle, TWO_TURNS)
        if self.settings or (self.step and gap > _COARSE_STEP):  # these end on the angle, or one step before it
            return min(abs(span - angle), abs(span + gap - angle)) < slack
        if not self.round_step:
            gap = max(gap, min(_JITTER_STEPS * gap, _JITTER))
        return span - slack < angle < span + gap + slack

    def resembles(self, other: "Sweep") -> bool:
        """Whether the same apparatus could have made both."""
        if self.step is None or other.step is None:
            return self.step is None and other.step is None and not self.is_noise
        same_step = math.isclose(self.step, other.step, rel_tol=_ALIKE)
        return same_step or math.isclose(self.span, other.span, rel_tol=_ALIKE)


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

    def judge(self, parsed: ParsedFile, units: dict[str, str]) -> None:
        """Judge each phase of a parsed file that is still in its file's `units`. Raises, or adds to its warnings."""
        for name in PHASES:
            if name in parsed.values:
                self._judge(parsed, name, units[name])

    def settle(self) -> list[str]:
        """When all files are read: the warnings that stand. Raises if a refusal does."""
        warnings = []
        for notice in self._doubts:
            files = [file for column, file in self._confirmed if notice.column.resembles(column)]
            if files:
                notice.role.support = f"the same kind of column is borne out in {files[0]}"
            elif notice.fatal:
                raise InputError(notice.message)
            else:
                warnings.append(notice.message)
        return warnings

    def _judge(self, parsed: ParsedFile, name: str, unit: str) -> None:
        role = parsed.roles[name]
        values = parsed.values[name]
        radians = RADIANS[unit]
        partner = parsed.roles[name.replace("phase", "quadrature")] if parsed.sampled else None
        partner_unnamed = partner is not None and partner.basis is Grounds.LAST
        if role.basis is Grounds.GIVEN and not partner_unnamed and values.min() == values.max():
            return
        rows = _ordinary_rows(values)
        column = Sweep.of(values, values[rows])
        trend = _trend(parsed, name, rows)
        angular = column.covers_an_angle(radians)
        refuted = trend is not None and _is_refuted(column, trend, radians)
        if trend and not refuted and self._confirm(parsed, name, unit, column, trend):
            return
        if partner and partner_unnamed:
            why = f"nothing shows that {partner.source} depends on it, as a quadrature would"
            self._doubts.append(_Doubt(column, partner, _message(parsed, name, why, fatal=True), fatal=True))
        is_contradicted = refuted and unit == self._declared_unit and _unit_followed(trend, unit)
        if _in_the_other_unit(column, trend, unit) and role.basis is not Grounds.LAST and not is_contradicted:
            role.support = "it covers an angle in another unit"  # which the detector's review names
        elif trend and refuted:
            _refute(parsed, name, unit, column, trend)
        elif angular and role.basis is not Grounds.LAST:
            role.support = "it covers whole quarters of a turn"
        elif objection := _objection(column, role.basis, unit):
            why, fatal = objection
            self._doubts.append(_Doubt(column, role, _message(parsed, name, why, fatal=fatal), fatal))
        elif role.basis not in _NAMED:
            role.support = "its values are like phases"

    def _confirm(self, parsed: ParsedFile, name: str, unit: str, column: Sweep, trend: Trend) -> bool:
        """Whether the quadratures' mean or variance follows the column."""
        role = parsed.roles[name]
        radians = RADIANS[unit]
        fit = trend.as_phase(radians)
        if fit.confirmed:
            role.support = "the quadratures rise and fall with it"
        elif trend.variance_follows(radians):
            role.support = "the quadratures' variance rises and falls with it"
        else:
            return False
        self._confirmed.append((column, parsed.table.file))
        # A sweep of one turn in 6 ms is followed nearly as well by its time axis as by its phase.
        like_a_clock = column.round_step and fit.span < TWO_TURNS and unit == "rad"
        if (fit.strained or like_a_clock) and role.basis not in _NAMED and not column.covers_an_angle(radians):
            parsed.warnings.append(
                Notice("phases", _message(parsed, name, "it could as well be a time or a voltage", fatal=False))
            )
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


def _refute(parsed: ParsedFile, name: str, unit: str, column: Sweep, trend: Trend) -> None:
    """Refuse a column that the quadratures plainly do not follow. Warn if all else says that it is the phase."""
    basis = parsed.roles[name].basis
    radians = RADIANS[unit]
    why = f"the quadratures repeat every {trend.period:.3g} of it, where a turn is {math.tau / radians:.4g} {unit}"
    if column.counter:
        why = "it counts the rows, and the quadratures do not follow it"
    elif other := _unit_followed(trend, unit):
        why = f'the quadratures follow it in {other} and not in {unit}, so it seems to need phase_unit = "{other}"'
    like_a_phase = column.covers_an_angle(radians) and column.span * radians < TWO_TURNS
    if basis not in _STATED and not (like_a_phase and basis in (Grounds.NAME, Grounds.POSITION)):
        raise InputError(_message(parsed, name, why, fatal=True))
    parsed.warnings.append(Notice("phases", _message(parsed, name, why, fatal=False)))


@coded("phases")
def warnings_of_phases_of_files(parsed_files: list[ParsedFile], values: dict[str, np.ndarray], label: str) -> list[str]:
    """A warning if the quadratures do not follow the phases that files were given, which may only number them."""
    if len(parsed_files) < 2 or "phase" not in values or "count" in values:
        return []
    if any(parsed.roles["phase"].basis is not Grounds.GIVEN for parsed in parsed_files):
        return []
    rows = thinned(len(values["phase"]), shapes.MOST_SAMPLES)
    trend = Trend(values["phase"][rows], values["quadrature"][rows], np.ones(len(rows)))
    column = Sweep.of(values["phase"], values["phase"][rows])
    if not trend.as_phase(1.0).refuted or _in_the_other_unit(column, trend, "rad"):
        return []
    return [
        f"The quadratures of {label} repeat every {trend.period:.3g} rad of the phases from "
        f"{parsed_files[0].roles['phase'].source}, where a turn is 6.283 rad. Check `phase_unit`, and that those "
        "numbers are phases, and do not only count the files."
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


def _trend(parsed: ParsedFile, name: str, rows: np.ndarray) -> Trend | None:
    values = parsed.values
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


def _objection(column: Sweep, basis: Grounds, unit: str) -> _Objection | None:
    """What speaks against a column that the quadratures neither confirm nor refute."""
    span = column.span * RADIANS[unit]
    if basis is Grounds.LAST:
        return _Objection(_UNSUPPORTED, fatal=True)
    may_count_degrees = unit == "deg" and span < TWO_TURNS and basis is not Grounds.STRANGER
    if column.counter and not may_count_degrees:
        return _Objection("it counts the rows", fatal=basis not in _STATED)
    if basis in _STATED:
        return None
    if column.step is not None and not column.settings:
        return _objection_to_ramp(column, basis, unit)
    if basis is Grounds.NAME:
        return None
    if column.shuffled and shapes.is_flat(column.sample) and LEAST_SPAN <= span < TWO_TURNS:
        return None  # no counter, clock or voltage is drawn at random
    if basis is Grounds.STRANGER and len(column.sample) >= shapes.FEWEST_ROWS:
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


def _objection_to_ramp(column: Sweep, basis: Grounds, unit: str) -> _Objection | None:
    span = column.span * RADIANS[unit]
    why = "it rises in even steps, as a time axis or a piezo's ramp does"
    if basis is Grounds.NAME and span >= shapes.SHORTEST_SWEEP:
        like_a_clock = column.round_step and span > TWO_TURNS and unit == "rad"
        return _Objection(why, fatal=False) if like_a_clock else None
    could_be_phase = basis is Grounds.POSITION and LEAST_SPAN <= span < TWO_TURNS
    if could_be_phase and len(column.sample) < _FEWEST_ROWS:
        return None
    return _Objection(why, fatal=column.round_step or not could_be_phase)


def _message(parsed: ParsedFile, name: str, why: str, *, fatal: bool) -> str:
    table = parsed.table
    role = parsed.roles[name]
    if role.basis in _STATED:
        return f"{table.file}: the {name} comes from {role.source}, but {why}. Check the phases, and `phase_unit`."
    verdict = f"is not taken as the {name}: {why}" if fatal else f"was taken as the {name}, but {why}"
    without = re.sub(r"phase\d? = ('[^']*'|\d+), ", "", parsed.settled_by)
    with_phases = parsed.settled_by
    advice = ""
    if fatal and table.width == 2 and shapes.is_bell(shapes.some(parsed.values[name])):
        advice = ' If both columns are quadratures, as I and Q, set kind = "heterodyne" in [detector].'
    if fatal:  # the columns that were tried are no evidence
        without = columns_line(table, dict.fromkeys(each for each in parsed.roles if each not in PHASES))
        with_phases = columns_line(table, dict.fromkeys(parsed.roles))
    return (
        f"{table.file} has {table.listing()}, and {role.source} {verdict}. If the file holds no phases, give `phase` "
        f"or `phase_file`, with {without}. If it does, say where with {with_phases}, and check `phase_unit`."
        f"{advice}"
    )
