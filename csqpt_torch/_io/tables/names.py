"""What the names of columns and variables mean."""

import re
from typing import NamedTuple

from csqpt_torch._detectors.grids.wigner import WignerGrid
from csqpt_torch._io.tables.units import SUFFIXES, TIMES, angle_unit, folded, is_known_unit

_PHASE = "phase phases theta thetas θ phi φ ph angle angles lophase phaselo loangle phaseangle thetalo winkel"
_QUADRATURE = (
    "quadrature quadratures quadratur quad quads x xs q xtheta xθ qtheta quadraturevalue quadraturex xquadrature "
    "value values voltage volts v signal homodyne homodynesignal"
)
_AMPLITUDES = ("", "beta", "β", "alpha", "α", "part")


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


def _for_mode(words: str, mode: int) -> str:
    """Each word with the mode's number, and with its letter: x1 and xa."""
    letter = "a" if mode == 1 else "b"
    return " ".join(f"{word}{mode} {word}{letter}" for word in words.split())


def _of_amplitude(words: str) -> str:
    """Each word before and after each name of an amplitude: rebeta and betare."""
    return " ".join(f"{word}{name} {name}{word}" for word in words.split() for name in _AMPLITUDES)


_WORDS = {
    "phase": _PHASE,
    "quadrature": f"{_QUADRATURE} centre center centres centers bincentre bincenter bincentres bincenters",
    "phase1": _for_mode(_PHASE, 1),
    "quadrature1": _for_mode(_QUADRATURE, 1),
    "phase2": _for_mode(_PHASE, 2),
    "quadrature2": _for_mode(_QUADRATURE, 2),
    "re": _of_amplitude("re real") + " i x inphase",
    "im": _of_amplitude("im imag imaginary") + " q p y",
    "beta": "beta β",
    "even": "even neven evencount evencounts countseven",
    "odd": "odd nodd oddcount oddcounts countsodd",
    "parity": "parity parities",
    "yes": "yes nyes yescount yescounts countsyes",
    "no": "no nno nocount nocounts countsno",
    "photons": "photons photon n photonnumber nphotons clicks",
    "count": "count counts occurrences events hist histogram",
    "low": "low lower left xlow xmin binlow binleft lowedge leftedge",
    "high": "high upper right xhigh xmax binhigh binright highedge rightedge",
    "edges": "edges binedges xedges",
    "phase_width": "phasewidth",
    "reference": "reference ref",
    "re_low": "relow",
    "re_high": "rehigh",
    "im_low": "imlow",
    "im_high": "imhigh",
}
SYNONYMS = {role: _set(words) for role, words in _WORDS.items()}
# A grid has words of its own, which mean nothing in other files.
_GRID_WORDS = {
    "re": f"{_WORDS['re']} xs xvec xvector xaxis xgrid xvals",
    "im": f"{_WORDS['im']} ys ps yvec pvec yvector pvector yaxis paxis ygrid yvals",
    "beta": "beta β betas alpha α alphas displacement displacements disp",
    "value": WignerGrid.value_words["value"],
    "sigma": "sigma sigmas σ error errors err stderr std stddev sd sem uncertainty noise",
}
GRID_WORDS = {role: _set(words) for role, words in _GRID_WORDS.items()}
_BOOKKEEPING = frozenset({"index", "idx", "time", "t", "timestamp", "sample", "shot", "pulse", "no", "nr", "id", "row"})
_KNOWN = _BOOKKEEPING.union(*SYNONYMS.values()) - SYNONYMS["reference"]  # which means something only in a sweep
_ROLE_WORDS = frozenset().union(*SYNONYMS.values(), *GRID_WORDS.values())

