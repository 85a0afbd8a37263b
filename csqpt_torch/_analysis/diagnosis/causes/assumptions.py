"""Causes in what the fit assumed of the process: its cut-offs, its symmetry, and that it never fails."""

import dataclasses

import numpy as np

from csqpt_torch._analysis.diagnosis.cause import Advice, Case, Cause
from csqpt_torch._analysis.diagnosis.model import Model
from csqpt_torch._analysis.levels.cutoffs import choose_cutoffs
from csqpt_torch._analysis.levels.output_fits import EXTRA_LEVELS
from csqpt_torch._errors import InputError
from csqpt_torch._limits import MAX_CUTOFF


class Cutoff(Cause):
    """The probes or their outputs have more photons than the fit allowed."""

    name = "cut-off"
    changes_freedom = True

    def __init__(self, case: Case, n_max: int, n_max_in: int) -> None:
        super().__init__(case)
        self.n_max, self.n_max_in = n_max, n_max_in

    def corrected(self, model: Model, sizes: np.ndarray) -> Model:
        return dataclasses.replace(model, n_max=self.n_max, n_max_in=self.n_max_in)

    def advice(self, sizes: np.ndarray) -> Advice:
        flags = f"--n-max {self.n_max} --n-max-in {self.n_max_in}"
        keywords = f"n_max={self.n_max}, n_max_in={self.n_max_in}"
        remedy = f"fit with `{flags if self.case.lines.has_file else keywords}`"
        return Advice("a cut-off that is too low", [self.n_max, self.n_max_in], remedy)


def higher_cutoffs(case: Case) -> list[Cause]:
    """The cut-offs that the data ask for, and for one mode at least two more levels of the output."""
    whole, experiment = case.whole, case.experiment
    is_state = whole.n_max_in == 0 and len(experiment.probes) == 1
    try:
        n_max, n_max_in = choose_cutoffs(case.coarse.experiment, 0 if is_state else None)
    except InputError:  # they are beyond the limit
        n_max, n_max_in = whole.n_max, whole.n_max_in
    if experiment.detector.fixed_dim is None and experiment.modes == 1:
        n_max = max(n_max, min(whole.n_max + EXTRA_LEVELS, MAX_CUTOFF[1]))
    if n_max <= whole.n_max and n_max_in <= whole.n_max_in:
        return []
    return [Cutoff(case, max(n_max, whole.n_max), max(n_max_in, whole.n_max_in))]


class Symmetry(Cause):
    """The process is not phase-invariant."""

    name = "symmetry"
    changes_freedom = True

    def corrected(self, model: Model, sizes: np.ndarray) -> Model:
        return dataclasses.replace(model, phase_invariant=False)

    def advice(self, sizes: np.ndarray) -> Advice:
        remedy = "fit without `--phase-invariant`" if self.case.lines.has_file else "fit with `phase_invariant=False`"
        return Advice("phase invariance imposed on a process without it", [], remedy)


class Heralding(Cause):
    """The process may fail, and only its successes were given."""

    name = "heralding"
    changes_freedom = True
    rarity = 3.0  # a laboratory knows whether it heralds

    def corrected(self, model: Model, sizes: np.ndarray) -> Model:
        return dataclasses.replace(model, conditional=True)

    def advice(self, sizes: np.ndarray) -> Advice:
        remedy = "give each probe its `trials`, if events were selected"
        return Advice("a heralded process given without its trials", [], remedy)
