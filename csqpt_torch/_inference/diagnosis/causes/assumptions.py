"""Causes in what the fit assumed of the process: its cut-offs, its symmetry, and that it never fails."""

import functools

import numpy as np

from csqpt_torch._detectors.calibration import Advice
from csqpt_torch._detectors.noise_model import EXTRA_LEVELS
from csqpt_torch._detectors.remedies import ROUGH
from csqpt_torch._inference.diagnosis.cause import Cause
from csqpt_torch._inference.diagnosis.variant import Variant
from csqpt_torch._support.limits import MAX_CUTOFF


class Cutoff(Cause):
    """The probes or their outputs have more photons than the fit allowed."""

    name = "cut-off"
    changes_freedom = True

    @functools.cached_property
    def cutoffs(self) -> tuple[int, int]:
        """n_max and n_max_in as the data ask for them, and for one mode at least two more levels of the output.

        Raises `InputError` if they are beyond the limit.
        """
        whole, experiment = self.case.whole, self.case.experiment
        is_state = whole.n_max_in == 0 and len(experiment.probes) == 1
        n_max, n_max_in = self.case.fit.cutoffs_for(self.case.coarse, 0 if is_state else None)
        if experiment.detector.fixed_dim is None and experiment.modes == 1:
            n_max = max(n_max, min(whole.n_max + EXTRA_LEVELS, MAX_CUTOFF[1]))
        return max(n_max, whole.n_max), max(n_max_in, whole.n_max_in)

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        n_max, n_max_in = self.cutoffs
        return model.reshaped(n_max=n_max, n_max_in=n_max_in)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        n_max, n_max_in = self.cutoffs
        flags = f"--n-max {n_max} --n-max-in {n_max_in}"
        keywords = f"n_max={n_max}, n_max_in={n_max_in}"
        remedy = f"fit with `{flags if self.case.lines.has_file else keywords}`"
        return Advice("a cut-off that is too low", [n_max, n_max_in], remedy)


class Symmetry(Cause):
    """The process is not phase-invariant."""

    name = "symmetry"
    changes_freedom = True

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return model.reshaped(phase_invariant=False)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        remedy = "fit without `--phase-invariant`" if self.case.lines.has_file else "fit with `phase_invariant=False`"
        return Advice("phase invariance imposed on a process without it", [], remedy)


class Heralding(Cause):
    """The process may fail, and only its successes were given."""

    name = "heralding"
    changes_freedom = True
    rarity = 3.0  # a laboratory knows whether it heralds

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return model.reshaped(heralded=True)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        remedy = "give each probe its `trials`, if events were selected"
        return Advice("a heralded process given without its trials", [], remedy)
