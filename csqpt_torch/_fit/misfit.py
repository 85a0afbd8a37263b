"""What is said of a fit that fails its test."""

import numpy as np

from csqpt_torch._detectors.counts.goodness import HERALDS
from csqpt_torch._detectors.noise_model import Residual
from csqpt_torch._experiment.experiment import probe_names
from csqpt_torch._experiment.problem import Problem
from csqpt_torch._inference.diagnosis.findings import Explanation, in_words
from csqpt_torch._inference.diagnosis.ranking import OBSTACLES, diagnose
from csqpt_torch._inference.diagnosis.variant import Variant
from csqpt_torch._inference.goodness import FIT_TEST_LEVEL
from csqpt_torch._results.fields import EXTERNAL, FitFields
from csqpt_torch._support.notices import Notice

_WIDEST_GAP = 100.0  # nats. A fit that stopped further from its maximum may fail the test for that alone.
_OUT_OF_STEPS = "The search ran out of steps"
_CHECK = "Check the calibration, the cut-off and the symmetry."


def diagnosed(problem: Problem, tested: FitFields, among: int) -> tuple[list[Explanation], list[str]]:
    """The diagnosis, and the warning. Both are empty if the fit passes. It is one `among` so many fits."""
    experiment, p_value, residuals = problem.experiment, tested.fit_p_value, tested.residuals
    if p_value >= FIT_TEST_LEVEL:
        return [], []
    if p_value * among < FIT_TEST_LEVEL:
        diagnosis, words = _diagnosis(problem, tested)
    else:
        diagnosis, words = [], f"Among {among} fits that may be chance, so no cause was sought. Fit it alone for that."
    worst = max(residuals, key=_excess)
    is_allowed_for = bool(diagnosis) and diagnosis[0].explains and diagnosis[0].allowed_for
    cost = "the estimate is biased" if is_allowed_for else "neither the estimate nor its intervals can be trusted"
    return diagnosis, [
        Notice(
            "misfit",
            f"The model does not fit the data (p = {p_value:.2g}), so {cost}. "
            f"The misfit is largest for {probe_names(experiment)[worst.probe]}{_place(worst, residuals)}. {words}",
        )
    ]


def _place(worst: Residual, residuals: list[Residual]) -> str:
    """The setting, unless the probe's data have only that one."""
    settings = [each.setting for each in residuals if each.probe == worst.probe and each.setting != HERALDS]
    return "" if settings == [worst.setting] else f" at {worst.setting}"


def _excess(residual: Residual) -> float:
    """How far χ² is above its mean, in units of √(2 · freedom + 4), which is about its standard deviation."""
    return (residual.chi_squared - residual.freedom) / np.sqrt(2 * residual.freedom + 4)


def _diagnosis(problem: Problem, tested: FitFields) -> tuple[list[Explanation], str]:
    is_another_estimate = tested.settings["method"] == EXTERNAL and not tested.converged
    if tested.stop_reason == "interrupted" or tested.gap > _WIDEST_GAP or is_another_estimate:
        return [], "The fit stopped short of its maximum, which may be the cause, so no other was looked for."
    model = Variant(problem.experiment, problem.layout, problem.ceiling)
    try:
        found = diagnose(model, tested.uncropped, tested.residuals)
    except OBSTACLES as obstacle:
        return [], f"The search for its cause could not be made ({str(obstacle).rstrip('.')}). {_CHECK}"
    if found is None:
        return (
            [],
            f"The fit is too large for any cause to be tried. {_CHECK} Or fit a part of the data, to have them tried.",
        )
    diagnosis, untried = found
    words = [in_words(diagnosis, is_complete=not untried)]
    for met in dict.fromkeys(untried.values()):
        names = ", ".join(name for name, own in untried.items() if own == met)
        reason = f"The search met an obstacle ({met.rstrip('.')})" if met else _OUT_OF_STEPS
        words.append(f"These causes could not be tried in full: {names}. {reason}.")
    return diagnosis, " ".join(words)
