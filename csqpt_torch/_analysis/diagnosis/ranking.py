"""From a misfit to its causes, the likeliest first."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from csqpt_torch._analysis.diagnosis.budget import Budget
from csqpt_torch._analysis.diagnosis.cause import Case, Cause
from csqpt_torch._analysis.diagnosis.causes.catalog import detector_causes, other_causes
from csqpt_torch._analysis.diagnosis.causes.correlation import Correlation
from csqpt_torch._analysis.diagnosis.findings import Explanation, least_rival
from csqpt_torch._analysis.diagnosis.model import Model
from csqpt_torch._analysis.diagnosis.refit import MOST_STEPS, Refit
from csqpt_torch._analysis.diagnosis.scan import can_be_scanned, other_peaks
from csqpt_torch._analysis.diagnosis.search import Search
from csqpt_torch._analysis.goodness.independence import TOLERATED, serial_correlation
from csqpt_torch._analysis.goodness.p_value import FIT_TEST_LEVEL, Residual
from csqpt_torch._errors import InputError
from csqpt_torch._machine.shortage import explaining_shortage
from csqpt_torch._physics.process import Process

# What may stop the work on a cause, and is then reported: a corrected model that is refused or that does not fit in
# memory, and a decomposition that does not converge. Anything else is a bug, and is raised.
OBSTACLES = (InputError, torch.linalg.LinAlgError, np.linalg.LinAlgError)

_BEYOND_CHANCE = 4.0  # nats of score; some fifteen causes are tried
_CONTENDER = 0.5  # of the best score. A search that cannot hope for this much is left unfinished.
_LEAST_CHANCE = 2.0  # nats that an open-ended cause gains beyond its true size
_CLEAR_PASS = 5 * FIT_TEST_LEVEL  # so that a fit on other bins passes too
_NEAR_MISS = 1e-20  # a p-value above this may be due to the cut-off alone
_CHECK_FINENESS = 0.7  # of the bins on which a cause that fails the test is fitted once more
_FAINT = 0.02  # a weaker correlation between samples fails no test
_FEWEST_STEPS = 150  # of the solver. With a budget for fewer, not even one cause can be tried.
_FAVOURITES = 3  # so many causes with the best prospects are tried before all others
_FRINGED = 1.5  # photons. Dimmer outputs have too few fringes for two sizes of one cause to pass the test.
# The shares of the remaining budget that may go on one piece of work:
_FOR_FIRST_FIT, _FOR_LISTING, _FOR_PROSPECTS, _FOR_A_SEARCH, _FOR_A_SCAN = 0.3, 0.1, 0.2, 0.5, 0.4


class Diagnosis(NamedTuple):
    """What was found.

    Attributes:
        explanations: The causes that gain more than chance, and first those that explain the misfit.
        untried: The causes that were not tried in full, each with its obstacle, or with "" if the budget ended.
    """

    explanations: list[Explanation]
    untried: dict[str, str]


class _Turn(NamedTuple):
    """The search for a cause's nearest optimum, or the scan for its others."""

    cause: Cause
    is_scan: bool = False


@torch.inference_mode()
@explaining_shortage("in the search for the cause")
def diagnose(model: Model, process: Process, residuals: list[Residual], device: torch.device) -> Diagnosis | None:
    """Seek why the `process` that was fitted to `model` has failed its test with these `residuals`.

    It ends with the model's budget, and returns None if that does not reach for one cause.
    """
    budget = model.budget
    fit = Refit.near(process, model.binned(), device)
    correlation = _correlation(Case(model, fit))
    if correlation and correlation.explains and correlation.size[0] > TOLERATED:
        return Diagnosis([correlation], {})  # the gains of other causes would be those of the noise
    if not fit.can_afford(_FEWEST_STEPS):
        return Diagnosis([correlation], {"all others": ""}) if correlation else None
    with budget.share(_FOR_FIRST_FIT):
        case = Case(model, fit.climbed(MOST_STEPS))
    with budget.share(_FOR_LISTING):
        of_detector, others = detector_causes(case), other_causes(case, residuals)

    trial = _Trial(budget)
    turns = trial.planned(of_detector, others)
    for turn in turns:
        trial.take(turn)

    if correlation and not trial.is_explained:  # with fewer samples, a faint fault of any kind passes the test
        trial.found.append(correlation)
    best_of_each: dict[str, Explanation] = {}
    for each in sorted(trial.found, key=lambda each: (each.explains, each.score), reverse=True):
        best_of_each.setdefault(each.cause, each)
    return Diagnosis(list(best_of_each.values()), trial.untried)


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


