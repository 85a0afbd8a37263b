"""Names that give a column no role, but say what else it is: a total, a rate, a flag, or the mark of a probe."""

import re

from csqpt_torch._io.tables.names import SYNONYMS, parse_name, word_list, words_in
from csqpt_torch._io.tables.units import angle_unit, folded

SHOT_WORDS = ("outcome", "outcomes", "answer", "answers", "result", "results")
PROBE_WORDS = frozenset({"probe", "alpha", "α", "state"})
AMPLITUDE_WORDS = frozenset({"alpha", "alphas", "α", "amplitude", "amplitudes", "amp", "amps", "nbar", "nmean"})
FILL_NAME = re.compile(r"(?i)_?(fill[_ ]?value|missing([_ ]?values?)?|no[_ ]?data([_ ]?value)?)")
_LABEL_WORDS = frozenset({"probes", "states", "label", "labels", "input", "condition"})
_APPARATUS_WORDS = frozenset({"lo", "piezo", "pzt", "ramp", "lock", "phase", "mon", "monitor"})
_TOTAL = re.compile(
    r"(n|num)?(shots|total|tot|trials|repetitions|repeats|reps|averages|avgs?|attempts|runs|sum|all|samples"
    r"|measurements|experiments)|(n|num)meas"
)
_OUTCOME = re.compile(r"even|odd|yes|no|g|e|ground|excited|plus|minus|up|down|[01]|photons?|clicks")
_TALLY = re.compile(r"freq\w*|times|(shot|event|trial)counts?|(number|num|no)(of)?(events|counts|shots|occurrences)?")
_REPEAT_WORDS = frozenset({"rep", "repetition", "repeat", "run", "iteration", "iter", "trial", "shot"})
_RATE = re.compile(r"%|/\s*s\b|(?<![a-z])(percent\w*|pct|prob\w*ty|prob|fraction|rates?|[km]?hz|k?cps)(?![a-z])")
_FLAG = re.compile(r"herald\w*|valid|success\w*|accept\w*|reject\w*|keep|good|ok|flag\w*|mask|(post)?select\w*|veto")
_FUNCTIONS = {
    "a Wigner function": r"\bwigner\b",
    "a Husimi Q function": r"husimi|\bq ?(func|distribution)|^q( (values?|data|grid|vals|alpha|beta|α|β))?$",
    "a Glauber P function": r"glauber|sudarshan|\bp ?func",
    "a characteristic function": r"\bchar\w* ?func|^(re |im )?(characteristic|chi|χ)( (re|im|real|imag|beta|β))?$",
}
_SIZE_WORDS = frozenset({"abs", "mag", "magnitude", "modulus", "radius", "amp", "amplitude"})
_LEFT_WORDS = frozenset({"left", "low", "lower", "lo", "start", "from", "min"})
_RIGHT_WORDS = frozenset({"right", "high", "upper", "hi", "end", "stop", "to", "max"})
_BIN_WORDS = frozenset({"bin", "bins", "edge", "edges", "bound", "boundary", "limit", "of", *SYNONYMS["quadrature"]})
_APPARATUS_SETTING = re.compile(rf"\b({'|'.join(sorted(_APPARATUS_WORDS))})[\s_](state|amplitude)")
_PROBE_SETTING = re.compile(
    r"(?:alpha|α|probe|state|amplitude|nbar)[\w|]*(?:\s*[:=]\s*[^,;]+?(?=\s+\w+\s*[:=]|\s*[,;]|\s*$)|[\s,;]+[-+(]?\d\S*)"
    r"|^\W*(?:vacuum|signal|dark|shot.?noise)\W*$"
)


def is_total(name: str) -> bool:
    """Whether a column says how many shots there were in all.

    >>> [is_total(name) for name in ("n_shots", "Total counts", "odd shots", "shot")]
    [True, True, False, False]
    """
    words = words_in(name)
    says_total = any(map(_TOTAL.fullmatch, {*words, parse_name(name)[0]}))
    return says_total and not any(map(_OUTCOME.fullmatch, words))


def may_tally(name: str) -> bool:
    """Whether a name such as "frequency" or "number of events" may say how often something came."""
    return bool(_TALLY.fullmatch(parse_name(name)[0]))


def numbers_repeats(name: str) -> bool:
    """Whether a column numbers the repetitions of a measurement."""
    words = words_in(name)
    return bool(words & _REPEAT_WORDS) and "per" not in words and not is_total(name)


def is_rate(name: str) -> bool:
    """Whether a name or a unit speaks of percentages, probabilities or rates."""
    return bool(_RATE.search(folded(name)))


def is_flag(name: str) -> bool:
    """Whether a column may say which rows are to be kept."""
    return any(map(_FLAG.fullmatch, words_in(name)))


def is_polar(name: str) -> bool:
    """Whether a column is the magnitude or the angle of a complex number."""
    word, unit = parse_name(name)
    words = words_in(name)
    if {word, *words} & {*SYNONYMS["re"], *SYNONYMS["im"], "quadrature", "outofphase"}:
        return False
    return word == "r" or bool(words & {*_SIZE_WORDS, *SYNONYMS["phase"], "arg"}) or angle_unit(unit) is not None


def functions_named(text: str) -> list[str]:
    """The functions on phase space that a name or a title speaks of.

    >>> [functions_named(text) for text in ("Q(α)", "Wigner, from Husimi data")]
    [['a Husimi Q function'], ['a Wigner function', 'a Husimi Q function']]
    """
    words = " ".join(word_list(text))
    return [name for name, pattern in _FUNCTIONS.items() if re.search(pattern, words)]


def may_mark_probes(name: str) -> bool:
    """Whether a column may say which probe a row belongs to."""
    words = {*words_in(name), parse_name(name)[0]}
    if words & _APPARATUS_WORDS and not words & {"probe", "alpha", "α"}:
        return False
    return bool(words & (PROBE_WORDS | AMPLITUDE_WORDS | _LABEL_WORDS))


def probe_settings(remark: str) -> set[str]:
    """What a comment says of the probe.

    >>> probe_settings("alpha = 0.5 + 1j, phase = 30"), probe_settings("realigned the probe")
    ({'alpha=0.5+1j'}, set())
    """
    text = _APPARATUS_SETTING.sub("", folded(remark).strip())
    return {"".join(found.split()) for found in _PROBE_SETTING.findall(text)}


def edge_named(name: str) -> str:
    """Which edge of its bin a column holds: "low", "high", "edges" if it does not say, or empty if it holds none.

    >>> [edge_named(name) for name in ("bin_lo", "right edge", "edges", "LO")]
    ['low', 'high', 'edges', '']
    """
    word, unit = parse_name(name)
    words = words_in(re.sub(r"[(\[].*", "", name))
    if words - _LEFT_WORDS - _RIGHT_WORDS - _BIN_WORDS - words_in(unit):  # as in "x, normalised to the vacuum"
        words = set()
    if words == {"lo"}:  # the local oscillator
        return ""
    if word in SYNONYMS["low"] or words & _LEFT_WORDS:
        return "low"
    if word in SYNONYMS["high"] or words & _RIGHT_WORDS:
        return "high"
    return "edges" if word in SYNONYMS["edges"] or words & {"edge", "edges"} else ""
