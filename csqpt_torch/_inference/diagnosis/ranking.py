"""From a misfit to its causes, the likeliest first."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from csqpt_torch._core.cost import Work
from csqpt_torch._detectors.counts.independence import TOLERATED
from csqpt_torch._detectors.noise_model import Residual
from csqpt_torch._detectors.traits import parameters_of
from csqpt_torch._inference.diagnosis.cause import Case, Cause, Miscalibration
from csqpt_torch._inference.diagnosis.causes.assumptions import Cutoff, Heralding, Symmetry
from csqpt_torch._inference.diagnosis.causes.drift import Timeline, common_drifts, separate_drifts
from csqpt_torch._inference.diagnosis.causes.probes import probe_causes
from csqpt_torch._inference.diagnosis.findings import Explanation, least_rival
from csqpt_torch._inference.diagnosis.judging import BEYOND_CHANCE, CONTENDER, correlation_of, explanation_of
from csqpt_torch._inference.diagnosis.refit import MOST_STEPS, Refit
from csqpt_torch._inference.diagnosis.search import CauseSearch, can_be_scanned, other_maxima
from csqpt_torch._inference.diagnosis.variant import Variant
from csqpt_torch._physics.process import Process
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.shortage import explaining_shortage
from csqpt_torch._support.progress import Progress

# What may stop the work on a cause, and is then reported: a corrected model that is refused or that does not fit in
# memory, and a decomposition that does not converge. Anything else is a bug, and is raised.
OBSTACLES = (InputError, torch.linalg.LinAlgError, np.linalg.LinAlgError)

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
def diagnose(model: Variant, process: Process, residuals: list[Residual]) -> Diagnosis | None:
    """Seek why the `process` that was fitted to `model` has failed its test with these `residuals`.

    It ends with the model's budget, and returns None if that does not reach for one cause.
    """
    with Progress("seeking the cause of the misfit", "tried") as progress:
        return _diagnosis(model, process, residuals, progress)


def _diagnosis(model: Variant, process: Process, residuals: list[Residual], progress: Progress) -> Diagnosis | None:
    budget = model.work
    fit = Refit.near(process, model.binned())
    correlation = correlation_of(Case(model, fit))
    if correlation and correlation.explains and correlation.size[0] > TOLERATED:
        return Diagnosis([correlation], {})  # the gains of other causes would be those of the noise
    if not fit.can_afford(_FEWEST_STEPS):
        return Diagnosis([correlation], {"all others": ""}) if correlation else None
    with budget.share(_FOR_FIRST_FIT):
        case = Case(model, fit.maximised(MOST_STEPS))
    with budget.share(_FOR_LISTING):
        of_detector, others = detector_causes(case), other_causes(case, residuals)

    trial = _Trial(budget)
    turns = trial.planned(of_detector, others)
    for number, turn in enumerate(turns, 1):
        trial.take(turn)
        progress.show(number, len(turns))

    if correlation and not trial.is_explained:  # with fewer samples, a faint fault of any kind passes the test
        trial.found.append(correlation)
    best_of_each: dict[str, Explanation] = {}
    for each in sorted(trial.found, key=lambda each: (each.explains, each.score), reverse=True):
        best_of_each.setdefault(each.cause, each)
    return Diagnosis(list(best_of_each.values()), trial.untried)


class _Trial:
    """Tries the causes in turn. Little is spent on one that cannot compete with the best so far."""

    def __init__(self, budget: Work) -> None:
        self.found: list[Explanation] = []
        self.untried: dict[str, str] = {}
        self._budget = budget
        self._searches: dict[Cause, CauseSearch] = {}  # for the nearest optimum of each cause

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
                if _can_begin(cause):
                    with self._reporting(cause):
                        self._searches[cause] = CauseSearch(cause)
        prospects = {cause: search.prospect for cause, search in self._searches.items()}
        sized.sort(key=lambda cause: -prospects.get(cause, BEYOND_CHANCE))  # an unknown one is better than none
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
            if turn.is_scan:
                self._scan(cause)
            elif cause in self._searches:
                self._pursue(self._searches[cause])
            elif _can_begin(cause):
                self._searches[cause] = CauseSearch(cause)
                self._pursue(self._searches[cause])

    def _scan(self, cause: Cause) -> None:
        nearest = self._searches[cause].sizes if cause in self._searches else np.zeros(len(cause.unknowns))
        with self._budget.share(_FOR_A_SCAN):
            peaks = other_maxima(cause, nearest, self._reporting)
        for peak in peaks:
            if _can_begin(cause):
                self._pursue(CauseSearch(cause, peak))

    def _is_needless(self, turn: _Turn) -> bool:
        cause = turn.cause
        wider = self._searches.get(cause.within) if cause.within else None
        if wider and wider.gain <= max(self._needed(), BEYOND_CHANCE):  # a special case gains no more than that
            return True
        if turn.is_scan:
            return self.is_explained and cause.case.photons < _FRINGED
        return self.is_explained and cause.is_last_resort

    def _pursue(self, search: CauseSearch) -> None:
        needed = self._needed()
        with self._budget.share(_FOR_A_SEARCH), self._reporting(search.cause):  # the best size so far is still judged
            while not search.is_over and search.hope > needed and _can_begin(search.cause):
                search.move(needed)
        best = max((each.score for each in self.found if each.explains), default=0.0)
        if explanation := explanation_of(search, needed, least_rival(best)):
            self.found.append(explanation)

    def _needed(self) -> float:
        """The gain that makes a cause a contender."""
        return CONTENDER * max((each.score for each in self.found), default=0.0)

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


def _can_begin(cause: Cause) -> bool:
    """Whether the budget has room for the slopes and the curvatures of a search, which need a model each."""
    return cause.case.fit.can_afford(models=2 * len(cause.unknowns) + 1)


def detector_causes(case: Case) -> list[Cause]:
    """The causes in the detector's calibration. They are the commonest, and the cheapest to try."""
    parameters = parameters_of(case.experiment.detector)
    return [Miscalibration(case, variant) for each in parameters for variant in each.variants(case.setup)]


def other_causes(case: Case, residuals: list[Residual]) -> list[Cause]:
    """The causes in the fit's assumptions, in the probes and in the run."""
    experiment, timeline = case.experiment, Timeline(case)
    causes: list[Cause] = [Symmetry(case)] if case.whole.layout.phase_invariant else []
    causes += [Cutoff(case), *probe_causes(case, residuals), *common_drifts(timeline)]
    if case.whole.records[0].can_herald and not experiment.heralded and len(experiment.probes) > 1:
        causes.append(Heralding(case))
    return causes + separate_drifts(timeline)
