"""A printed line must make the very model that was tested, whatever conventions and corrections were declared."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from faulty_lab import Lab, Script
from pasting import Files, assert_alike

from csqpt_torch._core.layout import make_layout
from csqpt_torch._detectors.quadratures.phase_unit import PHASE_UNIT
from csqpt_torch._detectors.quadratures.vacuum_level import VACUUM_LEVEL
from csqpt_torch._inference.diagnosis.cause import Case, Miscalibration
from csqpt_torch._inference.diagnosis.causes.drift import Timeline, common_drifts
from csqpt_torch._inference.diagnosis.causes.probes import Amplitudes, ProbeAmplitude, ProbeTrials
from csqpt_torch._inference.diagnosis.ranking import detector_causes
from csqpt_torch._inference.diagnosis.refit import Refit
from csqpt_torch._inference.diagnosis.variant import Variant

PROBES = (0.2 - 0.1j, 0.3j)
PLANE = {"phase_sign": -1, "offset": [0.1, -0.2]}
DRIFT = {"phase": [0.02, -0.05], "gain": [1.0, 1.002]}
CONVENTIONS = {
    "homodyne": {"vacuum_variance": 0.4, "offset": 0.3, "phase_sign": -1, "drift": {**DRIFT, "offset": [0.01, 0.03]}},
    "two modes": {"vacuum_variance": [0.4, 0.6], "offset": [0.3, -0.1], "drift": {"phase": [[0, 0.1], [0.2, 0]]}},
    "heterodyne": {"vacuum_variance": [0.4, 0.6], **PLANE, "drift": {"offset": [[0, 0.1], [0.05, 0]]}},
    "parity": {**PLANE, "displacement_scale": 1.1},
    "counting": {**PLANE, "displacement_scale": 0.9},
}


def script_of(kind):
    if kind == "two modes":
        rng = np.random.default_rng(0)
        columns = [(rng.uniform(0, 6.28, (500, 2)), rng.normal(0, 0.7, (500, 2))) for _ in PROBES]
        script = Script("homodyne", columns, [], [{"alpha": [a, 0.1j]} for a in PROBES], {"efficiency": [0.7, 0.8]})
    else:
        script = Lab(kind, adds_photon=kind == "homodyne", probes=PROBES, samples=500).script(0)
    script.records = [dict(CONVENTIONS[kind]) for _ in PROBES]
    script.detector.update(phase_noise=0.1, **({"readout_error": 0.05} if kind == "parity" else {}))
    return script


def case_of(experiment):
    model = Variant(experiment, make_layout(1, 1, experiment.modes, True, experiment.heralded, torch.device("cpu")))
    return Case(model, Refit.cold(model))


def causes_of(case):
    causes = [*detector_causes(case), *common_drifts(Timeline(case))[-3:]]
    causes += [Amplitudes(case), ProbeAmplitude(case, 1)]
    return causes + (
        [ProbeTrials(case, 1), Miscalibration(case, replace(PHASE_UNIT, unit="pi", sign=-1))]
        if case.experiment.heralded
        else []
    )


def sizes_of(cause):
    return np.array([0.04, 0.02, -0.03, 0.05][: len(cause.unknowns)])


@pytest.mark.parametrize("kind", CONVENTIONS)
def test_each_line_of_python_makes_the_model_that_was_tested(kind):
    script = script_of(kind)
    case = case_of(script.experiment())
    for cause in causes_of(case):
        remedy = cause.advice(sizes_of(cause)).remedy
        assert "[detector]" not in remedy and "[[probe]]" not in remedy
        expected = cause.corrected(case.whole, sizes_of(cause)).experiment
        assert_alike(script.following(remedy).experiment(), expected, 3e-4)
    assert_alike(case.experiment, script.experiment(), 0)


@pytest.mark.parametrize("kind", ["homodyne", "heterodyne", "parity"])
def test_each_line_of_the_file_does(kind, tmp_path):
    script = script_of(kind)
    case = case_of(Files(script, tmp_path).experiment())
    assert_alike(case.experiment, script.experiment(), 1e-9)
    if kind == "homodyne":  # else the reader refuses a unit that the data contradict
        script.probes = [{**probe, "columns": {"phase": 1, "quadrature": 2}} for probe in script.probes]
    for cause in causes_of(case):
        pasted = Files(script, tmp_path).paste(cause.advice(sizes_of(cause)).remedy)
        assert_alike(pasted.experiment(), cause.corrected(case.whole, sizes_of(cause)).experiment, 3e-4)


@pytest.mark.parametrize(("kind", "header"), [("homodyne", "quadrature"), ("heterodyne", "re,im")])
def test_a_vacuum_level_takes_the_place_of_a_vacuum_file_beside_a_dark_file(kind, header, tmp_path):
    files, rng = Files(Lab(kind, probes=PROBES, samples=500).script(0), tmp_path), np.random.default_rng(1)
    for key, spread in (("vacuum_file", 0.7), ("dark_file", 0.3)):
        trace = rng.normal([0.1, -0.2], [spread, 1.1 * spread], (2000, 2)).T[: header.count(",") + 1]
        files.detector[key] = f'"{files.written(f"{key}.csv", tuple(trace), header)}"'
    cause, sizes = Miscalibration(case_of(files.experiment()), VACUUM_LEVEL), np.array([-0.05])
    expected = cause.corrected(cause.case.whole, sizes).experiment
    assert_alike(files.paste(cause.advice(sizes).remedy).experiment(), expected, 3e-4)


@pytest.mark.parametrize("kind", CONVENTIONS)
def test_a_tiny_correction_is_not_rounded_away(kind):
    script = script_of(kind)
    case = case_of(script.experiment())
    for cause in causes_of(case):
        if cause.name != "probe trials":  # they are whole numbers
            sizes = 1e-5 * sizes_of(cause)
            followed = script.following(cause.advice(sizes, 0.01).remedy)
            assert_alike(followed.experiment(), cause.corrected(case.whole, sizes).experiment, 3e-8)


def test_records_with_different_conventions_each_get_their_own_line():
    script = script_of("homodyne")
    script.records[1] = {"vacuum_variance": 0.6, "offset": -0.1}
    case = case_of(script.experiment())
    for cause in detector_causes(case):
        followed = script.following(cause.advice(sizes_of(cause)).remedy)
        assert_alike(followed.experiment(), cause.corrected(case.whole, sizes_of(cause)).experiment, 3e-4)
