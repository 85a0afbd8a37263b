"""From a misfit to its causes, the likeliest first."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import torch

from csqpt_torch._analysis.diagnosis.cause import Case, Cause
from csqpt_torch._analysis.diagnosis.causes.catalog import detector_causes, other_causes
from csqpt_torch._analysis.diagnosis.causes.drift import Timeline, separate_drifts
from csqpt_torch._analysis.diagnosis.findings import Explanation, least_rival
from csqpt_torch._analysis.diagnosis.model import Model
from csqpt_torch._analysis.diagnosis.refit import MOST_STEPS, Refit
from csqpt_torch._analysis.diagnosis.search import Search
from csqpt_torch._analysis.goodness.p_value import FIT_TEST_LEVEL, Residual
from csqpt_torch._physics.process import Process

_BEYOND_CHANCE = 4.0  # nats of score; some fifteen causes are tried
_CONTENDER = 0.5  # of the best score. A search that cannot hope for this much is left unfinished.
_MOST_REFITS = 80  # of all searches together
_LEAST_CHANCE = 2.0  # nats that an open-ended cause gains beyond its true size
_CLEAR_PASS = 5 * FIT_TEST_LEVEL  # so that a fit on other bins passes too
_CHECK_FINENESS = 0.7  # of the bins on which a cause that fails the test is fitted once more
_SLOW = 0.02  # of the allowed seconds. If the first refit takes longer, the detector's causes are tried first.
_GRACE = 1.5  # times the allowed seconds, by which the causes that are under way must have been judged


class Diagnosis(NamedTuple):
    """The causes that gain more than chance, those that explain the misfit first; and those that could not be tried."""

    explanations: list[Explanation]
    untried: list[str]


@torch.inference_mode()
def diagnose(
    model: Model, process: Process, residuals: list[Residual], device: torch.device, seconds: float = math.inf
) -> Diagnosis:
    """Seek why the `process` that was fitted to `model` has failed its test with these `residuals`.

    After `seconds` no further refit starts. Raises `TimeoutError` if not even the first could begin.
    """
    started = time.monotonic()
    model = dataclasses.replace(model, deadline=started + _GRACE * seconds)
    case = Case(model, Refit.near(process, model.binned(), device).climbed(MOST_STEPS))
    timeline = Timeline(case)
    race = _Race(last_start=started + seconds)
    waiting = detector_causes(case)
    if time.monotonic() - started > _SLOW * seconds:  # there may be no time for all
        race.run(waiting)
        waiting = []
    try:
        waiting += other_causes(case, timeline, residuals)
    except TimeoutError:
        race.untried.add("those of the run, the probes and the fit's assumptions")
    race.run(waiting)
    if not any(each.explains for each in race.found):
        race.run(separate_drifts(timeline))
    best_of_each: dict[str, Explanation] = {}
    for each in sorted(race.found, key=lambda each: (each.explains, each.score), reverse=True):
        best_of_each.setdefault(each.cause, each)
    explaining = {each.cause for each in race.found if each.explains}
    return Diagnosis(list(best_of_each.values()), sorted(race.untried - explaining))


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


class _Race:
    """Always works on the search with the highest hope, so that little is spent on those that cannot win."""

    def __init__(self, last_start: float) -> None:
        self.found: list[Explanation] = []
        self.untried: set[str] = set()
        self._last_start = last_start
        self._refits = 0
        self._gains: dict[Cause, float] = {}  # of the searches that have ended

    def run(self, causes: list[Cause]) -> None:
        """A special case gains no more than its wider cause, so it waits for that."""
        self._search([cause for cause in causes if cause.within is None])
        needed = max(self._needed(), _BEYOND_CHANCE)
        self._search([cause for cause in causes if cause.within and self._gains.get(cause.within, math.inf) > needed])

    def _search(self, causes: list[Cause]) -> None:
        searches = []
        for cause in causes:
            with self._guarded(cause):
                if self._is_late():
                    raise TimeoutError
                searches.append(Search(cause))
        while searches:
            if self._is_late():  # judge the best while there is time
                search = max(searches, key=lambda each: each.gain)
            else:
                search = max(searches, key=lambda each: (each.hope, each.prospect))
            searches.remove(search)
            with self._guarded(search.cause):
                if search.is_over or search.hope <= self._needed():
                    self._judge(search)
                elif self._is_late() or self._refits >= _MOST_REFITS:
                    self.untried.add(search.cause.name)
                    self._judge(search)
                else:
                    leading = max((each.gain for each in searches if not each.cause.changes_freedom), default=0.0)
                    search.move(max(self._needed(), _CONTENDER * leading))
                    searches.append(search)
                    self._refits += 1

    def _judge(self, search: Search) -> None:
        self._gains[search.cause] = search.gain
        best = max((each.score for each in self.found if each.explains), default=0.0)
        if explanation := _explanation(search, self._needed(), least_rival(best)):
            self.found.append(explanation)

    def _needed(self) -> float:
        """The gain that makes a cause a contender."""
        return _CONTENDER * max((each.score for each in self.found), default=0.0)

    def _is_late(self) -> bool:
        return time.monotonic() > self._last_start

    @contextlib.contextmanager
    def _guarded(self, cause: Cause) -> Iterator[None]:
        """A model that is too large, a size that makes no sense, or a lack of time costs only its own cause."""
        try:
            yield
        except Exception:
            self.untried.add(cause.name)


def _explanation(search: Search, needed: float, least_named: float) -> Explanation | None:
    """None if the cause gains no more than chance, or if its parameters are not worth counting.

    With less than the `needed` gain it is no contender, and below the score `least_named` no warning will name it.
    """
    cause = search.cause
    if not cause.is_plausible(search.sizes):
        return None
    further = cause.further_evidence()
    evidence = search.gain + further
    contends = evidence > needed
    if evidence - cause.rarity < _BEYOND_CHANCE or (cause.changes_freedom and not contends):
        return None

    parameters = cause.own_parameters()
    chance = 0.0  # the nats of the gain that come from following the noise
    if cause.changes_freedom:
        parameters = max(parameters + _freed_parameters(search), 1.0)
    elif cause.is_open_ended and contends:  # it lifts the process off the boundary, and so lets it follow the noise
        chance = max(_freed_parameters(search), 0.0) / 2
    points = score(search.gain - chance, parameters) - cause.rarity

    thorough = contends and points + further > least_named
    explains = points + further >= _BEYOND_CHANCE and _p_value(search, thorough=thorough) >= FIT_TEST_LEVEL
    if explains:
        points += further
    if points < _BEYOND_CHANCE:
        return None
    if explains and contends and cause.is_open_ended:
        _retreat(search, chance)
    finding, size, remedy, allowed_for = cause.advice(search.sizes)
    numbers = [float(each) for each in size]
    return Explanation(cause.name, finding, numbers, remedy, search.gain, parameters, points, explains, allowed_for)


def _retreat(search: Search, chance: float) -> None:
    """Take back the part of an open-ended correction that may only follow the noise, if the test then clearly passes.

    What chance gains is χ²/2, so its standard deviation is the root of its mean.
    """
    furthest = search.sizes, search.fit
    chance = max(chance, _LEAST_CHANCE)
    for shortfall in (chance + 2 * math.sqrt(chance), chance / 2):
        search.retreat(shortfall)
        if _p_value(search, thorough=False) >= _CLEAR_PASS:
            return
        search.sizes, search.fit = furthest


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
