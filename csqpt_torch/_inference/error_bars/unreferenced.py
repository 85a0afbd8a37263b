"""What a result may claim when a probe was swept with no reference beam.

That probe's output is known only up to a rotation and a mirror image, and was turned to be in phase with its input.
A phase-invariant box has photon statistics that neither changes. For any other box, the fit joins outputs whose
relative phases it has made up, and every element depends on them.
"""

import numpy as np

from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._inference.error_bars.fitted import FitResult
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import Notice, coded, warn_caller

_ROUNDING = 1e-9  # of the largest weight
_REMEDY = "Record a reference beam, and name it in `columns` as `reference`."
_NOT_MEASURED = "With no reference beam, the box's phase shift and the sign of the phase were not measured."
_UNRELATED = (
    "With no reference beam, each probe's output has an unknown phase of its own. A fit without phase invariance "
    "depends on those phases in every element, the transition probabilities included, and its intervals do not allow "
    "for them. It holds only if each output's mean field is in phase with its probe, which a displacement or squeezing "
    f"breaks. Impose phase invariance if the box has it. Otherwise: {_REMEDY.lower()}"
)


@coded("no-reference")
def symmetry_warnings(experiment: Experiment, phase_invariant: bool) -> list[str]:
    """One probe alone has no others to be out of step with."""
    is_unrelated = experiment.unreferenced_probes and len(experiment.probes) > 1 and not phase_invariant
    return [_UNRELATED] if is_unrelated else []


def check_weights(experiment: Experiment, result: FitResult, weights: np.ndarray) -> None:
    """Refuse an interval on Tr[weights · choi] that depends on the phase's sign, and warn if it does on its zero."""
    if not result.unreferenced_probes:
        return
    process, phase_invariant = result.uncropped, result.settings["phase_invariant"]
    photons_in, photons_out = np.divmod(np.arange(len(weights)), process.dim_out)
    if phase_invariant:  # the other elements are zero
        change = photons_out - photons_in
        weights = weights * (change[:, None] == change)
    negligible = _ROUNDING * np.abs(weights).max()
    if np.abs(weights.imag).max() > negligible:
        raise InputError(
            f"{_NOT_MEASURED} This figure depends on them, so it has no interval. Ask for the real part of a "
            f"coherence, which is its size once the shift is taken out. To measure its phase: {_REMEDY.lower()}"
        )
    messages = symmetry_warnings(experiment, phase_invariant)
    if np.abs(weights[photons_out[:, None] != photons_out]).max(initial=0) > negligible:
        messages.append(
            Notice(
                "no-reference", f"{_NOT_MEASURED} This interval is for the box with each output's mean phase taken out."
            )
        )
    for message in messages:
        warn_caller(message)


@coded("no-reference")
def statistic_warnings(result: FitResult) -> list[str]:
    """For error bars on a function that cannot be looked into."""
    if not result.unreferenced_probes:
        return []
    return [f"{_NOT_MEASURED} These error bars mean nothing for a statistic that depends on either."]
