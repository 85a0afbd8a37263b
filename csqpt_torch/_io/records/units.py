"""What files say of their units, held against what the experiment file says."""

import math
import re

import numpy as np

from csqpt_torch._detectors.recording.conventions import RADIANS
from csqpt_torch._io.roles import shapes
from csqpt_torch._io.roles.assignment import Grounds
from csqpt_torch._io.roles.parsed_file import PLANE_EDGES, ParsedFile, Role
from csqpt_torch._io.tables import units
from csqpt_torch._io.tables.table import FileSpec
from csqpt_torch._support.errors import InputError

SIGNAL_ROLES = ("quadrature", "quadrature1", "quadrature2", "re", "im", "beta", "low", "high", "edges", *PLANE_EDGES)
_STATED_VARIANCE = re.compile(r"(?i)vacuum[ _]?variance[\s:=,;]+(\d*\.?\d+(?:e[-+]?\d+)?)(?:/([24]))?(?![\d,/])")
_SHOT_NOISE_REMARK = re.compile(r"(?i)\bsnu\b|shot.?noise.units?|normali[sz]ed to (the )?(shot.?noise|vacuum)")
_TYPED_FACTOR = 1e-5  # π/180 to six digits, or in single precision
_FEWEST_FOR_VARIANCE = 200  # samples, which give it to √(2/N) = 10%
_SAME_VARIANCE = 0.03  # the relative difference up to which a remark agrees with vacuum_variance
_NEAR_CONVENTION = 0.2  # and up to which vacuum_variance is one of the meanings of shot-noise units
_NEARLY_ONE = 0.8  # no file as quiet as this suggests that the vacuum's variance is 1
# Noise so many times the vacuum's suggests another unit: where only one of the two files states its unit, and anywhere.
_LOUD, _TOO_LOUD = 100, 10_000
_SHOT_NOISE_VARIANCES = (0.25, 0.5, 1.0)  # what different labs mean by shot-noise units
_MEANINGS = "In shot-noise units the vacuum has the variance 1 in most labs, and 0.5 or 0.25 in some."


def phase_units(parsed: ParsedFile, spec: FileSpec, declared: str | None) -> dict[str, str]:
    """The unit of each role that is an angle. `declared` is the detector's phase_unit."""
    found = {}
    for name in [name for name in parsed.values if name.startswith("phase")]:
        role = parsed.roles.get(name) or parsed.roles["phase"]
        converted = role.packing and math.isclose(role.packing.scale, RADIANS["deg"], rel_tol=_TYPED_FACTOR)
        if converted and (spec.phase_unit or declared) == "deg" and units.angle_unit(role.unit) != "deg":
            found[name] = "rad"  # degrees are stored, and scale_factor has made radians of them
            continue
        stated = role.unit
        if not stated and name == "phase_width":
            stated = parsed.roles["phase"].unit
        remarked = "" if role.basis is Grounds.GIVEN else parsed.table.phase_unit
        if remarked and units.angle_unit(stated) not in (None, remarked) and not spec.phase_unit:
            raise InputError(
                f"{spec.name} says that its phases are in {remarked}, and also in {stated!r}. "
                "Say which with `phase_unit` in this [[probe]]."
            )
        found[name] = spec.phase_unit or _agreed_unit(stated or remarked, declared, f"{spec.name} ({role.source})")
    return found


def _agreed_unit(stated: str, declared: str | None, source: str) -> str:
    unit = units.angle_unit(stated)
    is_no_remark = units.is_known_unit(stated) or units.is_scaled_angle(stated)
    if stated and not unit and (not declared or is_no_remark):
        raise InputError(
            f"{source} gives its phases in {stated!r}, which is none of {', '.join(RADIANS)}. If they are in one of "
            "these all the same, say which with `phase_unit` in this [[probe]]. A voltage or a time is no phase."
        )
    if unit and declared and unit != declared:
        raise InputError(
            f"{source} says that its phases are in {unit}, but [detector] has phase_unit = {declared!r}. "
            "Correct that, or, if the file is wrong, set `phase_unit` in this [[probe]]."
        )
    return unit or declared or "rad"


