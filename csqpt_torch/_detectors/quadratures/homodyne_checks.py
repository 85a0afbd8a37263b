"""Doubts about homodyne data that need no fit: the unit of the phases, their coverage, and the scale."""

import math
from dataclasses import dataclass, replace

import numpy as np

from csqpt_torch._detectors.doubts import below_limit, listed, thinned
from csqpt_torch._detectors.noise import jitter_noise, too_steady
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram, HomodyneSamples
from csqpt_torch._detectors.recording.binning import bin_centres, bin_widths

_DEGREE = math.pi / 180
_TWO_TURNS = 2 * math.tau + 0.1
_WIDEST_GAP = 65  # degrees: three evenly spread phases pass, and two do not
_STEADY = 0.005  # a variance 20 dB below the vacuum's
_FEWEST_SAMPLES = 50  # fewer random phases leave gaps by chance


@dataclass
class _Rows:
    """One mode of one probe, as groups of samples that share a phase. An unbinned sample is a group of one."""

    label: str
    phase: np.ndarray
    count: np.ndarray
    mean: np.ndarray
    variance: np.ndarray | float = 0.0
    width: np.ndarray | None = None  # of each row's phases; None for samples
    jitter: float = 0.0

    def spread(self, scale: float = 1.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mean squares about the best sinusoid, their own best fit, and (1, cos 2θ, sin 2θ), for θ = scale · phase.

        The mean of any state is a sinusoid in θ, and its variance is a constant plus a sinusoid in 2θ.
        """
        angle = (self.phase * scale % math.tau).astype(np.float32)  # single precision is several times faster
        cos, sin = np.cos(angle).astype(float), np.sin(angle).astype(float)
        squares = self.variance + (self.mean - self._fitted(np.stack([cos, sin]), self.mean)) ** 2
        harmonics = np.stack([np.ones_like(cos), cos * cos - sin * sin, 2 * cos * sin])
        floor = 0.02 * (self.count @ squares) / self.count.sum() + 1e-30
        return squares, self._fitted(harmonics, squares).clip(floor), harmonics

    def _fitted(self, terms: np.ndarray, values: np.ndarray) -> np.ndarray:
        weighted = terms * self.count
        return np.linalg.lstsq(weighted @ terms.T, weighted @ values, rcond=1e-9)[0] @ terms


def review(records: list[HomodyneSamples | HomodyneHistogram], labels: list[str], jitters: list[float]) -> list[str]:
    """Warnings for the records of one experiment. `jitters` has the declared phase noise of each mode."""
    warnings: list[str] = []
    modes: list[_Rows] = []
    differences: list[_Rows] = []
    for record, label in zip(records, labels, strict=True):
        if isinstance(record, HomodyneHistogram):
            modes.append(replace(_histogram_rows(record, label), jitter=jitters[0]))
            continue
        phases, quadratures = (array.reshape(len(array), -1).T for array in (record.phase, record.quadrature))
        names = [label] if len(phases) == 1 else [f"{label}, mode {mode}" for mode in (1, 2)]
        chosen = thinned(len(record.phase))
        for phase, name in zip(phases, names, strict=True):
            if (placeholders := placeholder_phases(phase, phase[chosen])) is not None:
                warnings.append(_placeholder_warning(name, phase[placeholders]))
                chosen = chosen[~placeholders[chosen]]
        if not len(chosen):
            continue
        ones = np.ones(len(chosen))
        own = [_Rows(n, p[chosen], ones, x[chosen]) for n, p, x in zip(names, phases, quadratures, strict=True)]
        modes += [replace(rows, jitter=jitter) for rows, jitter in zip(own, jitters, strict=False)]
        if len(own) == 2:
            differences.append(replace(own[0], label=f"{label}, phase1 − phase2", phase=own[0].phase - own[1].phase))
    return [
        *warnings,
        *(_degrees(modes) or _radians(modes) or _coverage(modes + differences)),
        *(_uncertainty(modes) or _constant(modes) or _jitter(modes)),
    ]


def _histogram_rows(record: HomodyneHistogram, label: str) -> _Rows:
    used = record.counts.any(axis=1)
    counts, x = record.counts[used], bin_centres(record.edges)
    total = counts.sum(axis=1)
    mean = counts @ x / total
    # The variance errs upwards: within a bin, and by far in an unbounded one, it is not known.
    within = np.where(np.isfinite(np.diff(record.edges)), bin_widths(record.edges).clip(max=100) ** 2 / 12, 10.0)
    variance = (counts @ (x * x + within) / total - mean**2).clip(0)
    return _Rows(label, record.phase[used], total, mean, variance, record.phase_width[used])


def placeholder_phases(phase: np.ndarray, some: np.ndarray) -> np.ndarray | None:
    """Which samples have one of a few phases that lie far from all the rest. `some` is a thinned copy."""
    lowest, highest = phase.min(), phase.max()
    if highest - lowest <= _TWO_TURNS:
        return None
    ordinary = np.sort(some[np.abs(some) < 1e6])
    if not len(ordinary):
        return None
    low, high = ordinary[len(ordinary) // 10], ordinary[-1 - len(ordinary) // 10]
    margin = max(high - low, math.tau if len(phase) >= 2 * _FEWEST_SAMPLES else 500)
    far = (phase < low - margin) | (phase > high + margin)
    values = np.unique(phase[far])
    if not 0 < len(values) <= 5:
        return None
    rest = phase[~far]
    return far if np.maximum(values - rest.max(), rest.min() - values).min() > margin else None


def _placeholder_warning(label: str, values: np.ndarray) -> str:
    return (
        f"{label} has {len(values)} sample(s) with a phase far from all the others, of size "
        f"{np.abs(values).max():.6g} rad. That looks like a placeholder for an unknown phase. "
        "The samples are kept, with that phase. If it was not measured, remove those rows."
    )


def _degrees(modes: list[_Rows]) -> list[str]:
    """Unwrapped radians are large too, so ask in which unit the quadratures follow the phases."""
    large = [rows for rows in modes if np.abs(rows.phase).max() > _TWO_TURNS]
    if not large:
        return []
    advantage = sum(_misfit(rows, 1.0) - _misfit(rows, _DEGREE) for rows in large if rows.count.sum() >= 100)
    phases = np.concatenate([rows.phase for rows in large])
    if abs(advantage) > 30 + 8 * len(large):
        suspect = advantage > 0
    else:
        turns = np.ptp(phases) / 360
        swept = (0.47 < turns < 0.51 or 0.95 < turns < 1.01) and abs(math.remainder(phases.min(), 90)) < 5
        suspect = np.abs(phases).max() <= 720 and (swept or not (phases % 0.5).any())
    if not suspect:
        return []
    return [
        f"The phases of {listed([rows.label for rows in large])} reach {np.abs(phases).max():.4g} and look like "
        'degrees, but were read as radians. Set phase_unit = "deg".'
    ]


def _misfit(rows: _Rows, scale: float) -> float:
    """−2 ln L of the best Gaussian state, counting no more samples than an unbinned record keeps."""
    squares, fitted, _ = rows.spread(scale)
    return float(rows.count @ (squares / fitted + np.log(fitted))) * min(1, 2000 / rows.count.sum())


def _radians(modes: list[_Rows]) -> list[str]:
    phases = np.concatenate([rows.phase for rows in modes] or [np.zeros(1)])
    if np.abs(phases).max() > _TWO_TURNS * _DEGREE or np.ptp(phases) < _DEGREE:
        return []
    if any(rows.width is not None and rows.width.max() > _TWO_TURNS * _DEGREE for rows in modes):
        return []
    return [
        f"All the phases lie within {np.ptp(phases) / _DEGREE:.2g}° of each other, as radians do when they are "
        'read as degrees. Set phase_unit = "rad", or else measure at phases spread over 180°.'
    ]


def _coverage(modes: list[_Rows]) -> list[str]:
    gaps = [(rows.label, _gap(rows)) for rows in modes if rows.width is not None or len(rows.phase) >= _FEWEST_SAMPLES]
    poor = [(label, gap) for label, gap in gaps if gap > _WIDEST_GAP]
    if not poor:
        return []
    return [
        f"The phases of {listed([label for label, _ in poor])} leave a gap of up to {max(g for _, g in poor):.0f}° "
        "in the 180° that determine a state. That is enough only if other probes fill the gap: the same state "
        "at other phases, or, for a phase-invariant process fitted as one, amplitudes with other complex phases. "
        "Otherwise measure at more phases, or check phase_unit."
    ]


def _gap(rows: _Rows) -> float:
    """The widest range of phases, in degrees and modulo 180°, at which nothing was measured."""
    if rows.width is None:
        starts = ends = np.sort(rows.phase % math.pi)
    else:
        starts = (rows.phase - rows.width / 2) % math.pi
        order = starts.argsort()
        starts, ends = starts[order], (starts + rows.width)[order]
        ends = np.maximum.accumulate(ends).clip(ends.max() - math.pi)
    return float((np.append(starts[1:], starts[0] + math.pi) - ends).max()) / _DEGREE


def _uncertainty(modes: list[_Rows]) -> list[str]:
    ratios, errors = np.array([_variance_ratio(rows) for rows in modes]).reshape(-1, 2).T
    return below_limit([rows.label for rows in modes], ratios, errors, "the uncertainty limit", "")


def _constant(modes: list[_Rows]) -> list[str]:
    """A steady level is far from any sinusoid, so it passes for a large variance."""
    steady = [
        rows.label
        for rows in modes
        if len(rows.mean) >= _FEWEST_SAMPLES and rows.width is None and rows.mean.var() < _STEADY
    ]
    if not steady:
        return []
    return [
        f"The quadratures of {listed(steady)} hardly vary, as no light's do. Check that they are not a monitor's "
        "reading, and name the right column in `columns`; or else set vacuum_variance."
    ]


def _jitter(modes: list[_Rows]) -> list[str]:
    judged = [rows for rows in modes if rows.jitter and rows.count.sum() >= 200 and _gap(rows) <= _WIDEST_GAP]
    ratios, errors = np.array([_jitter_ratio(rows) for rows in judged]).reshape(-1, 2).T
    return too_steady([rows.label for rows in judged], ratios, errors)


def _jitter_ratio(rows: _Rows) -> tuple[float, float]:
    """The variance, averaged over the turn, over the least that the jitter allows; and the relative error of that."""
    squares, fitted, harmonics = rows.spread()
    first = np.stack([np.cos(rows.phase), np.sin(rows.phase)])
    swing = np.linalg.solve(first * rows.count @ first.T, first * rows.count @ rows.mean)  # √2 ⟨a⟩
    weights = np.linalg.solve(harmonics * rows.count @ harmonics.T, harmonics)[0]  # of a sample, in the constant term
    variance = (weights * rows.count) @ squares
    error = math.sqrt(2 * rows.count @ (weights * fitted) ** 2)
    least = 0.5 + jitter_noise(swing @ swing / 2, rows.jitter)
    return variance / least, error / max(variance, 1e-30)


def _variance_ratio(rows: _Rows) -> tuple[float, float]:
    """A weighted variance over the least that any state allows, and the relative error of that.

    For weights w that sum to 1, Σ w Var(x_θ) ≥ √(1 − |Σ w e^{2iθ}|²) / 2. Squeezing cannot beat it, and one
    phase alone sets no limit. Weights that favour the quiet phases make the bound tight for squeezed light.
    """
    samples = rows.count.sum()
    if samples < 20:
        return 1.0, math.inf
    squares, fitted, harmonics = rows.spread()
    best = (1.0, math.inf)
    for weights in (rows.count, rows.count / fitted, rows.count / fitted**2)[: 3 if samples >= 200 else 1]:
        total, cos, sin = harmonics @ weights
        if (room := total**2 - cos**2 - sin**2) > 1e-4 * total**2:
            ratio = 2 * (weights @ squares) / math.sqrt(room) * samples / (samples - 2)
            shares = weights * fitted
            error = math.sqrt(2 * (shares / rows.count) @ shares) / shares.sum()
            best = min(best, (ratio, error), key=lambda pair: math.log(pair[0] + 1e-300) + 5 * pair[1])
    return best
