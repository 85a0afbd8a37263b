"""Damage in the numbers of any file: overload markers, glitches, padding, stuck values and clipping.

Every test compares a value with the rest of its own column, so whole ADC counts, which repeat by nature, pass.
"""

import math
from collections.abc import Iterator

import numpy as np

from csqpt_torch._detectors.doubts import thinned
from csqpt_torch._detectors.quadratures.homodyne_checks import placeholder_phases
from csqpt_torch._errors import InputError
from csqpt_torch._io.records.runs import FEWEST_SAMPLES, KEPT, run_warning, stuck_phases, stuck_run
from csqpt_torch._io.roles import shapes
from csqpt_torch._io.roles.assignment import PHASES, Basis
from csqpt_torch._io.roles.piece import Piece
from csqpt_torch._io.tables.table import MARKER
from csqpt_torch._physics.states import checked_density

# In units of the distance from the centre within which 99% of the values lie, which is 2.6 σ for a Gaussian:
_GLITCH, _GROSS = 3, 10
_GLITCH_GAP = 1.4  # and a glitch lies this many times as far out as the next value, where a tail thins out evenly
_PILE_CHANCE = 1e-6
_SPIKE = 10  # times as often as its neighbours; the peak of strongly squeezed light stays below this
_FEWEST_LEVELS = 8  # fewer have no tails
_FEWEST_BINS = 16  # coarser bins do not resolve a tail
_ROUNDING = 1e-4  # of a density matrix's entries


def check_damage(piece: Piece) -> None:
    """Add a warning for each kind of damage. Raises for values that cannot be measurements."""
    for role, values in piece.values.items():
        if role in piece.sampled:
            piece.warnings += _Samples(piece, role, values).damage()
        elif role in PHASES:
            if piece.roles[role].basis is not Basis.GIVEN and "count" not in piece.values:
                piece.warnings += stuck_phases(piece, role, values)
        else:
            _refuse_markers(piece, role, np.where(np.isinf(values), 0, values).ravel())
    if "count" in piece.values and "quadrature" in piece.values:
        piece.warnings += _clipped_histogram(piece)


def _clipped_histogram(piece: Piece) -> Iterator[str]:
    """A pile in an outer bin. Bins that are given by their edges may be wide there, so only centres are judged."""
    centres, bins = np.unique(piece.values["quadrature"], return_inverse=True)
    totals = np.bincount(bins, piece.values["count"])
    for end, inwards in ((0, totals), (len(totals) - 1, totals[::-1])):
        if len(totals) >= _FEWEST_BINS and inwards[1:5].all() and is_piled(inwards):
            yield (
                f"{piece.place(int(np.argmax(bins == end)))}: the outer bin at {centres[end]:g} holds far more than "
                "its neighbours, as if the samples beyond it were clipped into it. Give the bins by their edges, with "
                "-inf and inf as the outer ones."
            )


def check_density(piece: Piece) -> None:
    """Refuse a matrix that is no state, by its file and, if one entry is to blame, by its line."""
    rho = piece.values["rho"]
    _refuse_markers(piece, "entry", rho.ravel())
    try:
        checked_density(rho, piece.table.file)
    except InputError as error:
        if rho.shape[0] != rho.shape[1]:
            raise
        # No entry of a state exceeds 1, and each is the conjugate of its mirror image.
        faults = np.abs(rho - rho.conj().T) * (np.abs(rho) >= np.abs(rho.T)) + (np.abs(rho) - 1).clip(0)
        worst = int(faults.argmax())
        if faults.flat[worst] < _ROUNDING:
            raise
        raise InputError(f"{error} Look at {piece.place(worst)}, which holds {rho.flat[worst]:.6g}.") from None


def first_placeholder(piece: Piece) -> str | None:
    """Where the first phase stands that lies far from all the others, if one does."""
    for role in PHASES:
        if role in piece.values and "count" not in piece.values and piece.roles[role].basis is not Basis.GIVEN:
            phase = piece.values[role]
            if (far := placeholder_phases(phase, phase[thinned(len(phase))])) is not None:
                return piece.place(int(far.argmax()))
    return None


def _refuse_markers(piece: Piece, role: str, values: np.ndarray) -> None:
    marked = np.flatnonzero(np.abs(values) >= MARKER)
    if len(marked):
        raise InputError(
            f"{piece.place(marked[0])}: the {role} is {values[marked[0]]:.3g}, which marks an overload or a missing "
            f"value ({len(marked):,} such value(s) in all). Remove those rows, or record again with a wider range."
        )


