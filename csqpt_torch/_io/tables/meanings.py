"""Names that give a column no role, but say what else it is: a total, a rate, a flag, or the mark of a probe."""

import re

from csqpt_torch._io.tables.names import SYNONYMS, parse_name, words_in
from csqpt_torch._io.tables.units import angle_unit, folded

SHOT_WORDS = ("outcome", "outcomes", "answer", "answers", "result", "results")
PROBE_WORDS = frozenset({"probe", "alpha", "α", "state"})
AMPLITUDE_WORDS = frozenset({"alpha", "alphas", "α", "amplitude", "amplitudes", "amp", "amps", "nbar", "nmean"})
_LABEL_WORDS = frozenset({"probes", "states", "label", "labels", "input", "condition"})
_TOTAL = re.compile(r"(n|num)?(shots|total|tot|trials|repetitions|repeats|reps|averages|avgs?|attempts|runs|sum|all)")
_REPEAT_WORDS = frozenset({"rep", "repetition", "repeat", "run", "iteration", "iter", "trial", "shot"})
_RATE = re.compile(r"%|/\s*s\b|(?<![a-z])(percent\w*|pct|prob\w*ty|prob|fraction|rates?|[km]?hz|k?cps)(?![a-z])")
_FLAG = re.compile(r"herald\w*|valid|success\w*|accept\w*|reject\w*|keep|good|ok|flag\w*|mask|(post)?select\w*|veto")
_SIZE_WORDS = frozenset({"abs", "mag", "magnitude", "modulus", "radius", "r", "amp", "amplitude"})
_LEFT_WORDS = frozenset({"left", "low", "lower", "lo", "start", "from", "min"})
_RIGHT_WORDS = frozenset({"right", "high", "upper", "hi", "end", "stop", "to", "max"})
_BIN_WORDS = frozenset({"bin", "bins", "edge", "edges", "bound", "boundary", "limit", "of", *SYNONYMS["quadrature"]})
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
    names_an_outcome = words & {"even", "odd", "yes", "no", "g", "e", "ground", "excited"}
    return not names_an_outcome and any(map(_TOTAL.fullmatch, words))


def numbers_repeats(name: str) -> bool:
    """Whether a column numbers the repetitions of a measurement."""
    return bool(words_in(name) & _REPEAT_WORDS) and not is_total(name)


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
    if word in SYNONYMS["re"] | SYNONYMS["im"] or words & (SYNONYMS["re"] | SYNONYMS["im"]):
        return False
    return bool(words & {*_SIZE_WORDS, *SYNONYMS["phase"], "arg"}) or angle_unit(unit) is not None


def may_mark_probes(name: str) -> bool:
    """Whether a column may say which probe a row belongs to."""
    return bool({*words_in(name), parse_name(name)[0]} & (PROBE_WORDS | AMPLITUDE_WORDS | _LABEL_WORDS))


def probe_settings(remark: str) -> set[str]:
    """What a comment says of the probe.

    >>> probe_settings("alpha = 0.5 + 1j, phase = 30"), probe_settings("realigned the probe")
    ({'alpha=0.5+1j'}, set())
    """
    return {"".join(found.split()) for found in _PROBE_SETTING.findall(folded(remark).strip())}


def edge_named(name: str) -> str:
    """Which edge of its bin a column holds: "low", "high", "edges" if it does not say, or empty if it holds none."""
    word, unit = parse_name(name)
    words = words_in(re.sub(r"[(\[].*", "", name))
    if words - _LEFT_WORDS - _RIGHT_WORDS - _BIN_WORDS - words_in(unit):  # as in "x, normalised to the vacuum"
        words = set()
    if word in SYNONYMS["low"] or words & _LEFT_WORDS:
        return "low"
    if word in SYNONYMS["high"] or words & _RIGHT_WORDS:
        return "high"
    return "edges" if word in SYNONYMS["edges"] or words & {"edge", "edges"} else ""
