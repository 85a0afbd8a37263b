"""A paragraph on the method, with one run's settings, for a user to adapt for a paper."""

import dataclasses
from typing import Any

import numpy as np

from csqpt_torch._detectors.traits import traits_of
from csqpt_torch._detectors.uncertainty import given_keys
from csqpt_torch._experiment.experiment import Experiment, event_word
from csqpt_torch._inference.goodness import FIT_TEST_LEVEL
from csqpt_torch._results.fields import EXTERNAL
from csqpt_torch._results.headlines import is_about_a_state
from csqpt_torch._results.result import Result
from csqpt_torch._results.verdict import chance

_PAPER = "A. Anis and A. I. Lvovsky, New J. Phys. 14, 105021 (2012)"
_UNITS = {"phase_noise": " rad", "added_noise": " photons", "dark_noise": " of the vacuum's variance"}


def method_paragraph(experiment: Experiment, result: Result) -> str:
    """The data, the model, the fit, the intervals, and the definitions of the figures."""
    sentences = [_data(experiment, result), *_preparation(experiment, result), _model(result), _fit(result)]
    if result.fit_p_value < FIT_TEST_LEVEL:
        sentences.append(f"The data depart from the fit by more than chance allows (p = {result.fit_p_value:.2g}).")
    if result.settings["intervals"]:
        sentences.append(_intervals(experiment))
    if result.unfinished:
        sentences.append("Some bounds were not computed, and wider ones that hold for certain stand in their place.")
    return " ".join(sentences + _named_model(result) + _definitions(result))


def _data(experiment: Experiment, result: Result) -> str:
    detection = traits_of(experiment.detector).words + _calibration(experiment)
    events = f"{experiment.events:,.0f} {event_word(experiment)}"
    if experiment.heralded:
        events += f" in {sum(probe.trials or 0 for probe in experiment.probes):,.0f} trials"
    if is_about_a_state(result):
        return f"We measured the state by {detection}, and recorded {events}."
    return (
        f"We probed the process with {_probes(experiment)}, measured the outputs by {detection}, and recorded {events}."
    )


def _preparation(experiment: Experiment, result: Result) -> list[str]:
    sentences = []
    if (mode := experiment.temporal_mode) is not None:
        origin = "" if mode.mismatch is None else " that was estimated from the traces"
        sentences.append(f"Each quadrature is the overlap of a trace with a temporal mode{origin}.")
    if result.unreferenced_probes:
        sentences.append(
            "The local oscillator's phase was recovered from the data, so the output's absolute phase was not measured."
        )
    elif any(sweep.source for sweep in result.sweeps):
        sentences.append("The local oscillator's phase was recovered from the fringe of a reference beam.")
    return sentences


def _probes(experiment: Experiment) -> str:
    count = len(experiment.probes)
    amplitudes = [probe.alpha for probe in experiment.probes]
    states = "state" if count == 1 else "states"
    if any(alpha is None for alpha in amplitudes):
        return f"{count} known {states}"
    return f"{count} coherent {states} of amplitude up to |α| = {np.abs(np.array(amplitudes)).max():.3g}"


def _calibration(experiment: Experiment) -> str:
    """The detector's numbers, in brackets: its efficiency, and any other that is not zero."""
    detector: Any = experiment.detector
    parts = []
    fields = dataclasses.fields(detector) if dataclasses.is_dataclass(detector) else ()  # a POVM has no such numbers
    for field in fields:
        value = getattr(detector, field.name)
        numbers = value if isinstance(value, tuple) else (value,)
        if field.repr and all(isinstance(each, int | float) for each in numbers) and any(numbers):
            parts.append(f"{field.name.replace('_', ' ')} {_numbers(value)}{_UNITS.get(field.name, '')}")
    return f" ({', '.join(parts)})" if parts else ""


def _numbers(value: float | tuple[float, ...], form: str = ".3g") -> str:
    return " and ".join(f"{each:{form}}" for each in np.atleast_1d(value))


