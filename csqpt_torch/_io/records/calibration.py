"""The scale and the offset of the quadratures: stated, or measured from a trace of the vacuum."""

import math
from dataclasses import dataclass

import numpy as np

from csqpt_torch._detectors.lattice import find_lattice
from csqpt_torch._errors import InputError
from csqpt_torch._io.records.bins import bins_from_centres
from csqpt_torch._io.roles.piece import Piece
from csqpt_torch._validate import real_number

_FEWEST_VACUUM_SAMPLES = 1000
_WORTH_CORRECTING = 0.2  # of the statistical error of a variance


@dataclass(frozen=True)
class Calibration:
    """The vacuum's mean and variance in the files' units, for each mode or each part of β, and the phase's sign."""

    offsets: tuple[float, float] = (0.0, 0.0)
    variances: tuple[float, float] = (0.5, 0.5)
    phase_sign: int = 1
    sheppard: tuple[float, float] = (1.0, 1.0)  # what taking an ADC's rounding out of the variances has scaled by

    def scaled(self, values: np.ndarray, channel: int = 0) -> np.ndarray:
        """Quadratures at zero offset and vacuum variance 1/2."""
        if (self.offsets[channel], self.variances[channel]) == (0.0, 0.5):
            return values
        return (values - self.offsets[channel]) * np.sqrt(0.5 / self.variances[channel])


def measured_calibration(piece: Piece, added_noise: float, phase_sign: int) -> Calibration:
    """From a trace of the vacuum, which includes an amplifier's `added_noise`. One channel stands for both."""
    values, file = piece.values, piece.table.file
    weights, width = values.get("count"), 0.0
    if "low" in values or "re_low" in values:
        raise InputError(f"{file} gives bins by their edges. Give the vacuum as samples, or with bin centres.")
    if weights is not None:
        width = float(np.diff(bins_from_centres(values["quadrature"])[1])[0])
    channels = [array for role, array in values.items() if role.startswith("quadrature") or role in ("re", "im")]
    count = len(channels[0]) if weights is None else float(weights.sum())
    if count < 2 or not all(np.ptp(channel) for channel in channels):
        raise InputError(f"{file} does not vary, so it is no shot-noise trace. Check the file and `columns`.")
    means = [float(np.average(channel, weights=weights)) for channel in channels]
    variances = [
        float(np.average((channel - mean) ** 2, weights=weights)) - width**2 / 12  # Sheppard's correction
        for channel, mean in zip(channels, means, strict=True)
    ]
    gains = [1.0] * len(channels)
    for number, channel in enumerate(channels if weights is None else ()):
        if share := _rounding_share(channel, variances[number]):
            variances[number] *= 1 - share
            gains[number] = (1 - share) ** -0.5
            piece.notes.append(f"whole ADC counts: their rounding is {share:.2%} of the variance, and is taken off")
    if count < _FEWEST_VACUUM_SAMPLES:
        piece.warnings.append(
            f"{file} has only {count:,.0f} samples, so the vacuum variance is uncertain by "
            f"{math.sqrt(2 / count):.0%}. The fit takes it as exact. Record a longer trace."
        )
    measured = (f"mean {mean:.6g}, variance {variance:.6g}" for mean, variance in zip(means, variances, strict=True))
    piece.notes.append(f"{count:,.0f} vacuum samples with {'; '.join(measured)}")
    own = [real_number(each / (1 + added_noise), "The variance of vacuum_file", 0, above=True) for each in variances]
    return Calibration((means[0], means[-1]), (own[0], own[-1]), phase_sign, (gains[0], gains[-1]))


def _rounding_share(channel: np.ndarray, variance: float) -> float:
    """The share of the variance that an ADC's rounding has added, step² / 12; or 0 if the trace cannot show it."""
    lattice = find_lattice(channel)
    share = 0.0 if lattice is None else lattice.step**2 / 12 / variance
    return share if share > _WORTH_CORRECTING * math.sqrt(2 / len(channel)) else 0.0
