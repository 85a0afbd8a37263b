"""What the detectors' reviews of their data share."""

import numpy as np

from csqpt_torch._support.notices import coded

_MOST_SAMPLES = 5000  # that a review looks at
_SIGMAS = 5.5  # standard deviations, by which a variance must fall short
_MOST_LISTED = 3  # labels in a message
_MISCALIBRATION = 0.03  # a calibration may be off by this much without remark


def thinned(size: int, most: int = _MOST_SAMPLES) -> np.ndarray:
    """Indices of a few thousand samples. They are irregular, because settings often repeat with a period."""
    count = min(size, most)
    edges = np.arange(count + 1) * size // count
    return edges[:-1] + (np.random.default_rng(0).random(count) * np.diff(edges)).astype(np.intp)


def listed(labels: list[str]) -> str:
    """The first few labels, and how many more there are."""
    first = "; ".join(labels[:_MOST_LISTED])
    more = len(labels) - _MOST_LISTED
    return f"{first} and {more} more" if more > 0 else first


def clearly_below(ratios: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Which ratios are below 1 by more than chance and a slight miscalibration explain."""
    return ratios < (1 - _MISCALIBRATION) * np.exp(-_SIGMAS * errors)


@coded("scale")
def below_limit(labels: list[str], ratios: np.ndarray, errors: np.ndarray, limit: str, also: str) -> list[str]:
    """A warning if variances are clearly below their limit, singly or on average.

    `ratios` are variances over their limits, and `errors` their relative errors: infinite where nothing is known.
    """
    low = clearly_below(ratios, errors)
    if not low.any():
        low = np.isfinite(errors)
        if not low.any():
            return []
        weights = errors[low] ** -2.0
        mean = np.average(ratios[low], weights=weights)
        if mean >= (1 - _MISCALIBRATION) * np.exp(-_SIGMAS / np.sqrt(weights.sum())):
            return []
    ratio = np.average(ratios[low], weights=errors[low] ** -2.0)
    names = listed([label for label, is_low in zip(labels, low, strict=True) if is_low])
    return [
        f"The variances of {names} are {ratio:.2g} "
        f"times {limit}, which no state of light gives. Set vacuum_variance to the variance of the vacuum in your "
        f"units (at most about {ratio:.2g} times the present value), or give a vacuum_file{also}."
    ]
