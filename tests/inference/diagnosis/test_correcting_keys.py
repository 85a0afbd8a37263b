"""`offset`, `displacement_scale` and `drift`, against their formulas."""

import numpy as np
import pytest
from faulty_lab import Lab
from pasting import Files, assert_alike

import csqpt_torch as cq

RNG = np.random.default_rng(0)
PHASE, X, Y, TIME = RNG.uniform(0, 6, 60), *RNG.normal(size=(2, 60)), np.linspace(0, 1, 60)


def test_homodyne_samples_and_histograms():
    recorded = 3 * X * 1.1**TIME + 0.7 + (0.2 - 0.3 * TIME)
    drift = {"phase": [0, 10], "offset": [0.2, -0.1], "gain": (1, 1.1)}
    angles = -np.degrees(PHASE) - 10 * TIME
    data = cq.HomodyneSamples(
        angles, recorded, vacuum_variance=4.5, offset=0.7, phase_unit="deg", phase_sign=-1, drift=drift
    )
    assert data.quadrature == pytest.approx(X) and data.phase == pytest.approx(PHASE)
    histogram = cq.HomodyneHistogram([0], [-np.inf, 1, 3], [[1, 2]], vacuum_variance=2, offset=1)
    assert histogram.edges.tolist() == [-np.inf, 0, 1]


def test_heterodyne_samples():
    seen = (X + 1j * Y) * np.exp(-0.3j * TIME) * 0.9**TIME
    recorded = 2 * seen.real + 3j * seen.imag + (0.5 - 1j) + 0.1j * TIME
    drift = {"phase": [0, 0.3], "gain": [1, 0.9], "offset": [0, 0.1j]}
    data = cq.HeterodyneSamples(recorded, vacuum_variance=(2, 4.5), offset=0.5 - 1j, drift=drift)
    assert data.beta == pytest.approx(X + 1j * Y)


def test_displacements():
    keywords = {"offset": 1 + 1j, "displacement_scale": 0.01, "phase_sign": -1}
    for data in (
        cq.ParityCounts([101 + 51j], [3], [4], **keywords),
        cq.PhotonCounts([101 + 51j], [0], [4], **keywords),
    ):
        assert data.displacement == pytest.approx([1 - 0.5j])


@pytest.mark.parametrize(
    ("kind", "keywords", "words"),
    [
        ("homodyne", {"offset": [0.1, 0.2]}, "offset must be one number"),
        ("homodyne", {"offset": "high"}, "offset must be a finite number"),
        ("heterodyne", {"offset": 0.1}, "offset must give the real and the imaginary part"),
        ("parity", {"offset": 0.1}, "offset must give the real and the imaginary part"),
        ("counting", {"displacement_scale": 0}, "displacement_scale must be"),
        ("homodyne", {"drift": 0.1}, "drift must give the values at the first sample and the last"),
        ("homodyne", {"drift": {"phase": 0.1}}, "drift must give"),
        ("homodyne", {"drift": {"phases": [0, 1]}}, "Did you mean 'phase'"),
        ("homodyne", {"drift": {"gain": [0, 0.05]}}, "The gain in drift is a factor near 1"),
        ("heterodyne", {"drift": {"offset": [0, 0.1]}}, "The offset in drift must give the real"),
    ],
)
def test_bad_values_are_named_in_python_and_in_the_file(kind, keywords, words, tmp_path):
    script = Lab(kind, probes=(0.3,), samples=200).script(0)
    script.records = [keywords]
    for source in (script, Files(script, tmp_path)):
        with pytest.raises(cq.InputError, match=words):
            source.experiment()


@pytest.mark.parametrize(
    ("kind", "keywords", "words"),
    [
        ("homodyne", {"displacement_scale": 1.1}, "does not apply to a homodyne"),
        ("parity", {"drift": {"phase": [0, 1]}}, "not counts"),
    ],
)
def test_a_key_that_the_data_have_no_use_for(kind, keywords, words, tmp_path):
    script = Lab(kind, probes=(0.3,), samples=200).script(0)
    script.records = [keywords]
    with pytest.raises(cq.InputError, match=words):
        Files(script, tmp_path).experiment()


def test_sorted_samples_have_no_drift_to_remove():
    with pytest.raises(cq.InputError, match="sorted by value"):
        cq.HomodyneSamples(0, np.sort(X), drift={"offset": [0, 1]})


def test_saved_data_are_corrected_once(tmp_path):
    script = Lab(probes=(0.3,), samples=200).script(0)
    script.records = [{"offset": 0.2, "drift": {"phase": [0, 0.1], "gain": [1, 1.1]}}]
    saved = cq.save_experiment(Files(script, tmp_path).experiment(), tmp_path / "saved")
    assert_alike(cq.load_experiment(saved), script.experiment(), 1e-9)
