"""What the names of columns mean, and which column plays which role."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.table import FileSpec, Table

_PHASE = "phase phases theta thetas θ phi φ ph angle angles lophase phaselo loangle phaseangle thetalo winkel"
_QUADRATURE = (
    "quadrature quadratures quadratur quad quads x xs q xtheta xθ qtheta quadraturevalue quadraturex xquadrature "
    "value values voltage volts v signal homodyne homodynesignal"
)
_AMPLITUDES = ("", "beta", "β", "alpha", "α", "part")


def _for_mode(words: str, mode: int) -> str:
    return " ".join(f"{word}{suffix}" for word in words.split() for suffix in (mode, "ab"[mode - 1]))


def _of_amplitude(words: str) -> str:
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
    "photons": "photons photon n photonnumber nphotons clicks",
    "count": "count counts occurrences events hist histogram",
    "low": "low lower left xlow xmin binlow binleft lowedge leftedge",
    "high": "high upper right xhigh xmax binhigh binright highedge rightedge",
    "edges": "edges binedges xedges",
    "phase_width": "phasewidth",
    "re_low": "relow",
    "re_high": "rehigh",
    "im_low": "imlow",
    "im_high": "imhigh",
}
SYNONYMS = {role: frozenset(words.split()) for role, words in _WORDS.items()}
_BOOKKEEPING = frozenset({"index", "idx", "time", "t", "timestamp", "sample", "shot", "pulse", "no", "nr", "id", "row"})
_KNOWN = _BOOKKEEPING.union(*SYNONYMS.values())

PHASE_UNITS = {
    **dict.fromkeys(("°", "o", "deg", "degs", "degree", "degrees", "degres", "grad", "grados"), "deg"),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), "rad"),
    "mrad": "mrad",
}
VOLTS = {"v": "V", "volt": "V", "volts": "V", "mv": "mV", "uv": "µV", "μv": "µV"}
_UNIT = "|".join(sorted({*PHASE_UNITS, *VOLTS, "pi", "π", "snu", "s"} - {"o"}, key=len, reverse=True))
_WITH_UNIT = re.compile(rf"(.+?)\s*(?:[(\[{{]\s*(?:in\s+)?(.*?)\s*[)\]}}]|(?:\s+in\s+|[\s_/,]+|(?=°))({_UNIT}))")
_PHASE_HEADER = re.compile(
    rf"(?:(?:{'|'.join(_PHASE.split())})[\s_=:]+|x[\s_]+(?=[-+\d.,]+\s*(?:°|deg|rad)))?"
    r"([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[\s_]*\(?(°|deg(?:rees?)?|rad)?\)?"
)


def _folded(name: str) -> str:
    text = unicodedata.normalize("NFKD", name.replace("º", "°").replace("˚", "°").replace("−", "-")).casefold()
    return "".join(char for char in text if not unicodedata.combining(char)).strip(" \"'")


def parse_name(name: str) -> tuple[str, str]:
    """A header's word, reduced to its letters and digits, and its unit.

    >>> parse_name("LO phase (°)"), parse_name("theta_deg")
    (('lophase', '°'), ('theta', 'deg'))
    """
    text, unit = _folded(name), ""
    whole = re.sub(r"[\W_]", "", text)
    if whole not in _KNOWN or "°" in text:
        if match := _WITH_UNIT.fullmatch(text):
            text, unit = match[1], match[2] or match[3] or ""
        elif match := re.fullmatch(r"(.+?)(deg|rad)", text):
            text, unit = match[1], match[2]
    return re.sub(r"[\W_]", "", text), unit


def is_known(name: str) -> bool:
    """Whether a cell reads as the name of a column."""
    return parse_name(name)[0] in _KNOWN


def is_bookkeeping(name: str) -> bool:
    """Whether a header marks row numbers or times."""
    return parse_name(name)[0] in {"", *_BOOKKEEPING}


def is_unit(cell: str) -> bool:
    """Whether a cell could belong to a row of units."""
    return bool(re.fullmatch(rf"|-|{_UNIT}|a\.?\s?u\.?|arb\.?( units?)?|[(\[].*[)\]]", _folded(cell)))


def header_phase(name: str) -> tuple[float, str] | None:
    """The phase and unit in a header such as `015`, `15°` or `theta=15`."""
    match = _PHASE_HEADER.fullmatch(_folded(name))
    return (float(match[1].replace(",", ".")), match[2] or "") if match else None


def _leaf(table: Table, index: int) -> str:
    name = table.names[index] if table.names else ""
    return name.rpartition("/")[2] if table.variables else name


def unit_of(table: Table, index: int) -> str:
    """The unit in a column's header, if any."""
    return parse_name(_leaf(table, index))[1]


