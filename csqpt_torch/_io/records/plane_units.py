"""What files say of the units of their displacements, and of a Wigner grid's values."""

from collections.abc import Mapping
from typing import Any

from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._io.tables import units
from csqpt_torch._io.tables.names import parse_name
from csqpt_torch._support.errors import InputError

_MOMENTUM_NAMES = ("p", "ps", "pvec", "pvector", "paxis")
_QUTIP_NAME = "xvec"  # whose points are x = √2 Re β, unless wigner() is called with g = 2


class PlaneUnits:
    """`keys` are those of [detector]."""

    def __init__(self, keys: Mapping[str, Any]) -> None:
        self._keys = keys
        self._first: dict[str, tuple[str, str]] = {}  # for the axes and the values: a unit, and where it stands
        self._has_warned = False

    def take(self, parsed: ParsedFile, *, is_vacuum: bool = False) -> None:
        """Check a parsed file's displacements, and bring its values to the unit of the vacuum's."""
        for name in ("re", "im", "beta"):
            if name in parsed.roles:
                self._agreed_factor(parsed, name, "axes", may_convert=False)
        for name in ("value", "sigma"):
            if name in parsed.roles:
                may_convert = name == "sigma" or (self._vacuum_has_unit and not is_vacuum)
                factor = self._agreed_factor(parsed, name, "vacuum" if is_vacuum else "values", may_convert)
                if name == "value" and "sigma" in parsed.roles and not parsed.roles["sigma"].unit:
                    parsed.values["sigma"] = parsed.values["sigma"] * factor
                parsed.values[name] = parsed.values[name] * factor
        if "displacement_scale" not in self._keys and not self._has_warned and (notice := _warnings_of_scale(parsed)):
            parsed.warnings.append(notice)
            self._has_warned = True

    @property
    def _vacuum_has_unit(self) -> bool:
        return "vacuum" in self._first

    def _agreed_factor(self, parsed: ParsedFile, name: str, group: str, may_convert: bool) -> float:
        """What turns a role's numbers into the first unit that was stated in its group."""
        role = parsed.roles[name]
        unit = role.unit
        if not units.is_signal_unit(unit):
            return 1.0
        role.unit = units.standard_unit(unit)
        if group == "values" and self._vacuum_has_unit:
            group = "vacuum"
        place = f"{parsed.table.file} gives {role.source} in {role.unit}"
        common, first_place = self._first.setdefault(group, (unit, place))
        if units.standard_unit(common) == role.unit:
            return 1.0
        if may_convert and unit in units.VOLTS and common in units.VOLTS:
            return units.VOLTS[unit] / units.VOLTS[common]
        raise InputError(f"{first_place}, but {place}. Save them in one unit.")


def _warnings_of_scale(parsed: ParsedFile) -> str:
    """A warning if the displacements seem not to be in photon units."""
    first = parsed.roles.get("re") or parsed.roles["beta"]
    second = parsed.roles.get("im", first)
    for role in (first, second):
        if units.is_signal_unit(role.unit):
            return (
                f"{parsed.table.file} gives {role.source} in {role.unit}, but it was read as β in photon units. Set "
                f"displacement_scale in [detector] to the β of 1 {role.unit}."
            )
    if parse_name(second.name)[0] in _MOMENTUM_NAMES or parse_name(first.name)[0] == _QUTIP_NAME:
        sources = " and ".join(dict.fromkeys([first.source, second.source]))
        return (
            f"{parsed.table.file}: Re β and Im β were taken from {sources}, but such names often mean the quadratures "
            "x = √2 Re β and p = √2 Im β, as in QuTiP. If so, set displacement_scale = 0.70711 in [detector], and "
            "for a Wigner function that is normalised over x and p, full_scale = 0.3183. If not, set "
            "displacement_scale = 1."
        )
    return ""