class _Trial:
    """Tries the causes in turn. Little is spent on one that cannot compete with the best so far."""

    def __init__(self, budget: Budget) -> None:
        self.found: list[Explanation] = []
        self.untried: dict[str, str] = {}
        self._budget = budget
        self._searches: dict[Cause, Search] = {}  # for the nearest optimum of each cause

    @property
    def is_explained(self) -> bool:
        return any(each.explains for each in self.found)

    def planned(self, of_detector: list[Cause], others: list[Cause]) -> list[_Turn]:
        """The likeliest first, by what each would gain with the process held, as far as the budget lets that be seen.

        Causes with no size have no such prospect, and follow the favourites. So do the scans of the detector's
        scales, which a prospect says nothing of.
        """
        causes = [*of_detector, *others]
        sized = [cause for cause in causes if cause.unknowns and not cause.within and not cause.is_last_resort]
        with self._budget.share(_FOR_PROSPECTS):
            for cause in sized:
                if self._budget.allows():
                    with self._reporting(cause):
                        self._searches[cause] = Search(cause)
        sized.sort(key=lambda cause: -self._searches[cause].prospect if cause in self._searches else 0.0)
        scanned = [cause for cause in causes if can_be_scanned(cause)]
        early = [cause for cause in scanned if cause in of_detector and len(cause.unknowns) == 1]
        return [
            *map(_Turn, sized[:_FAVOURITES]),
            *(_Turn(cause, is_scan=True) for cause in early),
            *(_Turn(cause) for cause in causes if not cause.unknowns or cause.within),
            *map(_Turn, sized[_FAVOURITES:]),
            *(_Turn(cause, is_scan=True) for cause in scanned if cause not in early),
            *(_Turn(cause) for cause in causes if cause.is_last_resort),
        ]

    def take(self, turn: _Turn) -> None:
        """Search and judge, if the turn can still matter and the budget allows."""
        cause = turn.cause
        if self._is_needless(turn):
            return
        with self._reporting(cause):
            if not self._budget.allows():
                return
            if not turn.is_scan:
                if cause not in self._searches:
                    self._searches[cause] = Search(cause)
                self._pursue(self._searches[cause])
                return
            nearest = self._searches[cause].sizes if cause in self._searches else np.zeros(len(cause.unknowns))
            with self._budget.share(_FOR_A_SCAN):
                peaks = other_peaks(cause, nearest)
            for peak in peaks:
                if self._budget.allows():
                    self._pursue(Search(cause, peak))

    def _is_needless(self, turn: _Turn) -> bool:
        cause = turn.cause
        wider = self._searches.get(cause.within) if cause.within else None
        if wider and wider.gain <= max(self._needed(), _BEYOND_CHANCE):  # a special case gains no more than that
            return True
        if turn.is_scan:
            return self.is_explained and cause.case.photons < _FRINGED
        return self.is_explained and cause.is_last_resort

    def _pursue(self, search: Search) -> None:
        needed = self._needed()
        with self._budget.share(_FOR_A_SEARCH):
            while not search.is_over and search.hope > needed and self._budget.allows():
                search.move(needed)
        best = max((each.score for each in self.found if each.explains), default=0.0)
        if explanation := _explanation(search, needed, least_rival(best)):
            self.found.append(explanation)

    def _needed(self) -> float:
        """The gain that makes a cause a contender."""
        return _CONTENDER * max((each.score for each in self.found), default=0.0)

    @contextlib.contextmanager
    def _reporting(self, cause: Cause) -> Iterator[None]:
        """Note the cause as not tried in full if the budget cuts the work short, or an obstacle ends it."""
        refusals = self._budget.refusals
        try:
            with explaining_shortage("for this cause"):
                yield
        except OBSTACLES as obstacle:
            self.untried[cause.name] = str(obstacle)
        if self._budget.refusals > refusals:
            self.untried.setdefault(cause.name, "")


