"""An experiment in memory."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from csqpt_torch._compat import pickles
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.custom import CustomDetector
from csqpt_torch._detectors.quadratures.homodyne import Homodyne
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.response import MORE_REFERENCE, MeasuredAmplitude
from csqpt_torch._detectors.traits import parameters_of, traits_of
from csqpt_torch._detectors.uncertainty import LARGEST_ERROR, DetectorErrors, Uncertainty, given_keys
from csqpt_torch._experiment.probe import Probe, with_amplitudes, with_records
from csqpt_torch._preprocess.sweeps.origin import sweep_warnings
from csqpt_torch._preprocess.sweeps.record import OWN_MEAN, HomodyneSweep
from csqpt_torch._preprocess.traces.mode import TemporalMode
from csqpt_torch._preprocess.traces.record import HomodyneTraces
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import MAX_SAMPLES
from csqpt_torch._support.notices import Notice, as_notice, coded, plain_words

_FEWEST_IN_REFERENCE = 20  # events
_LEAST_KEPT = 1e-12  # of a probe's weight must lie within the input's cut-off, for it to be renormalised


class Experiment:
    """Probes with their data, and the detector that took them (default: ideal homodyne).

    `uncertainty` says how well the calibration is known (default: exactly).

    `sources` maps each file that was read to its SHA-256 hash. `roles` lists, in plain values, which column of
    each file played which role, and on what evidence. Both are empty for an experiment built in Python.
    `temporal_mode` says how raw traces were weighted, and is None for other data.
    """

    temporal_mode: TemporalMode | None = None

    def __init__(
        self, probes: Iterable[Probe], detector: Detector | None = None, uncertainty: Uncertainty | None = None
    ) -> None:
        self.probes = tuple(probes) if isinstance(probes, Iterable) else ()
        self.uncertainty = Uncertainty() if uncertainty is None else uncertainty
        self.sources: Mapping[str, str] = {}
        self.roles: list[dict[str, Any]] = []
        self.calibrated_with: tuple[Detector, Uncertainty] | None = None  # when the references were last measured
        if not self.probes or not all(isinstance(probe, Probe) for probe in self.probes):
            raise InputError("An experiment needs a list of at least one Probe.")
        self.detector = checked_detector(detector)
        first = self.probes[0]
        self.modes: int = first.data.modes or fewest_modes(self.detector)
        for probe, name in zip(self.probes, probe_names(self), strict=True):
            try:
                self._check(probe)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        if not self.events:
            raise InputError("No probe has any samples, so there is nothing to fit.")
        _calibrate(self)

    def _check(self, probe: Probe) -> None:
        detector = self.detector
        if isinstance(probe.data, HomodyneTraces) or isinstance(probe.reference, HomodyneTraces):
            raise InputError("Raw traces must be weighted first. Build the experiment with weigh_traces.")
        if not isinstance(probe.data, detector.record_types):
            raise InputError(
                f"{type(probe.data).__name__} is not data of a {detector.kind} detector. "
                f"Name the right detector, or give {detector.record_types[0].__name__}."
            )
        if probe.reference is not None and probe.reference.modes not in (None, self.modes):
            raise InputError(f"The data are of {self.modes} mode(s), and the reference is not. Record both alike.")
        if probe.data.modes not in (None, self.modes) or not probe.sent.fits(self.modes):
            raise InputError(
                f"The first probe's data are of {self.modes} mode(s), and this probe's state or data are not. "
                "Two modes need two amplitudes, and two phases and quadratures in each sample."
            )
        if not detector.allows(self.modes):
            raise InputError(
                f"{detector} does not suit data of {self.modes} mode(s). "
                "Give one efficiency for each mode, and pairs of values only for two."
            )
        if (probe.trials is None) != (self.probes[0].trials is None):
            raise InputError(
                "Some probes have trials and some have none. A heralded process needs them for every probe."
            )
        if probe.data.size > MAX_SAMPLES:
            raise InputError(f"A probe may have {MAX_SAMPLES:,} samples at most. Give a histogram instead.")
        detector.check(probe.data)

    @property
    def heralded(self) -> bool:
        """Whether the probes count their attempts, so that the process may fail."""
        return self.probes[0].trials is not None

    @property
    def unreferenced_probes(self) -> list[int]:
        """The indices of the probes that were swept with no reference beam.

        The output of each is known only up to a rotation of its own, and up to a mirror image.
        """
        return [index for index, sweep in sweeps_of(self).items() if sweep.source == OWN_MEAN]

    @property
    def events(self) -> float:
        """The number of recorded events, over all probes."""
        return sum(probe.data.events for probe in self.probes)

    @property
    def warnings(self) -> list[str]:
        """Doubts about the data that need no fit, such as phases that look like degrees."""
        return plain_words(self.notices)

    @property
    def notices(self) -> list[Notice]:
        """The same, each with its `code`."""
        records = records_of(self)
        names = probe_names(self)
        review = self.detector.review(list(records.values()), [names[index] for index in records])
        sweeps = [(names[index], sweep) for index, sweep in sweeps_of(self).items()]
        return [as_notice(warning) for warning in (*sweep_warnings(sweeps), *review, *_warnings_of_references(self))]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.experiment(state, Uncertainty))

    def __repr__(self) -> str:
        heralded = ", heralded" if self.heralded else ""
        return (
            f"Experiment({len(self.probes)} probes, {self.events:,.0f} {event_word(self)}, {self.detector}{heralded})"
        )


def _calibrate(experiment: Experiment) -> None:
    """Check the uncertainty and measure the references, and again once the detector or a probe is replaced."""
    unmeasured = any(probe.reference is not None and not probe.measured for probe in experiment.probes)
    detector, uncertainty = experiment.calibrated_with or (None, None)
    is_unchanged = detector is experiment.detector and uncertainty is experiment.uncertainty
    if is_unchanged and not unmeasured:
        return
    if not isinstance(experiment.uncertainty, Uncertainty):
        raise InputError(f"uncertainty must be such as Uncertainty(amplitude=0.02), got {experiment.uncertainty!r}.")
    has_amplitudes = any(probe.reference is not None or np.any(probe.alpha or 0) for probe in experiment.probes)
    _check_meaning(experiment.uncertainty, experiment.detector, experiment.modes, has_amplitudes=has_amplitudes)
    named = zip(experiment.probes, probe_names(experiment), strict=True)
    experiment.probes = tuple(_measured(experiment, probe, name) for probe, name in named)
    _pool_noise(experiment)
    experiment.calibrated_with = experiment.detector, experiment.uncertainty


def _check_meaning(uncertainty: Uncertainty, detector: Detector, modes: int, *, has_amplitudes: bool) -> None:
    """Refuse an uncertainty of something that this experiment does not have."""
    known = {"amplitude", "dark_samples", *(key for each in parameters_of(detector) for key in each.uncertainty_keys)}
    if np.any(uncertainty.efficiency) and isinstance(detector, CustomDetector) and "efficiency" not in known:
        raise InputError(
            f"The uncertainty 'efficiency' needs a way to change the efficiency of {type(detector).__name__}. "
            "Make the class a dataclass with a field `efficiency`, or remove the uncertainty."
        )
    for key, value in given_keys(uncertainty).items():
        if key not in known:
            raise InputError(
                f"The uncertainty {key!r} means nothing for a {detector.kind} detector, which has no such "
                "calibration. Remove it."
            )
        if isinstance(value, tuple) and modes == 1:
            raise InputError(f"The uncertainty {key!r} is a pair, but the data are of one mode. Give one number.")
    if uncertainty.dark_samples and not detector.dark_shares(modes).any():
        raise InputError("The uncertainty 'dark_samples' means nothing for a detector with no dark_noise. Remove it.")
    if uncertainty.amplitude and not has_amplitudes:
        raise InputError(
            "The uncertainty 'amplitude' scales the coherent probes, but no probe has an amplitude other than 0. "
            "Remove it."
        )
    if np.any(np.greater(uncertainty.efficiency, LARGEST_ERROR * detector.stated_efficiencies(modes))):
        raise InputError(
            f"The uncertainty 'efficiency' is {uncertainty.efficiency}, more than half the efficiency of {detector}. "
            "It is absolute: give 0.02 for 0.75 ± 0.02."
        )


def _pool_noise(experiment: Experiment) -> None:
    """Let records whose noise is estimated share their estimates."""
    detector = experiment.detector
    pooled = traits_of(detector).noise.pooled(detector, [probe.data for probe in experiment.probes])
    experiment.probes = tuple(
        probe if record is probe.data else with_records(probe, record, probe.reference)
        for probe, record in zip(experiment.probes, pooled, strict=True)
    )


def _measured(experiment: Experiment, probe: Probe, name: str) -> Probe:
    """The probe with the amplitude that this detector finds in its reference, if it has one."""
    if probe.reference is None:
        return probe
    try:
        if not isinstance(probe.reference, experiment.detector.record_types):
            raise InputError(
                f"The reference is {type(probe.reference).__name__}, which is not data of a {experiment.detector.kind} "
                "detector. Record it with the detector of the data, or give alpha."
            )
        experiment.detector.check(probe.reference)
        return with_amplitudes(probe, measured_amplitudes(experiment, probe.reference))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def measured_amplitudes(experiment: Experiment, reference: Record) -> tuple[MeasuredAmplitude, ...]:
    """The amplitude of each mode that the experiment's detector finds in a reference."""
    if reference.events < _FEWEST_IN_REFERENCE:
        raise InputError(
            f"The reference has {reference.events:g} samples, too few to give an amplitude. {MORE_REFERENCE}"
        )
    errors = DetectorErrors.of(experiment.uncertainty, experiment.detector, experiment.modes)
    return traits_of(experiment.detector).noise.amplitudes(experiment.detector, reference, errors)