# One such word anywhere in a name marks a counter or a clock, as in "Pulse number" and "time_ms".
_AXIS_WORDS = _set(
    "time times timestamp date datetime elapsed clock zeit temps tiempo index idx counter sequence seq unnamed "
    "number num no nr"
)
_AXIS_NAMES = _BOOKKEEPING | _set("xaxis xvalue point points frame event trial")
# And one of these marks something else that labs record beside the light.
_OTHER_WORDS = _set(
    "piezo pzt pz ramp drive dac hv bias monitor mon power intensity temperature temp pressure humidity trigger trig "
    "sync frequency freq wavelength delay position gain error err std sigma"
)
_CHANNEL = re.compile(
    r"(ch|chan|channel|c|ai|in|input|trace|data|samples|waveform|ampl|untitled|arr|volts?)?(\d*|[a-d])"
)

_BRACKETED = re.compile(r"(.*?)\s*[(\[{]\s*(.*?)\s*[)\]}]+(.*)")
_PART_OF_A = re.compile(r"(re|im|real|imag)\s*[(\[{]a[)\]}]")  # the field's amplitude a, and no ampere
_SPELT_OUT = re.compile(r"(.*?)(?:/|(?:^|[\s_])(?:in|over|div)[\s_])\s*(.+)")
_JOINED_UNITS = r"deg|degrees|(?<!m)rad|radians|mrad|(?<=ch\d)m?v"  # as in "phasedeg" and "CH1V"
_SUFFIXED = re.compile(rf"(.+?)(?:[\s_,]+|(?=°))({'|'.join(SUFFIXES)})|(.+?)({_JOINED_UNITS})")
_UNIT_IN_WORDS = re.compile(
    r"\b(?:phase|theta|phi|θ|φ|angle)s?(?: values?)?(?: is| are| was| were)?(?: given| measured| stored| saved)?"
    r"\W*(?:units?(?: of)?|in|(?=multiples of))\b[\s:=,;]*([^,;:.()]+)"
)
# Not π: "phase = pi" gives a value.
_UNIT_AS_VALUE = re.compile(r"\b(?:phase|theta|phi|θ|φ)s?\s*[:=]\s*(deg\w*|m?rad\w*|turns)\b")
_UNIT_BY_FIELD = re.compile(r"\bunits? (?:phase|theta|phi)s?: (.+)")  # from a struct or a group of units
# The angle of something else, or one with a single value, is a setting of the apparatus.
_OTHER_ANGLE = re.compile(
    r"(?:plate|hwp|qwp|polari[sz]\w+|crystal|mirror|grating|incidence|tilt|pump|squeez\w+) ?(?:phase|theta|phi|angle)"
    r"|\b(?:deg|m?rad)\w*\s*[:=,;]\s*[-+]?[\d.]+\W*$"
)
# Not where a number follows: "Phase (deg): 45" is an instrument's setting.
_UNIT_IN_BRACKETS = re.compile(
    r"\b(?:phase|theta|phi|θ|φ)s?\s*[(\[/]\s*([^\s)\],;]+)[)\]]?(?![^\s)\],;]|[)\]]|[\s:=,;]*[-+.]?\d)"
)
_PHASE_HEADER = re.compile(
    rf"(?:(?:{'|'.join(_PHASE.split())})[\s_=:]+|x[\s_]+(?=[-+\d.,]+\s*(?:°|deg|rad)))?"
    r"([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[\s_]*\(?(°|deg(?:rees?)?|m?rad|pi|π)?\)?"
)


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text)


def parse_name(name: str) -> tuple[str, str]:
    """A header's word, reduced to its letters and digits, and its unit.

    >>> parse_name("LO phase (°)"), parse_name("theta_deg"), parse_name("θ/2π"), parse_name("C1 in V")
    (('lophase', '°'), ('theta', 'deg'), ('θ', '2π'), ('c1', 'v'))
    """
    text = folded(name)
    if part := _PART_OF_A.fullmatch(text):
        return part[1], ""
    match = _BRACKETED.fullmatch(text)
    has_unit = "°" in text or (match and match[2] in (*TIMES, "%"))  # "phase (s)" is no plural
    if _letters(text) in _KNOWN and not has_unit:
        return _letters(text), ""
    if match and (not match[3] or is_known_unit(match[2])):
        return _letters(match[1] + match[3]), match[2].removeprefix("in ")
    match = _SPELT_OUT.fullmatch(text)
    if match and is_known_unit(match[2]):
        return _letters(match[1]), match[2]
    if match := _SUFFIXED.fullmatch(text):
        return _letters(match[1] or match[3]), match[2] or match[4]
    return _letters(text), ""


