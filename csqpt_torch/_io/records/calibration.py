"""The scale and the offset of the quadratures: stated, or measured from a trace of the vacuum."""

import math
from dataclasses import dataclass

import numpy as np

from csqpt_torch._detectors.recording.correlation import correlation_time, is_sorted
from csqpt_torch._detectors.recording.lattice import find_lattice
from csqpt_torch._io.records.bins import bins_from_centres, bins_from_edges
from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import count_array, real_number

_FEWEST_VACUUM_SAMPLES = 1000  # fewer bring a warning; these give the variance to √(2/N) = 4.5%
_WIDEST_BIN = 2  # standard deviations. Up to this, Sheppard's correction gives the variance of a Gaussian to 3%.
_WORTH_CORRECTING = 0.2  # of the statistical error of a variance


@dataclass(frozen=True)
class VacuumScale:
    """The vacuum's mean and variance in the files' units, for each mode or each part of β, and the phase's sign."""

    offsets: tuple[float, float] = (0.0, 0.0)
    variances: tuple[float, float] = (0.5, 0.5)
    phase_sign: int = 1
    sheppard: tuple[float, float] = (1.0, 1.0)  # what taking an ADC's rounding out of the variances has scaled by
    samples: tuple[float, float] = (math.inf, math.inf)  # the independent ones behind each variance
    displacement_scale: float = 1.0  # for parity and counting, whose `offsets` are those of the displacements

    def scaled(self, values: np.ndarray, channel: int = 0) -> np.ndarray:
        """Quadratures at zero offset and vacuum variance 1/2."""
        if (self.offsets[channel], self.variances[channel]) == (0.0, 0.5):
            return values
        return (values - self.offsets[channel]) * np.sqrt(0.5 / self.variances[channel])


@dataclass
class Trace:
    """A trace of noise alone. Each list has an entry for each channel."""

    means: list[float]
    variances: list[float]  # without an ADC's rounding
    gains: list[float]  # as `VacuumScale.sheppard`
    samples: list[float]  # how many independent ones would give the variance as well


def measured_calibration(parsed: ParsedFile, added_noise: float, phase_sign: int) -> VacuumScale:
    """From a trace of the vacuum, which includes an amplifier's `added_noise`. One channel stands for both."""
    trace = measured_trace(parsed, "vacuum")
    fewest = min(trace.samples)
    if fewest < _FEWEST_VACUUM_SAMPLES:
        parsed.warnings.append(
            f"{parsed.table.file} has only {fewest:,.0f} samples that are independent, so the vacuum variance is "
            f"uncertain by {math.sqrt(2 / fewest):.0%}. Intervals include that. Record a longer trace."
        )
    variances = [
        real_number(variance / (1 + added_noise), "The variance of vacuum_file", 0, above=True)
        for variance in trace.variances
    ]
    return VacuumScale(_ends(trace.means), _ends(variances), phase_sign, _ends(trace.gains), _ends(trace.samples))


def _ends(values: list[float]) -> tuple[float, float]:
    return values[0], values[-1]


def measured_trace(parsed: ParsedFile, name: str) -> Trace:
    """The moments of the "vacuum" or the "dark" noise."""
    values = parsed.values
    file = parsed.table.file
    weights = values.get("count")  # None unless it is a histogram
    channels, squared_widths = _channels(parsed, name)
    count = len(channels[0]) if weights is None else float(weights.sum())
    if count < 2 or not all(np.ptp(channel) for channel in channels):
        raise InputError(f"{file} does not vary, so it is no trace of {name} noise. Check the file and `columns`.")
    means = [float(np.average(channel, weights=weights)) for channel in channels]
    variances = [
        float(np.average((channel - mean) ** 2, weights=weights)) - squared / 12  # Sheppard's correction
        for channel, mean, squared in zip(channels, means, squared_widths, strict=True)
    ]
    if any(squared > _WIDEST_BIN**2 * each for squared, each in zip(squared_widths, variances, strict=True) if squared):
        raise InputError(f"The bins of {file} are too wide to show the variance of the {name} noise. Use finer ones.")
    trace = Trace(means, variances, gains=[1.0] * len(channels), samples=[float(count)] * len(channels))
    if weights is None:
        _take_off_rounding(trace, channels, parsed.notes)
    moments = zip(trace.means, trace.variances, strict=True)
    measured = "; ".join(f"mean {mean:.6g}, variance {variance:.6g}" for mean, variance in moments)
    parsed.notes.append(f"{count:,.0f} {name} samples with {measured}")
    if weights is None and not is_sorted(channels[0]):
        _count_independent(trace, channels, parsed.notes)
    return trace


def _channels(parsed: ParsedFile, name: str) -> tuple[list[np.ndarray], list[float]]:
    """For each channel: its samples or the centres of its bins, and the mean squared width of an event's bin."""
    values = parsed.values
    counts = values.get("count")
    if counts is None:
        samples = [array for role, array in values.items() if role.startswith("quadrature") or role in ("re", "im")]
        return samples, [0.0] * len(samples)
    counts = count_array(counts, f"The counts of {parsed.table.file}")
    if "quadrature" in values:
        _, edges = bins_from_centres(values["quadrature"])
        return [values["quadrature"]], [float(edges[1] - edges[0]) ** 2]
    centres, squared_widths = [], []
    for part in ("re_", "im_") if "re_low" in values else ("",):
        bins_from_edges(values[f"{part}low"], values[f"{part}high"])  # refuses bins that overlap
        low, high = (np.where(counts > 0, values[part + side], 0) for side in ("low", "high"))
        if np.isinf([low, high]).any():
            raise InputError(
                f"{parsed.table.file} has counts in a bin that reaches to infinity, so the variance of the {name} "
                "noise is unknown. Give its samples, or bins that reach beyond all of them."
            )
        centres.append((low + high) / 2)
        squared_widths.append(float((high - low) ** 2 @ counts / (counts.sum() or 1)))
    return centres, squared_widths


def _take_off_rounding(trace: Trace, channels: list[np.ndarray], notes: list[str]) -> None:
    """Correct the variance of each channel that holds whole ADC counts."""
    for number, channel in enumerate(channels):
        share = _rounding_share(channel, trace.variances[number])
        if share:
            trace.variances[number] *= 1 - share
            trace.gains[number] = (1 - share) ** -0.5
            notes.append(f"whole ADC counts: their rounding is {share:.2%} of the variance, and is taken off")


def _count_independent(trace: Trace, channels: list[np.ndarray], notes: list[str]) -> None:
    """N samples whose squares have the correlation time τ give the variance as well as N / τ independent ones."""
    for number, channel in enumerate(channels):
        together = correlation_time((channel - trace.means[number]) ** 2)
        if together > 1:
            trace.samples[number] = float(max(2, round(len(channel) / together)))
            notes.append(f"successive samples are correlated, and count as {trace.samples[number]:,.0f}")


def _rounding_share(channel: np.ndarray, variance: float) -> float:
    """The share of the variance that an ADC's rounding has added, step² / 12; or 0 if the trace cannot show it."""
    lattice = find_lattice(channel)
    share = 0.0 if lattice is None else lattice.step**2 / 12 / variance
    return share if share > _WORTH_CORRECTING * math.sqrt(2 / len(channel)) else 0.0
