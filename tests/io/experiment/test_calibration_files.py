"""The calibration's keys, in a lab's units: millivolts with an offset, and degrees that run backwards."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from lab import hdf5, table
from references import record

import csqpt_torch as cq
from csqpt_torch._experiment.calibration import calibration_of
from csqpt_torch._io.experiment.inspection.summary import describe_experiment

TRUE = cq.Homodyne(0.8, math.radians(6), 0.1)
ALPHA, GAIN, OFFSET = 0.9 + 0.6j, 30.0, 4.0
DETECTOR = 'efficiency = 0.8\nphase_unit = "deg"\nphase_sign = -1\nvacuum_file = "vacuum.csv"\n'
PROBE = 'reference_file = "in.csv"\nfile = "out.csv"\n'


def noise(variance, count=8000, seed=0):
    return np.random.default_rng(seed).normal(0, math.sqrt(variance), count)


def light(alpha, seed):
    data = record(TRUE, np.full(4000, alpha), np.random.default_rng(seed), phases=np.linspace(0, math.tau, 4000))
    return -np.degrees(data.phase), OFFSET + GAIN * data.quadrature


@pytest.fixture
def load(tmp_path):
    files = {
        "in.csv": table(*light(ALPHA, 1), header="phase,quadrature (mV)"),
        "out.csv": table(*light(ALPHA / 2, 2), header="phase,quadrature (mV)"),
        "vacuum.csv": table(OFFSET + GAIN * noise(0.5), header="quadrature (mV)"),
        "dark.csv": table(GAIN * noise(0.05, 3000, 3) / 1000, header="quadrature (V)"),
    }

    def load(detector=DETECTOR, probe=PROBE, top="", **replaced):
        for name, text in {**files, **{f"{name}.csv": text for name, text in replaced.items()}}.items():
            (tmp_path / name).write_text(text)
        (tmp_path / "e.toml").write_text(f"{top}\n[detector]\n{detector}\n[[probe]]\n{probe}")
        return cq.load_experiment(tmp_path / "e.toml")

    return load


def assert_same_calibration(first, second):
    assert (first.detector, first.uncertainty) == (second.detector, second.uncertainty)
    np.testing.assert_allclose(*([probe.alpha for probe in each.probes] for each in (first, second)), atol=1e-9)
    one, other = calibration_of(first), calibration_of(second)
    assert (one.sources, one.of_detector.keys()) == (other.sources, other.of_detector.keys())
    arrays = ([each.shifts, each.log_amplitudes, *each.of_detector.values()] for each in (one, other))
    np.testing.assert_allclose(*arrays, rtol=1e-5, atol=1e-9)


def test_a_whole_calibration_is_read_shown_and_saved(load, tmp_path):
    top = "format_version = 1\n[uncertainty]\namplitude = 0.01\nefficiency = 0.02\nvacuum_variance = 0.005"
    experiment = load(DETECTOR + 'phase_noise = 6\ndark_file = "dark.csv"', PROBE + "alpha_error = 0.003", top)
    assert experiment.warnings == [] and {"in.csv", "dark.csv"} < {*experiment.sources}
    assert experiment.detector.phase_noise == pytest.approx(TRUE.phase_noise)
    assert experiment.detector.dark_noise == pytest.approx(noise(0.05, 3000, 3).var() / noise(0.5).var())
    assert experiment.uncertainty == cq.Uncertainty(0.01, 0.02, 0.005, vacuum_samples=8000, dark_samples=3000)
    assert experiment.probes[0].alpha == pytest.approx(ALPHA, abs=0.04)
    text = describe_experiment(experiment)
    for words in (
        f"effective efficiency {0.8 * (1 - experiment.detector.dark_noise):.4g}",
        "vacuum variance ± 1.58%, for 8,000 independent samples, from vacuum.csv",
        "vacuum variance ± 1.66% in all",
        f"α = ({experiment.probes[0].alpha.real:.4f} ± 0.013)",
        "in.csv (reference)",
    ):
        assert words in text
    path = cq.save_experiment(experiment, tmp_path / "saved")
    assert path.read_text().startswith("format_version = 2\n")
    assert_same_calibration(experiment, cq.load_experiment(path))


@pytest.mark.parametrize(
    ("detector", "alpha", "noiseless"),
    [
        (cq.Homodyne((0.9, 0.7), (0.1, 0), 0.1), (0.3, 0.4j), False),
        (cq.Homodyne(0.9, 0.1), ALPHA, True),
        (cq.Heterodyne(0.9, 0.5, 0.1, 0.1), ALPHA, False),
        (cq.Heterodyne(0.9), ALPHA, True),
        (cq.Parity(phase_noise=0.1), ALPHA, False),
        (cq.Counting(0.9, 2), ALPHA, False),
    ],
    ids=str,
)
def test_every_detectors_reference_survives_saving(tmp_path, detector, alpha, noiseless):
    reference, data = (
        cq.simulate("identity", [alpha], samples=3000, detector=detector, seed=seed, noiseless=noiseless).probes[0].data
        for seed in (1, 2)
    )
    experiment = cq.Experiment([cq.Probe(reference=reference, data=data)], detector, cq.Uncertainty(efficiency=0.01))
    assert experiment.probes[0].alpha == pytest.approx(alpha, abs=1e-4 if noiseless else 0.06)
    assert experiment.warnings == []
    assert_same_calibration(experiment, cq.load_experiment(cq.save_experiment(experiment, tmp_path)))


def test_a_file_with_no_new_key_stays_in_format_1(tmp_path):
    old = Path(__file__).parents[2] / "release/format1/experiment.toml"
    saved = cq.save_experiment(cq.load_experiment(old), tmp_path).read_text()
    assert re.sub("label = .*\n", "", saved) == old.read_text()


def test_a_reference_may_be_many_files_with_keys_of_their_own(load):
    files = {f"in_{d}": table(OFFSET + GAIN * (math.cos(math.radians(d)) + noise(0.5, 2000, d))) for d in (0, 60, 120)}
    by_pattern = load(probe='reference_file = "in_{phase}.csv"\nfile = "out.csv"', **files)
    listed = ", ".join(f'{{ file = "in_{d}.csv", phase = {d} }}' for d in (0, 60, 120))
    by_list = load(probe=f'reference_file = [{listed}]\nfile = "out.csv"', **files)
    assert by_pattern.probes[0].alpha == by_list.probes[0].alpha == pytest.approx(1 / math.sqrt(1.6), abs=0.04)


@pytest.mark.parametrize(
    ("trace", "independent"),
    [
        (np.repeat(noise(0.5, 5000), 4), 5000),
        (np.convolve(noise(0.5, 20_003), np.full(4, 0.5), "valid"), 20_000 / 2.75),  # 1 + 2 Σ ρ²
        (np.sort(noise(0.5)), 8000),
    ],
)
def test_correlated_vacuum_samples_count_for_less(load, trace, independent):
    experiment = load(vacuum=table(OFFSET + GAIN * trace, header="quadrature (mV)"))
    assert experiment.uncertainty.vacuum_samples == pytest.approx(independent, rel=0.15)


def test_the_dark_noise_of_two_modes_and_of_heterodyne(load):
    def pair(first, second, header):
        return table(noise(first, seed=4), noise(second, seed=5), header=header)

    names, both = "quadrature1,quadrature2", 'vacuum_file = "vacuum.csv"\ndark_file = "dark.csv"\n'
    out = table(*[np.linspace(0, 6, 8000), noise(2)] * 2, header="phase1,quadrature1,phase2,quadrature2")
    two = load(both, 'alpha = [0, 0]\nfile = "out.csv"', vacuum=pair(2, 4, names), dark=pair(0.2, 0.8, names), out=out)
    assert two.detector.dark_noise == pytest.approx((0.1, 0.2))
    files = {"dark": pair(0.3, 0.3, "re,im"), "out": pair(3, 3, "re,im")}
    detector = 'kind = "heterodyne"\nadded_noise = 0.5\nvacuum_variance = 2\ndark_file = "dark.csv"'
    assert load(detector, 'alpha = 0\nfile = "out.csv"', **files).detector.dark_noise == pytest.approx(0.1, rel=0.03)


def test_a_packed_dark_trace_is_not_held_to_the_limits_of_light(load, tmp_path):
    counts = np.rint(GAIN * noise(0.005) / 0.01).astype(np.int16)
    hdf5(tmp_path / "dark.h5", quadrature=(counts, {"scale_factor": 0.01}))
    assert load(DETECTOR + 'dark_file = "dark.h5"').detector.dark_noise == pytest.approx(0.01, rel=0.01)


DARK = DETECTOR + 'dark_file = "dark.csv"\n'


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"top": "[uncertainty]\namplitude = -0.02"}, "'amplitude'"),
        ({"top": "[uncertainty]\nefficiency = 2"}, "'efficiency'"),
        ({"top": "[uncertainty]\namplitudes = 0.02"}, "Did you mean 'amplitude'"),
        ({"top": "[uncertainty]\nphase_noise = 0.02"}, "Unknown key in .uncertainty.: 'phase_noise'"),
        ({"top": "[uncertainty]\nalpha_error = 0.02"}, r"Move it to a \[\[probe"),
        ({"top": "[uncertainty]\nvacuum_samples = 50"}, "Remove vacuum_samples"),
        ({"top": "uncertainty = 0.02"}, "must be a table"),
        ({"probe": PROBE + "alpha = 1"}, "exactly one of"),
        ({"probe": PROBE + "alpha_error = true"}, "Probe 1: alpha_error"),
        ({"probe": 'reference_file = []\nfile = "out.csv"'}, "reference has 0 samples"),
        ({"probe": 'reference_file = "inn.csv"\nfile = "out.csv"'}, "reference_file: inn.csv does not exist"),
        ({"in": table(*light(ALPHA, 1), header="phase,quadrature (mV)") + "3,9.9e37\n"}, "in.csv, line 4002.*overload"),
        ({"detector": DETECTOR + "phase_noise = 90"}, "phase_noise.*'deg'"),
        ({"detector": "phase_noise = [0.1, 0.2, 0.3]"}, "phase_noise"),
        ({"detector": DARK + "dark_noise = 0.1"}, "not both"),
        ({"detector": 'kind = "parity"\ndark_file = "dark.csv"'}, "'dark_file' does not apply"),
        ({"detector": DARK, "dark": table(GAIN * noise(0.49, seed=7))}, "dark_file dark.csv has .* only a part"),
        ({"detector": DARK, "dark": table(GAIN * noise(5))}, "dark_file dark.csv has 10 "),
    ],
)
def test_errors_name_their_key(load, keys, words):
    with pytest.raises(cq.InputError, match=words):
        load(**keys)


IN_DEGREES = table(*light(ALPHA, 1), header="phase (deg),quadrature (mV)")
ONLY_DATA = 'alpha = 1\nfile = "out.csv"'


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"probe": 'reference_file = "out.csv"\nfile = "out.csv"'}, "one is data and the other a reference_file"),
        ({"in": table(light(ALPHA, 1)[0], light(ALPHA, 1)[1].clip(-60, 70), header="phase,x")}, "in.csv.*clipped"),
        ({"detector": DARK, "dark": table(GAIN * noise(0.35))}, "more than half the efficiency"),
        ({"detector": DARK, "dark": table(GAIN * noise(0.05) / 1000)}, "units and the gain"),
        (
            {"detector": 'phase_noise = 0.5\nvacuum_file = "vacuum.csv"', "probe": ONLY_DATA, "out": IN_DEGREES},
            "in deg",
        ),
    ],
)
def test_doubts(load, keys, words):
    assert re.search(words, "\n".join(load(**keys).warnings))


def test_the_command_simulates_both_kinds_of_noise(csqpt):
    assert csqpt("simulate identity --out lab --samples 300 --phase-noise 0.1 --dark-noise 0.2")[0] == 0
    assert cq.load_experiment("lab").detector == cq.Homodyne(phase_noise=0.1, dark_noise=0.2)
    assert "effective efficiency 0.8" in csqpt("inspect lab")[1]


def test_a_reference_that_is_listed_twice_is_doubted(load):
    twice = load(probe=PROBE.replace('"in.csv"', '["in.csv", "in.csv"]'))
    assert any("so they count twice" in warning for warning in twice.warnings)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"detector": DETECTOR + "efficiency_error = 0.02\n"}, r"go in a table \[uncertainty\]"),
        ({"top": "[uncertainty]\nvacuum = 0.01\n"}, "Did you mean 'vacuum_variance'"),
        (
            {"detector": DETECTOR + "phase_noise = [1, 2]\n", "probe": 'alpha = 1\nfile = "out.csv"\n'},
            "phase_noise is a pair",
        ),
    ],
)
def test_slips_with_the_calibrations_keys_are_named(load, changes, words):
    with pytest.raises(cq.InputError, match=words):
        load(**changes)


def test_references_follow_a_detector_that_is_replaced(load, tmp_path):
    experiment = load()
    before = experiment.probes[0].alpha
    experiment.detector = cq.Homodyne(0.2)
    cq.save_experiment(experiment, tmp_path / "saved")  # any use will do
    assert experiment.probes[0].alpha == cq.Experiment(load().probes, cq.Homodyne(0.2)).probes[0].alpha
    assert abs(experiment.probes[0].alpha / before - 2) < 0.01  # α goes with 1/√η
    experiment.uncertainty = cq.Uncertainty(efficiency=0.3)
    with pytest.raises(cq.InputError, match="more than half the efficiency"):
        cq.fit(experiment)