def word_list(text: str) -> list[str]:
    """The words and numbers of a text, in lower case and in their order."""
    return re.findall(r"[^\W\d_]+|\d+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)))


def words_in(name: str) -> set[str]:
    """The separate words of a name.

    >>> sorted(words_in("PiezoVoltage_2"))
    ['2', 'piezo', 'voltage']
    """
    return set(word_list(name))


def is_known(name: str) -> bool:
    """Whether a cell reads as the name of a column."""
    return parse_name(name)[0] in _KNOWN


def are_plainly_names(names: list[str]) -> bool:
    """Whether two of these are known names, or the only one is."""
    return sum(map(is_known, names)) >= min(2, len(names))


def mentions_role(name: str) -> bool:
    """Whether one of a name's words is a role's, as in "disp_Q_set"."""
    return bool({parse_name(name)[0], *words_in(name)} & _ROLE_WORDS)


def is_bookkeeping(name: str) -> bool:
    """Whether a header marks row numbers or times. An empty one does, for that is how pandas writes its index."""
    word, unit = parse_name(name)
    if unit in TIMES or word in _AXIS_NAMES or word in TIMES:
        return True
    if not word:
        return not unit
    return word not in _KNOWN and bool(words_in(name) & _AXIS_WORDS)


def is_other_quantity(name: str) -> bool:
    """Whether a header names something that is neither a phase nor the light, such as a piezo's voltage."""
    return not is_known(name) and not angle_unit(parse_name(name)[1]) and bool(words_in(name) & _OTHER_WORDS)


def is_channel(name: str) -> bool:
    """Whether a name is an instrument's or a program's default, which says only that something was recorded."""
    return bool(_CHANNEL.fullmatch(parse_name(name)[0]))


class HeaderPhase(NamedTuple):
    """A phase that heads a column."""

    phase: float
    unit: str  # as it is spelt there, or empty


def header_phase(name: str) -> HeaderPhase | None:
    """The phase and unit in a header such as `015`, `15°` or `theta=15`."""
    match = _PHASE_HEADER.fullmatch(folded(name))
    if not match:
        return None
    return HeaderPhase(float(match[1].replace(",", ".")), match[2] or "")


def corner_name(corner: str) -> str:
    """What the corner of a matrix calls its first column: the x of "x/phase"."""
    return corner.replace("/", "\\").partition("\\")[0]


def are_column_numbers(names: list[str]) -> bool:
    """Whether these names only count the columns, from 0 or from 1."""
    return any(names == [str(first + k) for k in range(len(names))] for first in (0, 1))


def phase_unit_in_remarks(remarks: list[str]) -> str:
    """The unit that a remark such as "phase in degrees" or "theta_unit = deg" gives, if all such remarks agree."""
    units = set()
    for remark in remarks:
        text = folded(remark).replace("_", " ")
        mentioned = {angle_unit(word) for word in re.findall(r"deg\w*|\bm?rad\w*", text)} - {None}
        patterns = (_UNIT_IN_WORDS, _UNIT_IN_BRACKETS, _UNIT_AS_VALUE, _UNIT_BY_FIELD)
        found = next(filter(None, (pattern.search(text) for pattern in patterns)), None)
        if found and len(mentioned) < 2 and not _OTHER_ANGLE.search(text):  # "from degrees to radians" settles nothing
            units.add(angle_unit(found[1]) or angle_unit(found[1].partition(" ")[0]))
    stated = [unit for unit in units if unit]
    return stated[0] if len(stated) == 1 else ""
