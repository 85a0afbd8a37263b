"""Damage in the numbers of any file: overload markers, glitches, padding, stuck values and clipping.

Every test compares a value with the rest of its own column, so whole ADC counts, which repeat by nature, pass.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csqpt_torch._detectors.checks import thinned
from csqpt_torch._detectors.quadratures.homodyne_checks import placeholder_phases
from csqpt_torch._detectors.recording.runs import FEWEST_SAMPLES, SPIKE, stuck_run
from csqpt_torch._io.records.runs import KEPT, run_warning, stuck_phases
from csqpt_torch._io.roles import shapes
from csqpt_torch._io.roles.assignment import PHASES, Grounds
from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._io.tables.table import MARKER
from csqpt_torch._physics.states import checked_density
from csqpt_torch._support.errors import InputError

# In units of the distance from the centre within which 99% of the values lie, which is 2.6 σ for a Gaussian:
_GLITCH = 3  # beyond this, a lone value brings a warning
_GROSS = 10  # and beyond this, an error
_GLITCH_GAP = 1.4  # and a glitch lies this many times as far out as the next value, where a tail thins out evenly
_FEWEST_OUTER_LEVELS = 3  # lie beyond that distance, however few levels there are
_NEIGHBOURS = 4  # on each side, with which a level or a bin is compared
_FEWEST_LEVELS = 8  # fewer have no tails
_FEWEST_LEVELS_FOR_SPIKE = 32  # fewer do not resolve a peak
_FEWEST_BINS = 16  # coarser bins do not resolve a tail
_TAIL_PART = 50  # a tail holds one in so many of the levels,
_FEWEST_TAIL_LEVELS = 40  # and at least this many
_ROUNDING = 1e-4  # of a density matrix's entries

_PILE_CHANCE = 1e-6  # a pile is less likely than this to arise by chance
_PILE_NEIGHBOURS = (2, 4, 32)  # the outermost level is compared with so many inner ones, in turn
_LONE_LEVELS = 20  # where so many inner levels occur once each,
_SMALLEST_PILE = 4  # so many equal values are a pile


def check_damage(parsed: ParsedFile) -> None:
    """Add a warning for each kind of damage. Raises for values that cannot be measurements."""
    for role, values in parsed.values.items():
        if role in parsed.sampled:
            parsed.warnings += _Samples(parsed, role, values).damage()
        elif role in PHASES:
            if parsed.roles[role].basis is not Grounds.GIVEN and "count" not in parsed.values:
                parsed.warnings += stuck_phases(parsed, role, values)
        else:
            _refuse_markers(parsed, role, np.where(np.isinf(values), 0, values).ravel())
    if "count" in parsed.values and "quadrature" in parsed.values:
        parsed.warnings += _clipped_histogram(parsed)


def _clipped_histogram(parsed: ParsedFile) -> Iterator[str]:
    """A pile in an outer bin. Bins that are given by their edges may be wide there, so only centres are judged."""
    centres, bins = np.unique(parsed.values["quadrature"], return_inverse=True)
    totals = np.bincount(bins, parsed.values["count"])
    for end, inwards in ((0, totals), (len(totals) - 1, totals[::-1])):
        if len(totals) >= _FEWEST_BINS and inwards[1 : 1 + _NEIGHBOURS].all() and is_piled(inwards):
            yield (
                f"{parsed.place(int(np.argmax(bins == end)))}: the outer bin at {centres[end]:g} holds far more than "
                "its neighbours, as if the samples beyond it were clipped into it. Give the bins by their edges, with "
                "-inf and inf as the outer ones."
            )


def check_density(parsed: ParsedFile) -> None:
    """Refuse a matrix that is no state, by its file and, if one entry is to blame, by its line."""
    rho = parsed.values["rho"]
    _refuse_markers(parsed, "entry", rho.ravel())
    try:
        checked_density(rho, parsed.table.file)
    except InputError as error:
        if rho.shape[0] != rho.shape[1]:
            raise
        # No entry of a state exceeds 1, and each is the conjugate of its mirror image.
        is_the_larger = np.abs(rho) >= np.abs(rho.T)
        asymmetry = np.where(is_the_larger, np.abs(rho - rho.conj().T), 0)
        excess = (np.abs(rho) - 1).clip(0)
        faults = asymmetry + excess
        worst = int(faults.argmax())
        if faults.flat[worst] < _ROUNDING:
            raise
        raise InputError(f"{error} Look at {parsed.place(worst)}, which holds {rho.flat[worst]:.6g}.") from None


def first_placeholder(parsed: ParsedFile) -> str | None:
    """Where the first phase stands that lies far from all the others, if one does."""
    for role in PHASES:
        if role in parsed.values and "count" not in parsed.values and parsed.roles[role].basis is not Grounds.GIVEN:
            phase = parsed.values[role]
            far = placeholder_phases(phase, phase[thinned(len(phase))])
            if far is not None:
                return parsed.place(int(far.argmax()))
    return None


def _refuse_markers(parsed: ParsedFile, role: str, values: np.ndarray) -> None:
    marked = np.flatnonzero(np.abs(values) >= MARKER)
    if len(marked):
        raise InputError(
            f"{parsed.place(marked[0])}: the {role} is {values[marked[0]]:.3g}, which marks an overload or a missing "
            f"value ({len(marked):,} such value(s) in all). Remove those rows, or record again with a wider range."
        )


class _Tail(NamedTuple):
    """The distinct values at one end of a column, from the outside inwards, and how often each occurs."""

    levels: np.ndarray
    counts: np.ndarray


class _Samples:
    """One column of measurements of light. Its levels are its distinct values."""

    def __init__(self, parsed: ParsedFile, role: str, values: np.ndarray) -> None:
        self.parsed = parsed
        self.role = role
        self.values = values
        self.levels, self.counts = np.unique(shapes.some(values), return_counts=True)
        # Those come from a part of the column. The tails are counted in all of it.
        reach = min(len(self.levels) - 1, max(_FEWEST_TAIL_LEVELS, len(self.levels) // _TAIL_PART))
        low, low_counts = np.unique(values[values <= self.levels[reach]], return_counts=True)
        high, high_counts = np.unique(values[values >= self.levels[-1 - reach]], return_counts=True)
        self.tails = [_Tail(low, low_counts), _Tail(high[::-1], high_counts[::-1])]

    def damage(self) -> list[str]:
        if max(abs(tail.levels[0]) for tail in self.tails) >= MARKER:
            _refuse_markers(self.parsed, self.role, self.values)
        if len(self.values) < FEWEST_SAMPLES:
            return []
        warnings = list(self._glitches())
        piles = self._piles()
        if run := stuck_run(self.values):
            start, length = run
            value = self.values[start]
            is_most_of_pile = 2 * length >= (self.values == value).sum()
            if is_most_of_pile or value not in piles:
                piles[value] = run_warning(self.parsed, self.role, self.values, start, length)
        return [*warnings, *dict.fromkeys(piles.values())]

    def _first(self, chosen: np.ndarray) -> str:
        return self.parsed.place(int(chosen.argmax()))

    def _glitches(self) -> Iterator[str]:
        """Values that lie alone, far beyond the rest. Each level counts once, so that repeats cannot hide them."""
        if len(self.levels) < 2:
            return
        centre = self.levels[len(self.levels) // 2]
        distances = np.sort(np.abs(self.levels - centre))
        beyond = max(_FEWEST_OUTER_LEVELS, len(distances) // 100)  # the outer 1%
        usual = distances[max(0, len(distances) - 1 - beyond)]
        usual = max(usual, 2 * np.diff(self.levels).min())  # at least two steps of an ADC
        usual *= 1 + FEWEST_SAMPLES / len(self.values)  # few samples show it less surely
        outer = np.sort(np.abs(np.concatenate([tail.levels for tail in self.tails]) - centre))
        alone = np.flatnonzero((outer[1:] > _GLITCH * usual) & (outer[1:] > _GLITCH_GAP * outer[:-1]))
        if not len(alone):
            return
        far = np.abs(self.values - centre) >= outer[alone[0] + 1]
        message = (
            f"{self._first(far)}: the {self.role} is {self.values[far][0]:.6g}, far from the others, nearly all of "
            f"which lie within {usual:.3g} of {centre:.3g} ({far.sum():,} such value(s) in all). "
            "That looks like a glitch or an overload."
        )
        if outer[-1] > _GROSS * usual:
            raise InputError(f"{message} Remove those rows.")
        yield f"{message} {KEPT}"

    def _piles(self) -> dict[float, str]:
        """A warning for each value that occurs far more often than its neighbours: a rail, or a mark for a failure."""
        piles = {}
        rails = [tail.levels[0] for tail in self.tails if len(self.levels) >= _FEWEST_LEVELS and is_piled(tail.counts)]
        if rails:
            piles = dict.fromkeys(rails, self._clipping_warning(rails))
        spike = self._spike()
        if spike is not None and spike not in rails:
            piles[spike] = self._spike_warning(spike)
        return piles

    def _spike(self) -> float | None:
        """The commonest level, if it towers above those beside it."""
        if len(self.levels) < _FEWEST_LEVELS_FOR_SPIKE:
            return None
        top = int(self.counts.argmax())
        below = self.counts[max(0, top - _NEIGHBOURS) : top]
        above = self.counts[top + 1 : top + 1 + _NEIGHBOURS]
        return self.levels[top] if self.counts[top] >= SPIKE * max([*below, *above]) else None

    def _clipping_warning(self, rails: list[float]) -> str:
        clipped = np.isin(self.values, rails)
        ends = " and ".join(f"{rail:g}" for rail in rails)
        return (
            f"{self._first(clipped)}: the {self.role} is clipped at {ends}, here and in {clipped.sum() - 1:,} "
            f"more samples ({clipped.mean():.2%}). The fit takes them as they are, which understates the noise. "
            "Record again with a wider range."
        )

    def _spike_warning(self, level: float) -> str:
        repeated = self.values == level
        return (
            f"{self._first(repeated)}: the {self.role} is exactly {level:g} here and in "
            f"{repeated.sum() - 1:,} more samples, far more often than any value near it. That looks like padding, "
            f"or a mark for failed readings. {KEPT}"
        )


def is_piled(counts: np.ndarray) -> bool:
    """Whether the outermost level holds more than it could if the distribution did not rise outwards."""
    never_repeat = len(counts) > _LONE_LEVELS and counts[1 : 1 + _LONE_LEVELS].max() == 1
    if counts[0] >= _SMALLEST_PILE and never_repeat:
        return True
    for neighbours in _PILE_NEIGHBOURS:
        inner = counts[1 : 1 + neighbours]
        total = counts[0] + inner.sum()
        fair = 1 / (1 + len(inner))  # the outermost level's share if all were equally likely
        seen = counts[0] / total
        if len(inner) and seen > 2 * fair / (1 + fair):  # twice the others, which rounding alone never gives
            # Chernoff's bound on the binomial tail: P ≤ exp(−total × D(seen ‖ fair)).
            divergence = seen * math.log(seen / fair) + (1 - seen) * math.log((1 - seen) / (1 - fair))
            if total * divergence > -math.log(_PILE_CHANCE):
                return True
    return False