class _Samples:
    """One column of measurements of light."""

    def __init__(self, piece: Piece, role: str, values: np.ndarray) -> None:
        self.piece, self.role, self.values = piece, role, values
        self.levels, self.counts = np.unique(shapes.some(values), return_counts=True)
        # The values from each end, in full: a fiftieth of the samples, or enough to hold some levels.
        reach = min(len(self.levels) - 1, max(40, len(self.levels) // 50))
        low = np.unique(-values[values <= self.levels[reach]], return_counts=True)
        high = np.unique(values[values >= self.levels[-1 - reach]], return_counts=True)
        self.tails = [(-low[0][::-1], low[1][::-1]), (high[0][::-1], high[1][::-1])]  # each from the outside inwards

    def damage(self) -> list[str]:
        if max(abs(levels[0]) for levels, _ in self.tails) >= MARKER:
            _refuse_markers(self.piece, self.role, self.values)
        if len(self.values) < FEWEST_SAMPLES:
            return []
        warnings = list(self._glitches())
        piles = dict(self._piles())
        if run := stuck_run(self.values):
            value = self.values[run[0]]
            if 2 * run[1] >= (self.values == value).sum() or value not in piles:
                piles[value] = run_warning(self.piece, self.role, self.values, *run)
        return [*warnings, *dict.fromkeys(piles.values())]

    def _first(self, chosen: np.ndarray) -> str:
        return self.piece.place(int(chosen.argmax()))

    def _glitches(self) -> Iterator[str]:
        """Values that lie alone, far beyond the rest. Each level counts once, so that repeats cannot hide them."""
        if len(self.levels) < 2:
            return
        centre = self.levels[len(self.levels) // 2]
        distances = np.sort(np.abs(self.levels - centre))
        usual = distances[max(0, len(distances) - 1 - max(3, len(distances) // 100))]
        usual = max(usual, 2 * np.diff(self.levels).min()) * (1 + FEWEST_SAMPLES / len(self.values))
        outer = np.sort(np.abs(np.concatenate([levels for levels, _ in self.tails]) - centre))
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

    def _piles(self) -> Iterator[tuple[float, str]]:
        """Values that occur far more often than their neighbours: the ends of the range, or a mark for a failure."""
        rails = [levels[0] for levels, counts in self.tails if len(self.levels) >= _FEWEST_LEVELS and is_piled(counts)]
        if rails:
            clipped = np.isin(self.values, rails)
            ends = " and ".join(f"{rail:g}" for rail in rails)
            warning = (
                f"{self._first(clipped)}: the {self.role} is clipped at {ends}, here and in {clipped.sum() - 1:,} "
                f"more samples ({clipped.mean():.2%}). The fit takes them as they are, which understates the noise. "
                "Record again with a wider range."
            )
            yield from ((rail, warning) for rail in rails)
        resolved = len(self.levels) >= 4 * _FEWEST_LEVELS
        top = int(self.counts.argmax())
        beside = np.delete(self.counts[max(0, top - 4) : top + 5], min(top, 4))
        if resolved and self.counts[top] >= _SPIKE * beside.max() and self.levels[top] not in rails:
            repeated = self.values == self.levels[top]
            yield (
                self.levels[top],
                f"{self._first(repeated)}: the {self.role} is exactly {self.levels[top]:g} here and in "
                f"{repeated.sum() - 1:,} more samples, far more often than any value near it. That looks like padding, "
                f"or a mark for failed readings. {KEPT}",
            )


def is_piled(counts: np.ndarray) -> bool:
    """Whether the outermost level holds more than it could if the distribution did not rise outwards."""
    if counts[0] >= 4 and len(counts) > 20 and counts[1:21].max() == 1:  # values that otherwise never repeat
        return True
    for inner in (counts[1:3], counts[1:5], counts[1:33]):
        total, share = counts[0] + inner.sum(), 1 / (1 + len(inner))
        seen = counts[0] / total
        if len(inner) and seen > 2 * share / (1 + share):  # twice the others, which rounding alone never gives
            # Chernoff's bound on the binomial tail.
            surprise = total * (seen * math.log(seen / share) + (1 - seen) * math.log((1 - seen) / (1 - share)))
            if surprise > -math.log(_PILE_CHANCE):
                return True
    return False
