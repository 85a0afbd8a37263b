"""What a searched cause comes to: its score, and whether the test of fit passes after its remedy."""

import math

import numpy as np

from csqpt_torch._detectors.counts.independence import serial_correlation
from csqpt_torch._inference.diagnosis.budget import fit_test_cost
from csqpt_torch._inference.diagnosis.cause import Case
from csqpt_torch._inference.diagnosis.causes.correlation import Correlation
from csqpt_torch._inference.diagnosis.findings import Explanation
from csqpt_torch._inference.diagnosis.refit import MOST_STEPS
from csqpt_torch._inference.diagnosis.search import CauseSearch
from csqpt_torch._inference.goodness import FIT_TEST_LEVEL

BEYOND_CHANCE = 4.0  # nats of score; some fifteen causes are tried
CONTENDER = 0.5  # of the best score. A search that cannot hope for this much is left unfinished.
_LEAST_CHANCE = 2.0  # nats that an open-ended cause gains beyond its true size
_CLEAR_PASS = 5 * FIT_TEST_LEVEL  # so that a fit on other bins passes too
_NEAR_MISS = 1e-20  # a p-value above this may be due to the cut-off alone
_CHECK_FINENESS = 0.7  # of the bins on which a cause that fails the test is fitted once more
_FAINT = 0.02  # a weaker correlation between samples fails no test
_FOR_THINNED_FIT, _FOR_COUNTING = 0.3, 0.4  # shares of the remaining budget. The test of fit comes after each.


def score(gain: float, parameters: float) -> float:
    """The gain, less what chance accounts for: Chernoff's bound on −ln P(χ² > 2 · gain).

    For the gain G and k parameters, that is G − (k/2)(1 + ln(2G/k)). A few parameters cost about the logarithm of the
    gain each, and many cost half a nat each.
    """
    if parameters < 1:
        return gain
    if 2 * gain > parameters:
        return gain - parameters / 2 * (1 + math.log(2 * gain / parameters))
    return 0.0


def correlation_of(case: Case) -> Explanation | None:
    """The correlation between successive samples, if there is any. Its remedy leaves data out, and gains nothing."""
    found = serial_correlation(case.whole.records, _FAINT)
    if found is None:
        return None
    cause, no_sizes = Correlation(case, found), np.zeros(0)
    thinned = cause.corrected(case.whole, no_sizes)
    with case.whole.work.share(_FOR_THINNED_FIT):
        p_value = case.fit.under(thinned.binned(_CHECK_FINENESS)).maximised(MOST_STEPS).p_value(thinned)
    finding, size, remedy, _ = cause.advice(no_sizes)
    points = score(found.evidence, 1)
    return Explanation(cause.name, finding, list(size), remedy, 0.0, 1, points, p_value >= FIT_TEST_LEVEL, False)


def explanation_of(search: CauseSearch, needed: float, least_named: float) -> Explanation | None:
    """None if the cause gains no more than chance, or if its parameters are not worth counting.

    With less than the `needed` gain it is no contender, and below the score `least_named` no warning will name it.
    """
    cause = search.cause
    if not cause.is_plausible(search.sizes):
        return None
    gain = max(search.gain, 0.0)
    further = cause.further_evidence(gain)
    evidence = gain + further
    contends = evidence > needed
    if evidence - cause.rarity < BEYOND_CHANCE or (cause.changes_freedom and not contends):
        return None

    budget = cause.case.whole.work
    refusals = budget.refusals
    parameters = cause.own_parameters()
    chance = 0.0  # the nats of the gain that come from following the noise
    if cause.changes_freedom:
        parameters = max(parameters + _freed_parameters(search), 1.0)
        if budget.refusals > refusals:  # the count is then too low, and would flatter the cause
            return None
    elif cause.is_open_ended and contends:  # it lifts the process off the boundary, and so lets it follow the noise
        chance = max(_freed_parameters(search), 0.0) / 2
    points = score(gain - chance, parameters) - cause.rarity

    thorough = contends and points + further > least_named
    p_value = _p_value(search, thorough=thorough) if points + further >= BEYOND_CHANCE else 0.0
    is_near_miss = thorough and not cause.changes_freedom and _NEAR_MISS < p_value < FIT_TEST_LEVEL
    n_max = _passing_cutoff(search) if is_near_miss and _can_test_again(search) else None
    explains = p_value >= FIT_TEST_LEVEL or n_max is not None
    if explains:
        points += further
    if points < BEYOND_CHANCE:
        return None
    if explains and contends and cause.is_open_ended and n_max is None:
        _retreat(search, chance)
    finding, size, remedy, allowed_for = cause.advice(search.sizes, search.precision)
    if n_max is not None:
        flag = f"--n-max {n_max}" if cause.case.lines.has_file else f"n_max={n_max}"
        remedy += f" (and if you set the cut-off yourself, lower it to `{flag}`)"
    numbers = [float(each) for each in size]
    return Explanation(
        cause.name, finding, numbers, remedy, max(search.gain, 0.0), parameters, points, explains, allowed_for
    )


def _passing_cutoff(search: CauseSearch) -> int | None:
    """The lower cut-off that the corrected data ask for, if the test passes there. The search then moves to it.

    A fault can drive up the chosen cut-off. Levels that stay empty can only follow the noise upwards, which may fail
    the test.
    """
    whole = search.cause.case.whole
    n_max, _ = search.fit.cutoffs_for(search.cause.corrected(whole, search.sizes), whole.n_max_in)
    if n_max >= whole.n_max:
        return None
    before = search.fit, search.gain
    search.lower_cutoff(n_max)
    if search.gain > CONTENDER * before[1] and _p_value(search, thorough=False) >= FIT_TEST_LEVEL:
        return n_max
    search.fit, search.gain = before
    return None


def _retreat(search: CauseSearch, chance: float) -> None:
    """Take back the part of an open-ended correction that may only follow the noise, if the test then clearly passes.

    What chance gains is χ²/2, so its standard deviation is the root of its mean.
    """
    furthest = search.sizes, search.fit, search.gain
    chance = max(chance, _LEAST_CHANCE)
    for shortfall in (chance + 2 * math.sqrt(chance), chance / 2):
        if not _can_test_again(search):
            return
        search.retreat(shortfall)
        if _p_value(search, thorough=False) >= _CLEAR_PASS:
            return
        search.sizes, search.fit, search.gain = furthest


def _can_test_again(search: CauseSearch) -> bool:
    """Whether the budget has room for another test of fit, and as much again for the refit before it."""
    whole = search.cause.case.whole
    return whole.work.allows(2 * fit_test_cost(whole.records))


def _freed_parameters(search: CauseSearch) -> float:
    """How many more the process has after the correction."""
    with search.fit.model.work.share(_FOR_COUNTING):
        return search.fit.parameters() - search.cause.case.parameters


def _p_value(search: CauseSearch, *, thorough: bool) -> float:
    """The test of fit after the remedy. A near miss may be due to the bins, or a short refit."""
    corrected = search.cause.corrected(search.cause.case.whole, search.sizes)
    p_value = search.fit.p_value(corrected)
    if p_value < FIT_TEST_LEVEL and thorough and _can_test_again(search):
        p_value = search.fit.under(corrected.binned(_CHECK_FINENESS)).maximised(MOST_STEPS).p_value(corrected)
    return p_value
