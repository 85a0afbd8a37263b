"""From traces in Python to an `Experiment`, by the same steps as from files."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from csqpt_torch._detectors.quadratures.homodyne import Homodyne
from csqpt_torch._detectors.uncertainty import Uncertainty
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._experiment.probe import Probe, with_records
from csqpt_torch._io.experiment.loaded import LoadedExperiment
from csqpt_torch._io.experiment.scans import as_sweep
from csqpt_torch._io.records.building import build_record
from csqpt_torch._io.records.calibration import VacuumScale, measured_calibration, measured_trace
from csqpt_torch._io.records.damage import check_damage
from csqpt_torch._io.records.dark import dark_shares
from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._io.tables.table import Table
from csqpt_torch._io.traces.damage import TraceDamage
from csqpt_torch._preprocess.traces.mode import (
    AUTO,
    Weighting,
    found_weighting,
    given_weighting,
    warnings_of_references,
)
from csqpt_torch._preprocess.traces.moments import Source
from csqpt_torch._preprocess.traces.record import HomodyneTraces, checked_traces, checked_weights, chunks_of
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import finite_array

_VACUUM, _DARK = "vacuum", "dark"


def weigh_traces(
    probes: Iterable[Probe],
    temporal_mode: Any,
    vacuum: Any,
    *,
    dark: Any = None,
    detector: Homodyne | None = None,
    uncertainty: Uncertainty | None = None,
) -> Experiment:
    """The experiment in which each raw trace has become one quadrature.

    Args:
        probes: Their data, and their references if they have any, are `HomodyneTraces`.
        temporal_mode: A weight for each point of a trace, or "auto" to find them. The experiment keeps the
            mode as its `temporal_mode`, and any doubts about it among its `warnings`.
        vacuum: Traces with the signal blocked, of shape (pulses, points). They set the zero and the scale, and
            their number enters the experiment's uncertainty.
        dark: Traces of the electronic noise alone. They set the detector's `dark_noise`.
        detector, uncertainty: As for `Experiment`.
    """
    probes = list(probes) if isinstance(probes, Iterable) else []
    detector = detector or Homodyne()
    uncertainty = uncertainty or Uncertainty()
    _check(probes, detector, uncertainty, has_dark=dark is not None)
    data = {f"data of probe {n}": probe.data for n, probe in enumerate(probes, 1)}
    references = {f"reference of probe {n}": probe.reference for n, probe in enumerate(probes, 1) if probe.reference}
    noises = {_VACUUM: vacuum} if dark is None else {_VACUUM: vacuum, _DARK: dark}
    sources, points = _sources({**noises, **data, **references})
    weighting = _weighting(temporal_mode, points, sources[_VACUUM], [sources[name] for name in data])
    warnings = list(weighting.warnings)
    if references:
        warnings += warnings_of_references(weighting.mode, sources[_VACUUM], [sources[name] for name in references])

    parsed_files = {name: _piece(name, source, weighting) for name, source in sources.items()}
    calibration = measured_calibration(parsed_files[_VACUUM], 0.0, 1)
    uncertainty = dataclasses.replace(uncertainty, vacuum_samples=calibration.samples[0])
    if dark is not None:
        trace = measured_trace(parsed_files[_DARK], _DARK)
        detector = dataclasses.replace(
            detector, dark_noise=dark_shares(parsed_files[_DARK], trace, calibration, 0.0)[0]
        )
        uncertainty = dataclasses.replace(uncertainty, dark_samples=trace.samples[0])
    weighted = []
    for number, probe in enumerate(probes, 1):
        samples = _samples(probe.data, parsed_files[f"data of probe {number}"], calibration, weighting)
        bypassed = None
        if probe.reference:
            bypassed = _samples(probe.reference, parsed_files[f"reference of probe {number}"], calibration, weighting)
        weighted.append(with_records(probe, samples, bypassed))
    warnings += [warning for parsed in parsed_files.values() for warning in parsed.warnings]
    experiment = LoadedExperiment(weighted, detector, uncertainty, "scaled by the vacuum's traces", warnings, {})
    experiment.temporal_mode = weighting.mode
    return experiment


def _check(probes: list[Probe], detector: Homodyne, uncertainty: Uncertainty, *, has_dark: bool) -> None:
    if not probes or not all(isinstance(probe, Probe) for probe in probes):
        raise InputError("An experiment needs a list of at least one Probe.")
    records = [probe.data for probe in probes] + [probe.reference for probe in probes if probe.reference]
    if not all(isinstance(record, HomodyneTraces) for record in records):
        raise InputError("Give the data of every probe, and any reference, as HomodyneTraces(phase, traces).")
    if not isinstance(detector, Homodyne) or not isinstance(uncertainty, Uncertainty):
        raise InputError("Give the detector as Homodyne(...), and the uncertainty as Uncertainty(...).")
    if uncertainty.vacuum_samples or (has_dark and (uncertainty.dark_samples or detector.dark_noise)):
        raise InputError("Traces of noise are measured and counted here. Leave out dark_noise and their numbers.")


def _sources(named: dict[str, Any]) -> tuple[dict[str, Source], int]:
    """Each array as a source, and the points that every trace has."""
    arrays = {name: checked_traces(traces, f"traces ({name})") for name, traces in named.items()}
    points = arrays[_VACUUM].shape[1]
    for name, array in arrays.items():
        if array.shape[1] != points:
            raise InputError(
                f"The traces ({name}) have {array.shape[1]:,} points, but the vacuum's have {points:,}. "
                "All must have the same length, and the same timing."
            )
        if name in (_VACUUM, _DARK) and not len(array):
            raise InputError(f"There are no {name} traces.")
    return {name: functools.partial(chunks_of, array, f"traces ({name})") for name, array in arrays.items()}, points


def _weighting(temporal_mode: Any, points: int, vacuum: Source, light: list[Source]) -> Weighting:
    if isinstance(temporal_mode, str):
        if temporal_mode != AUTO:
            raise InputError(f'temporal_mode must be an array of weights, or "auto"; got {temporal_mode!r}.')
        return found_weighting(vacuum, light)
    weights = checked_weights(temporal_mode)
    if len(weights) != points:
        raise InputError(f"temporal_mode has {len(weights):,} weights, but the traces have {points:,} points.")
    return given_weighting(weights, vacuum, light, "temporal_mode")


def _piece(name: str, source: Source, weighting: Weighting) -> ParsedFile:
    """The quadratures in the traces' own units, with warnings of any damage."""
    damage = TraceDamage(weighting.mode.weights)
    parts = [np.zeros(0)]
    start = 0
    for chunk in source():
        damage.add(chunk)
        parts.append(weighting.quadratures(chunk, start))
        start += len(chunk)
    quadratures = np.concatenate(parts)
    table = Table.of(f"The traces ({name})", "an array", quadratures[:, None])
    parsed = ParsedFile(table, {"quadrature": quadratures}, {}, table.place, sampled=("quadrature",))
    if len(quadratures):
        parsed.warnings += damage.warnings(table.place)
        check_damage(parsed)
    return parsed


def _samples(traces: Any, parsed: ParsedFile, calibration: VacuumScale, weighting: Weighting) -> Any:
    record = build_record({**parsed.values, "phase": traces.phase}, calibration)
    record.stated = traces.stated._replace(vacuum_variances=calibration.variances, offsets=calibration.offsets)
    if not traces.is_scan:
        return record
    if np.ndim(traces.reference) == 2:
        sources, _ = _sources({_VACUUM: traces.traces, "beam": traces.reference})  # which checks their lengths
        parsed.values["reference"] = _piece("reference beam", sources["beam"], weighting).values["quadrature"]
    elif traces.reference is not None:
        parsed.values["reference"] = finite_array(traces.reference, "reference")
    return as_sweep(record, [parsed])
