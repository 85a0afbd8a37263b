"""The points of a grid that an aborted scan never measured.

A grid is a list of samples in the order of its scan, so padding is a run of equal values there. The order is unknown,
and each one is tried: as given, and line by line from each corner along each axis. `experiments/grids.py padding`
counts the padding that is missed, and the whole grids that are misjudged.
"""

from collections.abc import Iterator

import numpy as np

from csqpt_torch._detectors.recording.runs import FEWEST_SAMPLES, SPIKE, stuck_run

_EMPTIEST_LATTICE = 8  # places for each point. Beyond that, the points count as scattered.
_SHORTEST_GAP = 4  # empty points at the end of a scan. Fewer are readings that failed.
_FAR_AT_AN_END, _FAR = 10, 100  # a placeholder lies so many times the range of the other values away from them
_STEEPEST_TAIL = 0.25  # of the range: the most by which a computed tail rises in one step from where it rounds to 0
_ROUNDING = 1e-4  # of the range. Less is no noise.
_MOST_TURNS = 0.1  # of a smooth tail's points are a peak or a dip along every axis. Of white noise, about 0.3 are.
_COMMON = 0.45  # a value that fills more of the rest of the grid comes from coarse rounding, and its runs do too
_RARE = 0.04  # where no value fills more, the rounding is fine
_NOWHERE = -1  # the index at a place that has no point


def unmeasured(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Which values are padding, and each kind of padding or of empty end in words. Empty points hold NaN."""
    padded = np.zeros(len(values), dtype=bool)
    findings = list(_empty_ends(points, values))
    while True:
        left = np.flatnonzero(~padded & ~np.isnan(values))
        found = _padding(_lattice(points[left]), values[left]) if len(left) >= FEWEST_SAMPLES else None
        if found is None:
            return padded, findings
        chosen, what = found
        padded[left[chosen]] = True
        findings.append(f"{_extent(points[left[chosen]])} {what}")


def _lattice(points: np.ndarray) -> np.ndarray:
    """The index of the point at each place of a matrix. Points that are scattered or that repeat make one row."""
    re, column = np.unique(points.real, return_inverse=True)
    im, row = np.unique(points.imag, return_inverse=True)
    if len(re) * len(im) <= _EMPTIEST_LATTICE * len(points):
        lattice = np.full((len(im), len(re)), _NOWHERE)
        lattice[row, column] = np.arange(len(points))
        if (lattice != _NOWHERE).sum() == len(points):
            return lattice
    return np.arange(len(points))[None]


def _scans(lattice: np.ndarray) -> list[np.ndarray]:
    """The matrix in its eight orientations. A scan goes through one of them row by row."""
    return [each[::down, ::across] for each in (lattice, lattice.T) for down in (1, -1) for across in (1, -1)]


def _empty_ends(points: np.ndarray, values: np.ndarray) -> Iterator[str]:
    """Points that are NaN or absent, from some place of a scan to its end. A disc, with no corner, is no such thing."""
    lattice = _lattice(points)
    absent = lattice == _NOWHERE
    empty = absent | np.isnan(values[lattice])
    ends = [int(scan.ravel().argmin()) for scan in _scans(empty)]  # how many empty points each scan has at one end
    if max(ends) >= _SHORTEST_GAP and min(ends) == 0 and max(ends) >= absent.sum():
        yield f"the last {max(ends):,} points of its scan are empty"


def _padding(lattice: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, str] | None:
    """The points of one kind of padding, and what they hold."""
    scans = _scans(lattice)
    orders = [np.arange(len(values)), *(scan[scan != _NOWHERE] for scan in scans)]
    for level, chosen in _constant_stretches(orders, values):
        if not _is_computed_tail(lattice, values, chosen, level):
            return chosen, f"are exactly {level + 0:g}"
    copies = np.zeros(len(values), dtype=bool)
    for scan in scans if min(lattice.shape) > 1 else []:
        has_both = (scan[1:] != _NOWHERE) & (scan[:-1] != _NOWHERE)
        later, earlier = scan[1:][has_both], scan[:-1][has_both]
        changes = values[later] - values[earlier]
        if (
            len(changes)
            and changes[-1] == 0
            and (run := stuck_run(changes, ends_count=True))
            and sum(run) == len(changes)
        ):
            copies[later[run[0] :]] = True
    if copies.any() and _is_noisy(lattice, values, np.median(values), ~copies):
        return copies, "repeat the line before them"
    return None


def _constant_stretches(orders: list[np.ndarray], values: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Each value that may be padding, with its points: a placeholder, a run, or a frequent value at a corner."""
    levels, counts = np.unique(values, return_counts=True)
    at_ends = np.unique([values[order[end]] for order in orders for end in (0, -1)])
    if len(levels) > SPIKE:
        for level, others in ((levels[0], levels[1:]), (levels[-1], levels[:-1])):
            if np.abs(others - level).min() > (_FAR_AT_AN_END if level in at_ends else _FAR) * np.ptp(others):
                yield level, values == level
    commonest = levels[counts.argmax()]
    rest = np.delete(counts, counts.argmax())
    is_continuous = len(rest) >= FEWEST_SAMPLES and rest.max() <= _RARE * rest.sum()
    if (
        len(at_ends) == 1 and not is_continuous
    ):  # a scan has a corner that was measured, but rounded tails fill them all
        return
    runs: dict[float, np.ndarray] = {}
    for order in orders:
        if run := stuck_run(values[order] - values[order[-1]], ends_count=True):  # any value counts as zeros do
            start, length = run
            chosen = runs.setdefault(values[order[start]], np.zeros(len(values), dtype=bool))
            chosen[order[start : start + length]] = True
    for level, chosen in runs.items():
        if not chosen.all() and (values[~chosen] == level).mean() <= _COMMON:
            yield level, chosen
    if is_continuous and commonest in at_ends and counts.max() >= SPIKE * rest.max():
        yield commonest, values == commonest


def _is_computed_tail(lattice: np.ndarray, values: np.ndarray, chosen: np.ndarray, level: float) -> bool:
    """Whether the chosen points are where a grid with no noise underflows or rounds to this level."""
    distances = np.abs(values - level)
    rise = 0.0  # from the chosen points to their neighbours
    for scan in _scans(lattice):
        inner, outer = scan[1:], scan[:-1]
        rise = distances[inner[(inner != _NOWHERE) & (outer != _NOWHERE) & chosen[outer]]].max(initial=rise)
    if rise <= _ROUNDING * distances.max():
        return True
    return rise <= _STEEPEST_TAIL * distances.max() and not _is_noisy(lattice, values, level, values != level)


def _is_noisy(lattice: np.ndarray, values: np.ndarray, level: float, among: np.ndarray) -> bool:
    """Whether the half of these points that are nearest to the level go up and down at random."""
    distances = np.abs(values - level)
    faint = among & (distances <= np.median(distances[among]))
    matrix = np.where(lattice == _NOWHERE, np.nan, values[lattice])
    judged = (lattice != _NOWHERE) & faint[lattice]
    turns = judged.copy()
    for axis in np.flatnonzero(np.array(matrix.shape) > 1):
        before, after = (matrix - np.roll(matrix, shift, axis) for shift in (1, -1))
        turns &= before * after > (_ROUNDING * distances.max()) ** 2
    return bool(turns.sum() > _MOST_TURNS * judged.sum())


def _extent(points: np.ndarray) -> str:
    re, im = (
        f"{axis.min():.3g}" + (f" to {axis.max():.3g}" if np.ptp(axis) else "") for axis in (points.real, points.imag)
    )
    return f"{len(points):,} value(s), at re = {re} and im = {im},"
