"""The electronic noise's share of the vacuum's variance, from a trace with no light on the detector."""

import math

import numpy as np

from csqpt_torch._io.records.calibration import Trace, VacuumScale
from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._support.errors import InputError

_SIGMAS = 5.0  # by which the dark noise must lie below the vacuum's
_HIGH, _LOW = 0.5, 1e-4  # a clearance of 3 dB, and one of 40 dB
_UNLIKE_PARTS = 0.02  # between the shares of a heterodyne detector's two parts
_BLOCKED = "Record it with the local oscillator blocked too, and in the units of the data."


def dark_shares(parsed: ParsedFile, dark: Trace, vacuum: VacuumScale, added_noise: float) -> np.ndarray:
    """The share for each channel of the trace. The vacuum's variance includes an amplifier's `added_noise`."""
    file = parsed.table.file
    channels = len(dark.variances)
    vacuum_variances = np.array(vacuum.variances[:channels]) * (1 + added_noise)
    shares = np.clip(dark.variances, 0, None) / vacuum_variances
    # A variance from N samples has the relative error √(2/N).
    errors = shares * np.sqrt(2 / np.array(dark.samples) + 2 / np.array(vacuum.samples[:channels]))
    highest = shares + _SIGMAS * errors
    if (highest >= 1).any():
        worst = int(highest.argmax())
        raise InputError(
            f"The dark_file {file} has {shares[worst]:.3g} ± {errors[worst]:.1g} times the vacuum's variance, but "
            f"electronic noise is only a part of that. {_BLOCKED} Check that vacuum_file or vacuum_variance is "
            "right, and that the two files are not swapped."
        )
    if shares.max() > _HIGH:
        parsed.warnings.append(
            f"The dark_file {file} has {shares.max():.0%} of the vacuum's variance, so more than half the efficiency "
            f"is lost. {_BLOCKED}"
        )
    if shares.min() < _LOW:
        parsed.warnings.append(
            f"The dark_file {file} has only {shares.min():.1g} of the vacuum's variance. Check that it has the units "
            "and the gain of the data."
        )
    if parsed.values.keys() & {"re", "re_low"} and np.ptp(shares) > _UNLIKE_PARTS + _SIGMAS * math.hypot(*errors):
        parsed.warnings.append(
            f"The dark_file {file} has {shares[0]:.1%} of the vacuum's variance in re, but {shares[1]:.1%} in im. "
            "The fit takes their mean for both. Declare the difference as an uncertainty of the efficiency."
        )
    return shares
