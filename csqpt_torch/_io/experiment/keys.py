"""The keys of the experiment file, and the checks of their values."""

import dataclasses
import re
from collections.abc import Callable, Collection
from typing import Any

from csqpt_torch._detectors import KINDS
from csqpt_torch._detectors.grids.detector import GridDetector
from csqpt_torch._detectors.recording.conventions import RADIANS
from csqpt_torch._detectors.traits import detector_class, traits_of
from csqpt_torch._detectors.uncertainty import Uncertainty
from csqpt_torch._io.tables.names import SYNONYMS
from csqpt_torch._io.tables.units import angle_unit
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import flag, one_of, real_number, whole_number

EXPERIMENT_FORMAT = 3
SCAN = "scan"  # the `phase` of a sweep that has none recorded
LAYOUTS = ("samples", "column-per-phase", "histogram", "histogram-matrix")

TEXT_KEYS = ("delimiter", "decimal", "encoding")
READING_KEYS = (
    *TEXT_KEYS,
    "skip_lines",
    "variable",
    "sheet",
    "columns",
    "transpose",
    "layout",
    "apply_scale",
    "photons",
)
NOISE_TRACE_KEYS = (*TEXT_KEYS, "transpose")  # of [reading], for a vacuum_file or a dark_file of raw traces
PHASE_KEYS = ("phase", "phase_file", "phase_unit", "phase_width")
FILE_KEYS = ("file", *PHASE_KEYS, *READING_KEYS)
STATE_KEYS = ("alpha", "reference_file", "ket", "rho_file")
PROBE_KEYS = (*STATE_KEYS, "alpha_error", "trials", "success_probability", "label", "drift", "files", *FILE_KEYS)
DETECTORS = [detector_class(kind) for kind in KINDS]
_SHARED_KEYS = ("kind", "modes", "phase_unit")  # of [detector]


def detector_keys(described: Any) -> list[str]:
    """The keys of [detector] for this class: its fields, and those that say how to read its files."""
    traits = traits_of(described)
    own = [field.name for field in dataclasses.fields(described) if field.name != "vacuum"]  # that is a vacuum_file
    return [*_SHARED_KEYS, *own, *(key for parameter in traits.parameters for key in parameter.keys), *traits.keys]


DETECTOR_KEYS = tuple(dict.fromkeys(key for each in DETECTORS for key in detector_keys(each)))
UNCERTAINTY_KEYS = tuple(field.name for field in dataclasses.fields(Uncertainty))
TOP_KEYS = ("format_version", "detector", "reading", "uncertainty", "probe")
SINCE_FORMAT_2 = (
    "temporal_mode",
    "uncertainty",
    "alpha_error",
    "reference_file",
    "phase_noise",
    "dark_noise",
    "dark_file",
)
_HOMES = {
    "[detector]": DETECTOR_KEYS,
    "a [[probe]]": PROBE_KEYS,
    "the first lines, above any table": ("format_version",),
}
# What users may write, with the key that they mean.
_ALIASES = {
    **{"eta": "efficiency", "type": "kind", "amplitude": "alpha", "path": "file", "data": "file", "name": "label"},
    **{"pattern": "files", "sep": "delimiter", "separator": "delimiter", "dataset": "variable", "theta": "phase"},
    **{"shot_noise": "vacuum_file", "attempts": "trials", "rho": "rho_file", "unit": "phase_unit"},
    **{"reference": "reference_file", "reference_files": "reference_file", "jitter": "phase_noise"},
    **{"electronic_noise": "dark_file", "amplitude_error": "alpha_error", "vacuum": "vacuum_variance"},
    **{"re_file": "columns", "im_file": "columns", "axes": "columns", "sigma": "noise", "scale": "full_scale"},
}
_GRID_VALUES = [column for each in DETECTORS if issubclass(each, GridDetector) for column in each.symbols]
_ROLES = (*SYNONYMS, "total", *_GRID_VALUES, "sigma", "weight")  # the last is of a temporal mode
_ERROR_BAR = re.compile(r"uncertainty|(?!readout)\w+_(err|error|uncertainty|sigma|std)")
_MOST_SKIPPED_LINES = 10**9
_ESCAPES = {"\t": "t", "\n": "n", "\r": "r", "\b": "b", "\f": "f"}


def checked_table(value: Any, where: str, keys: Collection[str]) -> dict[str, Any]:
    """A TOML table with only these keys, and with the values that say how to read files checked."""
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a table of keys, got {value!r}.")
    for key in value:
        if key not in keys:
            _refuse_key(key, where, keys)
    return {key: _CHECKS[key](item, key) if key in _CHECKS else item for key, item in value.items()}


