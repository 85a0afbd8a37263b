"""The spellings of units. Each function takes them as a file has them."""

import re
import unicodedata

_ANGLES = {
    "deg": "° o deg degs degree degrees degres grad grados gradi град 度",
    "rad": "rad rads radian radians рад",
    "mrad": "mrad millirad milliradian milliradians",
    "pi": "pi pirad piradians rad/pi halfturns",
    "turns": "2pi 2pirad rad/2pi turn turns cycle cycles cyc rev revs revolution revolutions waves fringes",
}
_ANGLE_OF = {spelling: unit for unit, spellings in _ANGLES.items() for spelling in spellings.split()}
_RANGE = r"(?:mod(?:ulo)?|(?:0|-pi|-180)(?:-|–|\.+|to|,)\+?)"  # as in "phase (0-2π)", which is in radians

# Units of a detector's signal. None of them says what the vacuum's variance is.
VOLTS = {"v": 1.0, "volt": 1.0, "volts": 1.0, "mv": 1e-3, "millivolt": 1e-3, "millivolts": 1e-3, "uv": 1e-6, "μv": 1e-6}
_RAW = frozenset({"a", "ma", "ua", "μa", "ampere", "amps", "counts", "adc", "adu", "lsb", "adc counts"})
POWERS = frozenset({"db", "dbm", "dbv", "dbc", "dbm/hz", "w", "mw", "uw", "μw", "watt", "watts", "v2", "v^2"})
TIMES = frozenset({"s", "sec", "secs", "second", "seconds", "ms", "us", "μs", "ns", "ps", "min", "minutes", "hours"})
# How to print the units that `folded` has put in lower case.
_SYMBOLS = {
    **{symbol.casefold(): symbol for symbol in ("A", "mA", "μA", "W", "mW", "μW", "dB", "dBm", "dBV", "dBc", "dBm/Hz")},
    **{"ua": "μA", "ampere": "A", "amps": "A", "uw": "μW", "adc": "ADC", "adu": "ADU", "lsb": "LSB"},
}
_SHOT_NOISE = re.compile(r"s\.?n\.?u\.?|(shot[\s_-]?noise|vacuum)([\s_-]units?)?|(sqrt|√)\W*snu\W*")

# Units that may follow a name with no bracket. "A" and "W" may not: "Channel A" is no current.
SUFFIXES = sorted({*_ANGLE_OF, *VOLTS, *TIMES, "π", "2π", "snu", "dbm"} - {"o", "min"}, key=len, reverse=True)
_FILLERS = re.compile(r"|-+|a\.?\s?u\.?|arb\.?( units?)?|units?|sequence|counter|1|[(\[].*[)\]]")


def folded(name: str) -> str:
    """Text in lower case, without accents, quotes or look-alike characters."""
    text = unicodedata.normalize("NFKD", name.replace("º", "°").replace("˚", "°").replace("−", "-")).casefold()
    return "".join(char for char in text if not unicodedata.combining(char)).strip(" \"'")


def angle_unit(spelling: str) -> str | None:
    """One of rad, deg, mrad, pi and turns; None for anything else.

    >>> [angle_unit(each) for each in ("°", "units of π", "2*pi", "mod 2π", "V")]
    ['deg', 'pi', 'turns', 'rad', None]
    """
    text = re.sub(r"^(in )?((units?|multiples) of|[x×/])?", "", folded(spelling).replace("π", "pi").replace("_", " "))
    text = re.sub(r"[\s*·$\\()]", "", text)
    if re.fullmatch(rf"{_RANGE}2?pi", text):
        return "rad"
    if re.fullmatch(rf"{_RANGE}(180|360)(°|deg)?", text):
        return "deg"
    return _ANGLE_OF.get(text)


def is_scaled_angle(spelling: str) -> bool:
    """Whether an unknown unit is some multiple of an angle, such as "0.1 deg" or "π/2"."""
    return bool(re.search(r"(?<![a-z])([uμnm]?(rad|deg)|pi\b|arc(min|sec)|gon\b)|[π°%]|10\^|1e", folded(spelling)))


def is_shot_noise(spelling: str) -> bool:
    """Whether this says "shot-noise units", in which some labs give the vacuum the variance 1, and others 1/2."""
    return bool(_SHOT_NOISE.fullmatch(folded(spelling)))


def is_signal_unit(spelling: str) -> bool:
    """Whether a detector's output could be recorded in this unit."""
    text = folded(spelling)
    return text in VOLTS or text in _RAW or text in POWERS or is_shot_noise(text)


def is_known_unit(spelling: str) -> bool:
    """Whether this is a unit of angle, signal or time."""
    return angle_unit(spelling) is not None or is_signal_unit(spelling) or folded(spelling) in TIMES


def fits_row_of_units(cell: str) -> bool:
    """Whether a cell could belong to a row of units."""
    return is_known_unit(cell) or bool(_FILLERS.fullmatch(folded(cell)))


def unit_in_cell(cell: str) -> str:
    """The unit that a cell or an attribute gives, without its brackets. Empty where it says that there is none."""
    text = re.sub(r"^[(\[]\s*(.*?)\s*[)\]]$", r"\1", folded(cell))
    return "" if _FILLERS.fullmatch(text) or text in ("none", "dimensionless") else text


def standard_unit(spelling: str) -> str:
    """One spelling for all those of a unit."""
    if is_shot_noise(spelling):
        return "SNU"
    if spelling in VOLTS:
        return {1.0: "V", 1e-3: "mV", 1e-6: "µV"}[VOLTS[spelling]]
    return angle_unit(spelling) or _SYMBOLS.get(spelling, spelling)