@coded("reference")
def _warnings_of_references(experiment: Experiment) -> list[str]:
    named = list(zip(experiment.probes, probe_names(experiment), strict=True))
    references = [(probe.reference, f"the reference of {name}") for probe, name in named if probe.reference]
    warnings = traits_of(experiment.detector).noise.review_references(references)
    for probe, name in named:
        for mode, measured in enumerate(probe.measured, 1):
            which = f"{name}, mode {mode}," if experiment.modes == 2 else name
            warnings += [f"The reference of {which} is not a coherent state: {notice}." for notice in measured.notices]
    return warnings


def checked_detector(detector: Any) -> Detector:
    """The detector that was given, or else ideal homodyne."""
    if detector is None:
        return Homodyne()
    if not isinstance(detector, Detector):
        raise InputError(f"detector must be a detector such as Homodyne(efficiency=0.8), got {detector!r}.")
    return detector


def fewest_modes(detector: Detector) -> int:
    """2 if it can only measure two modes, and otherwise 1."""
    return 1 if detector.allows(1) else 2


def checked_experiment(value: object) -> Experiment:
    """Refuse anything else, such as the path of an experiment file. Measured amplitudes are brought up to date."""
    if not isinstance(value, Experiment):
        raise InputError(f"Expected an Experiment, got {type(value).__name__}. Read a file with load_experiment.")
    _calibrate(value)
    return value


