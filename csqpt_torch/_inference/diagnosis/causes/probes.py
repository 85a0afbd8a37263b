"""Causes in the probes: one with a wrong amplitude or wrong trials, one that is bad altogether, or all amplitudes."""

import copy
import dataclasses
import math

import numpy as np

from csqpt_torch._detectors.calibration import Advice
from csqpt_torch._detectors.noise_model import Residual
from csqpt_torch._detectors.parameters import DISPLACEMENT_SCALE
from csqpt_torch._detectors.remedies import ROUGH, complex_numbers, resolved
from csqpt_torch._experiment.calibration import LOG_AMPLITUDES, SHIFTS
from csqpt_torch._experiment.experiment import probe_names, records_of
from csqpt_torch._experiment.probe import Probe
from csqpt_torch._inference.diagnosis.cause import Case, Cause
from csqpt_torch._inference.diagnosis.refit import MOST_STEPS, Refit
from csqpt_torch._inference.diagnosis.variant import Variant
from csqpt_torch._inference.goodness import FIT_TEST_LEVEL
from csqpt_torch._physics.fock import photon_numbers
from csqpt_torch._physics.parameter import Parameter, either_way

_MOST_SCREENED = 8  # probes that get a state of their own, which takes a fit each
_BEST_GAINERS = 2  # so many of those become suspects by what they gain from it
_AMPLITUDE_SHIFT = Parameter("amplitude", either_way(6), either_way(1.0), step=0.3)  # of either part of α
_TRIALS_REACH, _MOST_LOG_TRIALS = 0.7, 15  # of ln(true trials / declared trials)
_FEWEST_TRIALS = 1.001  # for each event, so that some trials still fail
_HIGHEST_RATE = 1 - 1e-15  # of success: ln(1 − rate) must be finite
_LEAST_P = 1e-300  # so that ln p is finite


class OneProbe(Cause):
    """A cause in the probe at `index`, which might have been any of them."""

    def __init__(self, case: Case, index: int) -> None:
        super().__init__(case)
        self.index = index
        self.probe = case.experiment.probes[index]
        self.label = probe_names(case.experiment)[index]
        self.place = case.lines.probe(index)
        self.rarity = math.log(len(case.experiment.probes))


class ProbeAmplitude(OneProbe):
    """The unknowns are the changes in the real and the imaginary part of each mode's amplitude."""

    name = "probe amplitude"

    def __init__(self, case: Case, index: int) -> None:
        super().__init__(case, index)
        self.alpha = np.atleast_1d(np.array(self.probe.alpha, dtype=complex))
        self.unknowns = [_AMPLITUDE_SHIFT] * (2 * len(self.alpha))

    def guesses(self) -> list[np.ndarray]:
        """Slips of the pen: the other sign, a quarter turn, the conjugate, and the modes in the other order."""
        slips = [-self.alpha, 1j * self.alpha, -1j * self.alpha, self.alpha.conj(), self.alpha[::-1]]
        return [(slip - self.alpha).view(float) for slip in slips]

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return _with_amplitudes(model, {self.index: self.alpha + sizes.view(complex)})

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        shift = sizes.view(complex)
        found = self.alpha + shift
        step = precision * np.abs(shift).max()
        finding = f"an amplitude of {', '.join(complex_numbers(found, step))} for {self.label}"
        remedy = f"set {self.case.lines.amplitude(self.index, found, step)}"
        if self.probe.reference is not None:
            remedy += ", in place of its reference"
        return Advice(finding, found.view(float).tolist(), remedy, self._is_allowed_for(shift))

    def _is_allowed_for(self, shift: np.ndarray) -> bool:
        """An error of its own has two parts, so its size is √2 of the standard deviation of each."""
        change = np.zeros((len(self.case.experiment.probes), len(shift)))
        change[self.index] = math.sqrt(2) * np.maximum(np.abs(shift.real), np.abs(shift.imag))
        return self.case.setup.allows_for(SHIFTS, change)


class ProbeTrials(OneProbe):
    """The unknown is the logarithm of the true trials over the declared."""

    name = "probe trials"

    def __init__(self, case: Case, index: int) -> None:
        super().__init__(case, index)
        self.trials = self.probe.trials or 0.0
        self.events = self.probe.data.events
        lowest = min(math.log(_FEWEST_TRIALS * self.events / self.trials), 0)
        self.unknowns = [Parameter(self.name, (lowest, _MOST_LOG_TRIALS), step=_TRIALS_REACH)]

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        """The binomial coefficient of the events changes with the trials, so it enters the comparison."""
        probe = copy.copy(model.experiment.probes[self.index])
        probe.trials = self.trials * math.exp(sizes[0])
        constant = model.constant + self._best_heralds(self.trials) - self._best_heralds(probe.trials)
        return dataclasses.replace(model.with_probes({self.index: probe}), constant=constant)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        found = math.ceil(self.trials * math.exp(sizes[0]))
        finding = f"{found:,} trials for {self.label}, not {self.trials:,.0f}"
        return Advice(finding, [found], f"set {self.case.lines.in_probe(self.index, 'trials', str(found))}")

    def _best_heralds(self, trials: float) -> float:
        """The most that successes and failures can add to the log-likelihood: minus ln of that coefficient."""
        rate = min(self.events / trials, _HIGHEST_RATE)
        return self.events * math.log(rate) + (trials - self.events) * math.log1p(-rate)


