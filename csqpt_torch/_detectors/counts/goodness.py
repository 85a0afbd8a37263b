"""The test of fit for counted events: do they look like draws from the fitted process?

One χ² over all cells is blind to a small, coherent fault. So the moments of the outcomes are tested too, for
each setting, for each probe and over all the data, and the least p-value is multiplied by the number of tests.
No degrees of freedom are taken off for the fit, since on the boundary their number is unknown. Both choices err
towards accepting a correct model.

Samples in time order are also tested for a trend, since a fit would blame a drift on the process, and for
independence.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from csqpt_torch._detectors.base import Cells, Detector
from csqpt_torch._detectors.counts.independence import TOLERATED, serial_correlation
from csqpt_torch._detectors.counts.trends import trend_statistics
from csqpt_torch._detectors.noise_model import Residual, worst_of
from csqpt_torch._detectors.record import Record

HERALDS = "heralds"  # in place of a setting, for the success rate
_FEWEST_EXPECTED = 8.0  # rarer cells are merged
# Positivity lets a fit err only towards more noise than a pure output has. That shifts each probe's moments by up
# to this many standard deviations, all the same way, so the shifts would add up to a false alarm.
_BOUNDARY_BIAS = 1.5
_LEAST_VARIANCE = 1e-12  # a moment that varies less is not tested
_EVENTS_PER_KURTOSIS = 10  # nor is one with fewer events: a sum that a few rare events dominate is not normal
_TINY = 1e-300  # keeps a division by an expected count of 0 finite


def goodness_of_counts(
    detector: Detector, records: dict[int, Record], outputs: np.ndarray, trials: Sequence[float] | None
) -> tuple[float, list[Residual]]:
    """The p-value, and the residuals behind it."""
    success = np.einsum("pii->p", outputs).real
    residuals: list[Residual] = []
    contrasts = []  # for each probe: (excess or variance, settings, moments)
    for index, record in records.items():
        cells = detector.cells(record, outputs[index] / success[index])
        contrasts.append(_contrasts(cells))
        excess, variance = contrasts[-1][:, :, 0]
        shifts = excess / np.sqrt(np.where(variance > 0, variance, np.inf))
        columns = (each.tolist() for each in (*_pearson(cells.observed, cells.expected), shifts + 0.0))
        residuals += [Residual(index, *row) for row in zip(cells.settings, *columns, strict=True)]
    excused = sum(record.misfit_from_phase() for record in records.values())
    p_values = [_tail(sum(r.chi_squared for r in residuals) - excused, sum(r.freedom for r in residuals))]
    p_values += _moment_tests(contrasts, excused)
    p_values += _trend_tests(records.values(), excused)
    if trials is not None:
        heralds = [
            _herald(index, records[index].events if index in records else 0.0, own, success[index].clip(0, 1))
            for index, own in enumerate(trials)
        ]
        p_values.append(_tail(sum(r.chi_squared for r in heralds), len(heralds)))
        residuals += heralds
    correlated = serial_correlation(records.values(), TOLERATED)
    return min(worst_of(p_values), correlated.p_value if correlated else 1.0), residuals


def _trend_tests(records: Iterable[Record], excused: float) -> list[float]:
    """Does the mean change within the probes' records, and does the variance? So much χ² of the first is `excused`."""
    statistics = np.sum([trend_statistics(record) for record in records], axis=0)
    statistics[0, 0] -= excused
    return [_tail(chi_squared, freedom) for chi_squared, freedom in statistics if freedom]


def _moment_tests(contrasts: list[np.ndarray], excused: float) -> list[float]:
    """For each moment: do the settings of a probe differ, do the probes, and is there an excess overall?

    So much χ² of the first moment is `excused`.
    """
    excess, variance = np.stack([each.sum(axis=1) for each in contrasts], axis=1)  # each of shape (probes, moments)
    between_settings = _squares(*np.concatenate(contrasts, axis=1)) - _squares(excess, variance)
    by_probe = np.stack([excess, variance, _BOUNDARY_BIAS * np.sqrt(variance)])
    between_probes = _squares_beyond(*by_probe)
    overall = _squares_beyond(*by_probe.sum(axis=1, keepdims=True))
    tests = [between_settings, between_probes, overall]
    for test in tests:
        test[0, :1] -= excused
    return [_tail(chi_squared, freedom) for chi_squared, freedom in np.hstack(tests).T]


def _squares(excess: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The rows χ² = Σ excess² / variance and its degrees of freedom, with a column for each moment."""
    is_tested = variance > 0
    return np.stack([excess**2 / np.where(is_tested, variance, np.inf), is_tested]).sum(axis=1)


def _squares_beyond(excess: np.ndarray, variance: np.ndarray, allowance: np.ndarray) -> np.ndarray:
    """As `_squares`, of the part of each excess that is beyond the allowance."""
    return _squares((np.abs(excess) - allowance).clip(0), variance)


def _tail(chi_squared: float, freedom: int) -> float:
    return float(special.chdtrc(freedom, max(chi_squared, 0))) if freedom else 1.0


def _pearson(observed: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """χ² of each setting, and its degrees of freedom. Its rare cells, and what lies outside all cells, become one."""
    totals = observed.sum(axis=1, keepdims=True)
    order = np.argsort(-expected, axis=1)
    seen, mean = (np.take_along_axis(each, order, axis=1) for each in (observed, expected))
    is_kept = (mean >= _FEWEST_EXPECTED) & (totals - mean.cumsum(axis=1) >= _FEWEST_EXPECTED)
    seen, mean = (
        np.hstack([each, totals - each.sum(axis=1, keepdims=True)]) for each in (seen * is_kept, mean * is_kept)
    )
    return ((seen - mean) ** 2 / np.where(mean > 0, mean, np.inf)).sum(axis=1), is_kept.sum(axis=1)


def _contrasts(cells: Cells) -> np.ndarray:
    """Each moment's excess and its variance, shape (2, settings, moments); 0 where data are too few.

    Each moment is made orthogonal to those before it, so that the second measures the spread about the mean.
    """
    totals = cells.observed.sum(axis=1, keepdims=True)
    shares = cells.expected / cells.expected.sum(axis=1, keepdims=True).clip(_TINY)

    def mean(values: np.ndarray) -> np.ndarray:
        return (shares * values).sum(axis=1, keepdims=True)

    units = [np.ones_like(shares)]  # the moments so far, orthonormal under the expected shares
    result = []
    for moment in cells.moments:
        values = np.broadcast_to(moment, shares.shape)
        for unit in units:  # Gram–Schmidt
            values = values - unit * (shares * unit * values).sum(axis=1, keepdims=True)
        variance = mean(values**2)
        is_normal = totals * variance**2 > _EVENTS_PER_KURTOSIS * mean(values**4)
        usable = (variance > _LEAST_VARIANCE) & is_normal
        units.append(values * usable / np.sqrt(variance.clip(_LEAST_VARIANCE)))
        excess = (cells.observed * units[-1]).sum(axis=1)  # each event adds 1 to its variance
        result.append([excess, (totals * usable)[:, 0]])
    return np.array(result).transpose(1, 2, 0)


def _herald(index: int, events: float, trials: float, success: float) -> Residual:
    """The deviance 2 Σ n ln(n / mean), of successes and failures. It stays meaningful where successes are rare."""
    seen = np.array([events, trials - events])
    mean = trials * np.array([success, 1 - success])
    deviance = 2 * float(special.kl_div(seen, mean.clip(_TINY)).sum().clip(0))
    return Residual(index, HERALDS, deviance, 1, float(np.sign(events - mean[0]) * np.sqrt(deviance)))