def event_word(experiment: Experiment) -> str:
    """What `events` counts."""
    return traits_of(experiment.detector).noise.unit


def probe_names(experiment: Experiment) -> list[str]:
    """Each probe as messages name it."""
    return [f"Probe {number} ({probe.label})" for number, probe in enumerate(experiment.probes, 1)]


def records_of(experiment: Experiment) -> dict[int, Record]:
    """The data of each probe that has any, by its index."""
    return {index: probe.data for index, probe in enumerate(experiment.probes) if probe.data.events}


def effective_sample_sizes(experiment: Experiment) -> np.ndarray:
    """The events of each probe, or as many as its averaged readings are worth."""
    return np.array([experiment.detector.effective_samples(probe.data) for probe in experiment.probes], dtype=float)


def sweeps_of(experiment: Experiment) -> dict[int, HomodyneSweep]:
    """The data of each probe whose phases were recovered, by its index."""
    return {index: record for index, record in records_of(experiment).items() if isinstance(record, HomodyneSweep)}


def input_states(experiment: Experiment, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The probes truncated and renormalised, and the weight that each loses."""
    if levels == 1 and len(experiment.probes) == 1:  # state tomography: the input plays no part
        return np.ones((1, 1, 1), dtype=complex), np.zeros(1)
    states = np.stack([probe.sent.cropped(levels, experiment.modes) for probe in experiment.probes])
    kept = np.einsum("pii->p", states).real
    if kept.min() < _LEAST_KEPT:
        name = probe_names(experiment)[kept.argmin()]
        raise InputError(f"{name} has no weight up to the input cut-off {levels - 1}. Raise the cut-off.")
    return states / kept[:, None, None], (1 - kept).clip(0)