def to_radians(parsed: ParsedFile, found: dict[str, str]) -> None:
    """Convert a parsed file's angles from the units that were `found`."""
    for name, unit in found.items():
        if unit != "rad":
            parsed.values[name] = parsed.values[name] * RADIANS[unit]
        if name in parsed.roles:
            parsed.roles[name].unit = unit


class SignalUnits:
    """The units of the quadratures in all files. They must agree, and something must say what the vacuum is in them."""

    def __init__(self, vacuum_variance: object, has_vacuum_file: bool) -> None:
        self.vacuum_variance = vacuum_variance
        self.has_vacuum_file = has_vacuum_file
        self._files: dict[str, str] = {}  # a file for each unit
        self._vacuum_volts: dict[int, float] = {}  # the unit of each channel of vacuum_file
        self._vacuum: tuple[str, str, float] | None = None  # its file, and the unit and variance of its first channel
        self._quietest = np.inf  # the least variance in a file that is in shot-noise units
        self._remarked: dict[str, float] = {}  # the variance of each file that only a remark puts in such units

    def take(self, parsed: ParsedFile, *, is_vacuum: bool = False, is_dark: bool = False) -> None:
        """Note a parsed file's units, and bring its voltages to the unit of the vacuum's."""
        if not self.has_vacuum_file:
            parsed.warnings += self._contradiction(parsed)
        remarked = not is_dark and any(map(_SHOT_NOISE_REMARK.search, parsed.table.remarks))
        for name, role in parsed.roles.items():
            if name not in SIGNAL_ROLES:
                continue
            if not role.unit and remarked:
                self._remarked[parsed.table.file] = noise_variance(parsed, name)
            if not units.is_known_unit(role.unit):
                continue
            if units.is_signal_unit(role.unit) and role.unit not in units.POWERS:
                self._take_unit(parsed, name, is_vacuum, is_dark)
            else:
                _object_to_unit(parsed, role)
        if self.has_vacuum_file and not is_dark:
            self._compare_with_vacuum(parsed, is_vacuum)

    def _compare_with_vacuum(self, parsed: ParsedFile, is_vacuum: bool) -> None:
        """A file with no unit is taken to be in that of the others. Warn where its noise speaks against that."""
        name = next(name for name in SIGNAL_ROLES if name in parsed.roles)
        unit = parsed.roles[name].unit if units.is_signal_unit(parsed.roles[name].unit) else ""
        with np.errstate(over="ignore", invalid="ignore"):
            variance = noise_variance(parsed, name)
        if is_vacuum:
            self._vacuum = (parsed.table.file, unit, variance)
        if is_vacuum or self._vacuum is None:
            return
        vacuum_file, vacuum_unit, vacuum_variance = self._vacuum
        limit = _LOUD if bool(unit) != bool(vacuum_unit) else _TOO_LOUD
        if variance > limit * vacuum_variance > 0:
            parsed.warnings.append(
                f"{parsed.table.file} ({unit or 'no unit stated'}) has {variance / vacuum_variance:.2g} times the "
                f"noise variance of {vacuum_file} ({vacuum_unit or 'no unit stated'}), so they seem to differ in unit "
                "or gain. Save both in one unit, or state each file's in its header, as in 'x (mV)'."
            )

    def _take_unit(self, parsed: ParsedFile, name: str, is_vacuum: bool, is_dark: bool) -> None:
        role = parsed.roles[name]
        channel = channel_of(name)
        volts = units.VOLTS.get(role.unit)
        role.unit = units.standard_unit(role.unit)
        if volts and is_vacuum:
            self._vacuum_volts[channel] = volts
        elif volts and self._vacuum_volts:
            of_first_channel = next(iter(self._vacuum_volts.values()))
            _rescale(parsed, name, volts / self._vacuum_volts.get(channel, of_first_channel))
            return
        self._files.setdefault(role.unit, parsed.table.file)
        is_light = name in parsed.sampled and not is_dark
        if role.unit == "SNU" and is_light and len(parsed.values[name]) >= _FEWEST_FOR_VARIANCE:
            self._quietest = min(self._quietest, noise_variance(parsed, name))

    def _contradiction(self, parsed: ParsedFile) -> list[str]:
        """A warning if a comment or an attribute gives another vacuum variance than the one that is used."""
        used = np.atleast_1d(np.asarray(0.5 if self.vacuum_variance is None else self.vacuum_variance, dtype=float))
        for found in filter(None, map(_STATED_VARIANCE.search, parsed.table.remarks)):
            stated = float(found[1]) / float(found[2] or 1)
            if not np.isclose(stated, used, rtol=_SAME_VARIANCE, atol=0).any():
                return [
                    f"{parsed.table.file} says that its vacuum variance is {stated:g}, but was read with {used[0]:g}. "
                    f"If the file is right, set vacuum_variance = {stated:g}."
                ]
        return []

    def settle(self) -> list[str]:
        """When all files are read: the warnings. Raises where the scale is an open question."""
        uses = [f"{file} is in {unit}" for unit, file in self._files.items()]
        if len(uses) > 1:
            raise InputError(f"{', but '.join(uses)}. Save all files in one unit.")
        if self.has_vacuum_file:
            return []
        if not uses:
            return self._warnings_of_remarks()
        if "SNU" not in self._files:
            advice = "but was read as if the vacuum variance were 1/2. Set vacuum_file or vacuum_variance."
            return [f"{uses[0]}, {advice}"] if self.vacuum_variance is None else []
        if self.vacuum_variance is None:
            raise InputError(f"{uses[0]}. {_MEANINGS} Say which in [detector], as in vacuum_variance = 1.")
        given = float(np.max(np.asarray(self.vacuum_variance, dtype=float)))
        is_usual = any(abs(given / variance - 1) < _NEAR_CONVENTION for variance in _SHOT_NOISE_VARIANCES)
        data_suggest_one = _NEARLY_ONE < self._quietest < np.inf
        if not is_usual or (given < _NEARLY_ONE and data_suggest_one):
            return [f"{uses[0]}, but was read with vacuum_variance = {given:g}. {_MEANINGS} Check it."]
        return []

    def _warnings_of_remarks(self) -> list[str]:
        """A remark may be about something else, so it counts only where the data suggest a variance of 1 too."""
        if self.vacuum_variance is not None or min(self._remarked.values(), default=0) < _NEARLY_ONE:
            return []
        return [
            f"{next(iter(self._remarked))} speaks of shot-noise units, but was read as if the vacuum variance were "
            f"1/2. {_MEANINGS} Say which in [detector], as in vacuum_variance = 1."
        ]