def _refuse_key(key: str, where: str, keys: Collection[str]) -> None:
    """Raise the error that best explains a key which is none of these."""
    in_uncertainty = keys is UNCERTAINTY_KEYS
    if not in_uncertainty and _is_an_error_bar(key):
        raise InputError(
            f"Unknown key {key!r} in {where}. Errors of the calibration go in a table [uncertainty] of their own, "
            "as amplitude, efficiency and vacuum_variance; that of one probe's amplitude is its alpha_error."
        )
    # In [uncertainty], a key such as `phase_noise` means its error, and has not strayed from another table.
    if not in_uncertainty or key == "alpha_error":
        for home, known in _HOMES.items():
            if key in known:
                raise InputError(f"The key {key!r} does not belong in {where}. Move it to {home}.")
    if _ALIASES.get(key) in keys:
        raise InputError(f"Unknown key {key!r} in {where}. Did you mean {_ALIASES[key]!r}?")
    one_of(key, f"key in {where}:", keys)


def _is_an_error_bar(key: str) -> bool:
    """Such as efficiency_error, which would else be taken for a misspelt efficiency."""
    is_known = key in (*DETECTOR_KEYS, *PROBE_KEYS, *_ALIASES)
    return not is_known and _ERROR_BAR.fullmatch(key) is not None


def complex_numbers(value: Any, name: str) -> Any:
    """A number, a text such as "0.3+0.1j", or a list of them."""
    if isinstance(value, list):
        return [complex_numbers(item, name) for item in value]
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        text = str(value).strip().replace("−", "-")
        text = re.sub(r"\s*([-+])\s*", r"\1", text)  # no blanks around a sign
        text = re.sub(r"\s*\*?[iI](?=\)?$)", "j", text)  # 0.1i and 0.1*I, as Python spells them
        try:
            return complex(text)
        except ValueError:
            pass
    raise InputError(f'{name} must be numbers, with complex ones in quotes as in "0.3+0.1j"; got {value!r}.')


def _text(value: Any, name: str) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise InputError(f"{name} must be text in quotes, got {value!r}.")
    return value


def _name(value: Any, name: str) -> str:
    """The name of a file or of something in one. In double quotes, TOML makes a tab of the \\t in data\\test.csv."""
    text = _text(value, name)
    if any(char in text for char in _ESCAPES):
        typed = "".join(f"\\{_ESCAPES[char]}" if char in _ESCAPES else char for char in text)
        raise InputError(
            f'In {name} = "{typed}", TOML takes the backslash as an escape, because it stands in double quotes. '
            f"Write paths with / or in single quotes: {name} = '{typed}'."
        )
    return text


def _name_or_number(value: Any, name: str) -> str | int:
    return _name(value, name) if isinstance(value, str) else whole_number(value, f"{name}, counted from 1,", 1)


def _columns(value: Any, name: str) -> dict[str, str | int]:
    if not isinstance(value, dict):
        raise InputError(
            f'{name} must give each role a column, as in {{ phase = "Angle", quadrature = 3 }}; got {value!r}.'
        )
    return {one_of(role, "role in columns:", _ROLES): _name_or_number(item, role) for role, item in value.items()}


def _delimiter(value: Any, name: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(_text(value, name), value)
    if len(delimiter) != 1 or delimiter.isalnum() or delimiter in '.+-"\r\n':
        raise InputError(f'{name} must be one character such as "," or ";", or "tab" or "space"; got {value!r}.')
    return str(delimiter)


def _encoding(value: Any, name: str) -> str:
    try:
        "0".encode(_text(value, name))
    except (LookupError, UnicodeError):
        raise InputError(f'Unknown encoding {value!r}. Give a name such as "utf-8", "cp1251" or "shift_jis".') from None
    return str(value)


def _phases(value: Any, name: str) -> list[float] | str:
    if isinstance(value, str) and value.strip().isalpha():
        return one_of(value, f"{name}, if it is no number,", (SCAN,))
    items = value if isinstance(value, list) and value else [value]
    return [real_number(item, name) for item in items]


_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    "file": _name,
    "label": _text,
    "variable": _name,
    "sheet": _name_or_number,
    "columns": _columns,
    "delimiter": _delimiter,
    "encoding": _encoding,
    "transpose": flag,
    "apply_scale": flag,
    "phase": _phases,
    "alpha": complex_numbers,
    "ket": complex_numbers,
    "decimal": lambda value, name: one_of(value, name, (".", ",")),
    "layout": lambda value, name: one_of(value, name, LAYOUTS),
    "phase_unit": lambda value, name: one_of(angle_unit(str(value)) or value, name, RADIANS),
    "phase_width": lambda value, name: real_number(value, name, 0),
    "skip_lines": lambda value, name: whole_number(value, name, 0, _MOST_SKIPPED_LINES),
    "photons": whole_number,
    "modes": lambda value, name: whole_number(value, name, 1, 2),
}