def _model(result: Result) -> str:
    settings = result.settings
    each = " in each of two modes" if result.process.modes == 2 else ""
    if is_about_a_state(result):
        subject = "density matrix"
        space = f"up to {settings['n_max']} photons{each}"
    else:
        subject = "heralded process" if result.heralded else "trace-preserving process"
        space = f"on inputs of up to {settings['n_max_in']} and outputs of up to {settings['n_max']} photons{each}"
    symmetry = "assuming phase invariance" if settings["phase_invariant"] else "assuming no symmetry"
    version = f"csqpt-torch {result.versions['csqpt-torch']}"
    sentence = (
        f"We reconstructed the {subject} by maximum likelihood [{_PAPER}], {space}, {symmetry} and correcting for "
        f"the detector, with {version}."
    )
    if settings["method"] == EXTERNAL:
        sentence = (
            f"We estimated the {subject} by another method, {space}, and compared it with the maximum of the "
            f"likelihood [{_PAPER}], {symmetry} and correcting for the detector, with {version}."
        )
    if settings["rescale"] != 1:
        sentence += f" No input was taken to succeed with a probability above {1 / settings['rescale']:.3g}."
    if settings["keep"] is not None:
        sentence += f" The process tensor was then cropped to {settings['keep']} photons."
    return sentence


def _fit(result: Result) -> str:
    data = "the finely binned data" if result.binned else "the data"
    if result.settings["method"] == EXTERNAL and not result.converged:
        return f"It is not the optimum: its log-likelihood is up to {result.gap:.2g} below the maximum."
    if not result.converged:
        return f"The fit did not converge: the log-likelihood of {data} may be {result.gap:.2g} below its maximum."
    return f"The log-likelihood of {data} is certified to lie within {result.settings['tolerance']:g} of its maximum."


def _intervals(experiment: Experiment) -> str:
    opening = "Intervals are 95% profile-likelihood intervals, with thresholds calibrated on simulations,"
    declared = given_keys(experiment.uncertainty)
    parts = []
    if "amplitude" in declared:
        parts.append(f"{_numbers(declared['amplitude'], '.1%')} in the common scale of the amplitudes")
    if largest := max(np.max(probe.alpha_error) for probe in experiment.probes):
        parts.append(f"up to {largest:.2g} in each amplitude")
    if any(probe.reference is not None for probe in experiment.probes):
        parts.append("the statistical error of amplitudes measured with the process bypassed")
    if "efficiency" in declared:
        parts.append(f"{_numbers(declared['efficiency'])} in the efficiency")
    if "vacuum_variance" in declared:
        parts.append(f"{_numbers(declared['vacuum_variance'], '.1%')} in the vacuum's variance")
    if "vacuum_samples" in declared or "dark_samples" in declared:
        parts.append("the statistical error of the detector's noise calibration")
    if not parts:
        return f"{opening} and are statistical only: they take the calibration as exact."
    return f"{opening} and include the calibration's uncertainty (one standard deviation): {'; '.join(parts)}."


def _named_model(result: Result) -> list[str]:
    if (fit := result.model) is None:
        return []
    sentences = []
    if fit.names:
        calibration = "with the calibration's uncertainty" if fit.calibration else "statistical only"
        sentences.append(
            f"We fitted the model {fit.model} to the same likelihood; its intervals are 95% profile-likelihood "
            f"intervals with one degree of freedom, {calibration}."
        )
    if fit.departures:
        sentences.append(
            f"We tested {fit.model} by its likelihood ratio to the general maximum, calibrated on simulated data "
            f"({chance(fit.p_value)})."
        )
    return sentences


def _definitions(result: Result) -> list[str]:
    sentences = []
    if result.gate is not None:
        sentences.append(
            "The gate fidelity is the mean of ⟨Uψ|𝓔(ψ)|Uψ⟩ over all pure states ψ of the code space, so leakage "
            "counts against it."
        )
    if result.output is not None:
        vacuum = "1/π" if result.process.modes == 1 else "1/π²"
        sentences.append(f"The Wigner function is normalised so that the vacuum has {vacuum} at the origin.")
        if result.output.fidelity is not None:
            sentences.append("The state fidelity is the squared one, ⟨ψ|ρ|ψ⟩ for a pure target.")
    if result.heralded and sentences:
        sentences.append("These figures are divided by the probability of success.")
    return sentences