class BadProbe(OneProbe):
    """The process is fitted to the other probes, and this one's data get a state of their own."""

    name = "bad probe"
    changes_freedom = True

    def __init__(self, case: Case, index: int, state: Refit) -> None:
        super().__init__(case, index)
        self.state = state

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return dataclasses.replace(model, left_out=self.index, constant=model.constant + self.state.value)

    def own_parameters(self) -> float:
        return self.state.parameters()

    def further_evidence(self, gain: float) -> float:
        """Its data may be those of no state at all."""
        p_value = self.state.p_value(self.case.whole.alone(self.index))
        return max(math.log(FIT_TEST_LEVEL / max(p_value, _LEAST_P)), 0.0)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        finding = f"data of {self.label} that do not belong with the others"
        return Advice(finding, [self.index + 1], f"remove {self.place}, or measure it again")


class Amplitudes(Cause):
    """The unknown is the logarithm of a factor on all that were declared. It often does what an efficiency does."""

    name = "amplitudes"
    is_open_ended = True
    unknowns = (Parameter(name, DISPLACEMENT_SCALE.bounds, step=DISPLACEMENT_SCALE.step),)  # more never fits worse
    rarity = 2.0  # an efficiency is the less well known

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.alphas = {
            index: np.atleast_1d(np.array(probe.alpha))
            for index, probe in enumerate(case.experiment.probes)
            if probe.reference is None and np.any(probe.alpha or 0)
        }

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return _with_amplitudes(model, {index: alpha * np.exp(sizes) for index, alpha in self.alphas.items()})

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        factor = np.exp(sizes)
        step = precision * abs(factor[0] - 1)  # for each unit of amplitude
        lines = [
            self.case.lines.amplitude(index, factor * alpha, step * np.abs(alpha).max())
            for index, alpha in self.alphas.items()
        ]
        change = np.outer([index in self.alphas for index in range(len(self.case.experiment.probes))], sizes)
        finding = f"amplitudes of {resolved(factor, 1, precision)} times the declared ones"
        if sizes[0] > 0:
            finding += " (or more, which would look like loss in the process)"
        allowed_for = self.case.setup.allows_for(LOG_AMPLITUDES, change)
        return Advice(finding, factor.tolist(), f"set {', '.join(lines)}", allowed_for)


def probe_causes(case: Case, residuals: list[Residual]) -> list[Cause]:
    """A factor on all amplitudes, and the causes in the few probes that most deserve suspicion."""
    experiment = case.experiment
    causes: list[Cause] = []
    amplitudes = Amplitudes(case)
    if amplitudes.alphas and case.whole.n_max_in:
        causes.append(amplitudes)
    if len(records_of(experiment)) < 2:
        return causes
    for index, state in _suspects(case, residuals).items():
        bad_probe = BadProbe(case, index, state)
        narrower: list[Cause] = []
        if experiment.probes[index].alpha is not None:
            narrower.append(ProbeAmplitude(case, index))
        if experiment.heralded:
            narrower.append(ProbeTrials(case, index))
        for cause in narrower:
            cause.within = bad_probe
        causes += [bad_probe, *narrower]
    return causes


def _suspects(case: Case, residuals: list[Residual]) -> dict[int, Refit]:
    """The probes that gain most from a state of their own, and the one that fails its test worst; with those states.

    The brightest is among them too: the fit follows it so closely that its fault shows in its neighbours.
    """
    misfits = {index: _misfit([r for r in residuals if r.probe == index]) for index in records_of(case.experiment)}
    worst_first = sorted(misfits, key=misfits.__getitem__, reverse=True)
    levels = photon_numbers(case.whole.n_max_in + 1, case.experiment.modes).sum(axis=0)
    photons = np.einsum("pnn,n->p", case.whole.states, levels).real
    brightest = max(misfits, key=photons.__getitem__)
    states: dict[int, Refit] = {}
    gains = {}
    for index in dict.fromkeys([worst_first[0], brightest, *worst_first[:_MOST_SCREENED]]):
        if len(states) > _BEST_GAINERS and not case.whole.work.allows():
            break
        states[index] = Refit.cold(case.coarse.alone(index)).maximised(MOST_STEPS)
        without = case.fit.under(dataclasses.replace(case.coarse, left_out=index))
        gains[index] = states[index].value + without.value - case.fit.value
    best_gainers = sorted(gains, key=gains.__getitem__)[-_BEST_GAINERS:]
    chosen = {*best_gainers, worst_first[0], brightest}
    return {index: states[index] for index in sorted(chosen)}


def _misfit(residuals: list[Residual]) -> float:
    """How far χ² is above its mean, in standard deviations."""
    freedom = sum(each.freedom for each in residuals)
    return (sum(each.chi_squared for each in residuals) - freedom) / math.sqrt(2 * freedom + 1)


def _with_amplitudes(model: Variant, alphas: dict[int, np.ndarray]) -> Variant:
    probes = model.experiment.probes
    return model.with_probes(
        {i: Probe(alpha=alpha, data=probes[i].data, trials=probes[i].trials) for i, alpha in alphas.items()}
    )