def named(table: Table, words: Iterable[str]) -> list[int]:
    """The columns whose header is one of these words."""
    return [index for index in range(len(table.names or ())) if parse_name(_leaf(table, index))[0] in words]


def has(table: Table, spec: FileSpec, role: str) -> bool:
    """Whether the header or the `columns` key gives this role a column."""
    if role in spec.columns:
        return True
    chosen = {_chosen(table, choice) for choice in spec.columns.values()}
    return bool(set(named(table, SYNONYMS[role])) - chosen)


def _listing(table: Table) -> str:
    if table.names is None:
        return f"{table.width} column(s) and no header"
    shown = ", ".join(map(repr, table.names[:12])) + ", …" * (table.width > 12)
    return f"the {'variables' if table.variables else 'columns'} {shown}"


def _chosen(table: Table, choice: str | int) -> int:
    if isinstance(choice, int):
        hits = [choice - 1] if choice <= table.width else []
    else:
        names = list(enumerate(table.names or ()))
        paths = (choice, choice.strip("/"), choice.replace(".", "/"))
        hits = (
            [index for index, name in names if name in paths]
            or [index for index, _ in names if _folded(_leaf(table, index)) == _folded(choice)]
            or named(table, {parse_name(choice)[0]} if not parse_name(choice)[1] else ())
        )
    if len(hits) != 1:
        raise InputError(
            f"`columns` asks for {choice!r}, and {table.file} has {len(hits) or 'no'} such column(s): "
            f"it has {_listing(table)}. Give a name from the header, or a number counted from 1."
        )
    return hits[0]


def assign(table: Table, spec: FileSpec, roles: Sequence[str], advice: str = "") -> dict[str, int]:
    """The column of each role: from the `columns` key, else the header, else the standard order."""
    if extra := [role for role in spec.columns if role not in roles]:
        raise InputError(
            f"`columns` names {extra[0]!r}, but {table.file} is read as {', '.join(roles)}. "
            "Remove it, or check the detector's `kind`, the `layout` and whether `phase` is given twice."
        )
    if not table.variables and any(re.fullmatch(r"[-+.,\d]+", name) for name in table.names or ()):
        raise InputError(
            f"{table.file} has numbers in what seems to be its header: {_listing(table)}. If that line is data, "
            "correct it. If it is not, set `layout`, or pass over it with `skip_lines`."
        )
    found = {role: _chosen(table, choice) for role, choice in spec.columns.items()}
    if len(set(found.values())) < len(found):
        raise InputError(f"`columns` gives one column of {table.file} two roles. Give each its own.")
    example = ", ".join(f"{role} = {number}" for number, role in enumerate(roles, 1))
    remedy = f"Say which is which by name or number, as in columns = {{ {example} }}."
    for role in roles:
        if role not in found:
            hits = [index for index in named(table, SYNONYMS[role]) if index not in found.values()]
            hits = [index for index in named(table, {role}) if index in hits] or hits
            if len(hits) > 1:
                clash = " and ".join(table.title(index) for index in hits[:2])
                group = " Or name their group with `variable`." * table.variables
                raise InputError(f"In {table.file}, {clash} could both be the {role}. {remedy}{group}")
            if hits:
                found[role] = hits[0]
    missing = [role for role in roles if role not in found]
    if missing and table.width == len(roles):
        free = [index for index in range(table.width) if index not in found.values()]
        in_order = free == [roles.index(role) for role in missing]
        unknown = not any(is_known(_leaf(table, index)) for index in free)
        if unknown and (in_order if table.names is None else len(missing) == 1 and (in_order or table.variables)):
            return {
                role: found[role] if role in found else roles.index(role) if in_order else free[0] for role in roles
            }
    if missing:
        if table.variables:
            advice += " If one variable holds the whole table, name it with `variable`."
        elif table.names and not found:
            advice += " If that line is a title, pass over it with `skip_lines`."
        raise InputError(
            f"{table.file} has {_listing(table)}, so it is unclear where to find {', '.join(missing)}. {remedy}{advice}"
        )
    return {role: found[role] for role in roles}