def _correlation(case: Case) -> Explanation | None:
    """The correlation between successive samples, if there is any. Its remedy leaves data out, and gains nothing."""
    found = serial_correlation(case.whole.records, _FAINT)
    if found is None:
        return None
    cause, no_sizes = Correlation(case, found), np.zeros(0)
    thinned = cause.corrected(case.whole, no_sizes)
    with case.whole.budget.share(_FOR_FIRST_FIT):
        p_value = case.fit.under(thinned.binned(_CHECK_FINENESS)).climbed(MOST_STEPS).p_value(thinned)
    finding, size, remedy, _ = cause.advice(no_sizes)
    points = score(found.evidence, 1)
    return Explanation(cause.name, finding, list(size), remedy, 0.0, 1, points, p_value >= FIT_TEST_LEVEL, False)


def _explanation(search: Search, needed: float, least_named: float) -> Explanation | None:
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
    if evidence - cause.rarity < _BEYOND_CHANCE or (cause.changes_freedom and not contends):
        return None

    budget = cause.case.whole.budget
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
    p_value = _p_value(search, thorough=thorough) if points + further >= _BEYOND_CHANCE else 0.0
    is_near_miss = thorough and not cause.changes_freedom and _NEAR_MISS < p_value < FIT_TEST_LEVEL
    n_max = _passing_cutoff(search) if is_near_miss else None
    explains = p_value >= FIT_TEST_LEVEL or n_max is not None
    if explains:
        points += further
    if points < _BEYOND_CHANCE:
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


def _passing_cutoff(search: Search) -> int | None:
    """The lower cut-off that the corrected data ask for, if the test passes there. The search then moves to it.

    A fault can drive up the chosen cut-off. Levels that stay empty can only follow the noise upwards, which may fail
    the test.
    """
    whole = search.cause.case.whole
    if not whole.budget.allows():
        return None
    n_max, _ = search.fit.cutoffs_for(search.cause.corrected(whole, search.sizes), whole.n_max_in)
    if n_max >= whole.n_max:
        return None
    before = search.fit, search.gain
    search.lower_cutoff(n_max)
    if search.gain > _CONTENDER * before[1] and _p_value(search, thorough=False) >= FIT_TEST_LEVEL:
        return n_max
    search.fit, search.gain = before
    return None


def _retreat(search: Search, chance: float) -> None:
    """Take back the part of an open-ended correction that may only follow the noise, if the test then clearly passes.

    What chance gains is χ²/2, so its standard deviation is the root of its mean.
    """
    furthest = search.sizes, search.fit, search.gain
    chance = max(chance, _LEAST_CHANCE)
    for shortfall in (chance + 2 * math.sqrt(chance), chance / 2):
        search.retreat(shortfall)
        if _p_value(search, thorough=False) >= _CLEAR_PASS:
            return
        search.sizes, search.fit, search.gain = furthest


def _freed_parameters(search: Search) -> float:
    """How many more the process has after the correction."""
    return search.fit.parameters() - search.cause.case.parameters


def _p_value(search: Search, *, thorough: bool) -> float:
    """The test of fit after the remedy. A near miss may be due to the bins, or a short climb."""
    corrected = search.cause.corrected(search.cause.case.whole, search.sizes)
    p_value = search.fit.p_value(corrected)
    if p_value < FIT_TEST_LEVEL and thorough:
        p_value = search.fit.under(corrected.binned(_CHECK_FINENESS)).climbed(MOST_STEPS).p_value(corrected)
    return p_value