def channel_of(role: str) -> int:
    """0 for the first mode or the real part, and 1 for the second or the imaginary part."""
    return int(role in ("quadrature2", "im", "im_low", "im_high"))


def _object_to_unit(parsed: ParsedFile, role: Role) -> None:
    """Refuse a quadrature in a unit that is no amplitude, or warn of it if `columns` chose it."""
    message = (
        f"{parsed.table.file} gives {role.source} in {units.standard_unit(role.unit)!r}, but a quadrature is an "
        "amplitude, such as a voltage. Check the file, and name the right column in `columns`."
    )
    if role.basis is not Grounds.KEY:
        raise InputError(message)
    parsed.warnings.append(message)


def _rescale(parsed: ParsedFile, name: str, factor: float) -> None:
    if factor == 1:
        return
    for part in parsed.parts(name):
        parsed.values[part] = parsed.values[part] * factor


def noise_variance(parsed: ParsedFile, name: str) -> float:
    """The variance about the mean, which for homodyne data is a sinusoid in the phase."""
    part = parsed.parts(name)[0]
    x = shapes.some(parsed.values[part])
    partner = "phase" if part in ("low", "high") else part.replace("quadrature", "phase")
    has_phase = partner != part and partner in parsed.values
    phase = shapes.some(parsed.values[partner]) if has_phase else np.zeros_like(x)
    counts = shapes.some(parsed.values["count"]) if "count" in parsed.values else np.ones_like(x)
    # The least Σ n (x − a − b cos θ − c sin θ)² / Σ n over a, b and c, where n are the counts.
    weights = np.sqrt(np.where(np.isfinite(x), counts, 0))  # the outer edges of bins may be infinite
    terms = np.stack([np.ones_like(x), np.cos(phase), np.sin(phase)], axis=1) * weights[:, None]
    weighted = np.where(weights > 0, x, 0) * weights
    residuals = weighted - terms @ np.linalg.lstsq(terms, weighted)[0]
    return float(np.sum(residuals**2) / (weights @ weights or 1))
