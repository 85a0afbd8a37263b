"""The seam between causes and the search. A cause says how it changes the model, and how to put that in words."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from csqpt_torch._detectors.calibration import Advice, DetectorParameter, Setup
from csqpt_torch._detectors.remedies import ROUGH, Lines
from csqpt_torch._experiment.calibration import calibration_of
from csqpt_torch._experiment.experiment import records_of
from csqpt_torch._inference.diagnosis.refit import Refit
from csqpt_torch._inference.diagnosis.variant import Variant
from csqpt_torch._inference.goodness import output_states
from csqpt_torch._physics.fock import photon_numbers
from csqpt_torch._physics.parameter import Parameter


class Case:
    """A fit that has failed its test.

    Attributes:
        whole: The model as it was fitted.
        fit: The fitted process, brought to the optimum of the coarse bins that all causes share.
        setup: What the detector's parameters may know of it.
    """

    def __init__(self, whole: Variant, fit: Refit) -> None:
        self.whole = whole
        self.fit = fit
        self.coarse = fit.model
        self.experiment = whole.experiment
        experiment, calibration = whole.experiment, calibration_of(whole.experiment)
        has_references = any(probe.reference is not None for probe in experiment.probes)
        self.lines = Lines(records_of(experiment), has_file=bool(experiment.sources), has_references=has_references)
        deviations = calibration.deviations() if calibration else {}
        self.setup = Setup(experiment.detector, whole.layout, whole.records, self.lines, deviations)

    @functools.cached_property
    def parameters(self) -> float:
        """How many parameters of the fitted process the data determine."""
        return self.fit.parameters()

    @functools.cached_property
    def photons(self) -> float:
        """The mean photon number of the brightest fitted output."""
        weights = np.einsum("pnn->pn", output_states(self.experiment, self.fit.process)).real
        weights = weights[weights.sum(axis=1) > 0]
        numbers = photon_numbers(self.whole.n_max + 1, self.experiment.modes).sum(axis=0)
        return float((weights @ numbers / weights.sum(axis=1)).max())


class Cause(ABC):
    """One way in which the model may be wrong.

    Attributes:
        name: The same for all variants of a cause, of which the best is reported.
        unknowns: Its free numbers, which are 0 in the model as it was fitted. The methods get their values as `sizes`.
        rarity: Nats that are taken off its gain: the logarithm of how many like it there are, or of how much rarer
            it is than the others.
        changes_freedom: Whether it gives the process more parameters, or fewer, which must then be counted.
        is_open_ended: Whether the process absorbs too large a correction, so that the data only bound its size.
        starts_anew: Whether the fitted process is no good start for it.
        is_last_resort: Whether it is tried only if no other cause explains the misfit.
        within: A wider cause, of which this is a special case. It is tried only if that one gains enough.
    """

    name: str
    unknowns: Sequence[Parameter] = ()
    rarity = 0.0
    changes_freedom = False
    is_open_ended = False
    starts_anew = False
    is_last_resort = False
    within: "Cause | None" = None

    def __init__(self, case: Case) -> None:
        self.case = case

    @abstractmethod
    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        """The model as it would be after the remedy."""

    @abstractmethod
    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        """The fitted sizes in words, and the remedy. Digits resolve the share `precision` of each correction."""

    def coarse(self, sizes: np.ndarray) -> Variant:
        """The corrected model on coarse bins, which must hold the same samples at every size."""
        return self.corrected(self.case.coarse, sizes)

    def guesses(self) -> list[np.ndarray]:
        """Sizes that the search might not reach from 0."""
        return []

    def is_worth_trying(self, gains: np.ndarray) -> bool:
        """Whether to search at all, given what each unknown alone would gain if the process stayed as it is."""
        return True

    def is_plausible(self, sizes: np.ndarray) -> bool:
        """A size that only mimics another fault is not reported."""
        return True

    def own_parameters(self) -> float:
        """How many free parameters it has, beside those of the process."""
        return len(self.unknowns)

    def further_evidence(self, gain: float) -> float:
        """The nats that speak for it beyond its `gain`, from a misfit that the remedy removes without describing it."""
        return 0.0


class Miscalibration(Cause):
    """One of the detector's parameters is not as declared."""

    def __init__(self, case: Case, parameter: DetectorParameter) -> None:
        super().__init__(case)
        self.parameter, self.setup = parameter, case.setup
        self.name, self.unknowns, self.rarity = parameter.name, parameter.unknowns(case.setup), parameter.rarity
        self.is_open_ended, self.starts_anew = parameter.is_open_ended, parameter.starts_anew

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return model.changed(self.parameter.effect(self.setup, sizes))

    def coarse(self, sizes: np.ndarray) -> Variant:
        if self.parameter.needs_new_bins:
            return self.corrected(self.case.whole, sizes).binned()
        return super().coarse(sizes)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        return self.parameter.advice(self.setup, sizes, precision)

    def guesses(self) -> list[np.ndarray]:
        return self.parameter.guesses(self.setup)

    def is_plausible(self, sizes: np.ndarray) -> bool:
        return self.parameter.is_plausible(self.setup, sizes)

    def own_parameters(self) -> float:
        return self.parameter.freedom(self.setup)

    def further_evidence(self, gain: float) -> float:
        return self.parameter.further_evidence(gain)
