import re

import numpy as np
import pytest
from problems import AMPLITUDES, QUBIT_KETS, quiet_fit, random_process
from scipy import stats

import csqpt_torch as cq
from csqpt_torch._fit.settings import checked_settings

pytestmark = pytest.mark.usefixtures("undiagnosed")


@pytest.mark.parametrize(
    ("process", "probes", "settings", "words"),
    [
        (
            "attenuation:0.1",
            [0, 0.5, 1.2],
            {"n_max": 3, "phase_invariant": True},
            "probes overflow.*Raise the cut-off to 6",
        ),
        ("displacement:1", AMPLITUDES, {"n_max": 3}, "data of .* overflow the cut-off 3"),
        ("identity", [0, 0.2, 0.4, -0.3], {"n_max": 3}, "3 of the 4.*Real amplitudes alone"),
        ("identity", [0.3, 0.3j, -0.3, -0.3j], {"n_max": 3}, r"cannot determine.*arbitrary\. Add amplitudes"),
        ("identity", [0.3, 0.3j], {"n_max": 3, "phase_invariant": True}, "other sizes"),
        ("identity", QUBIT_KETS, {"n_max": 2}, "Set n_max_in to 1"),
        ("identity", QUBIT_KETS[:4], {"n_max": 1}, "independent probes"),
    ],
)
def test_each_doubt_is_issued_with_its_remedy(process, probes, settings, words):
    with pytest.warns(cq.TomographyWarning) as caught:
        result = cq.fit(cq.simulate(process, probes, samples=5000), **settings, tolerance=1)
    assert result.warnings == [str(each.message) for each in caught]
    assert any(re.search(words, warning) for warning in result.warnings)


def test_a_full_top_level_is_no_overflow():
    result = cq.fit(cq.simulate(random_process(0), QUBIT_KETS, samples=3000), n_max=2, n_max_in=1)
    assert result.process.transition_table()[:, 2].min() > 0.05 and not result.warnings


@pytest.mark.parametrize(
    "detector", [cq.Homodyne(0.8), cq.Heterodyne(), cq.Parity(), cq.Counting()], ids=lambda d: d.kind
)
def test_the_chosen_cutoff_follows_the_data_as_well_as_the_probes(detector):
    def chosen(process):
        experiment = cq.simulate(process, [0, 0.2, 0.4], samples=60_000, detector=detector)
        return quiet_fit(experiment, phase_invariant=True, max_iterations=1).settings

    assert (chosen("identity")["n_max"], chosen("identity")["n_max_in"]) == (5, 5)
    bright = chosen("displacement:1.8")  # 4.8 photons on average
    assert bright["n_max_in"] == 5 and 9 <= bright["n_max"] <= 20


@pytest.mark.parametrize("detector", [cq.Homodyne(0.85), cq.Heterodyne()], ids=lambda d: d.kind)
def test_the_output_cutoff_has_its_own_evidence(detector):
    def chosen(transmission, **settings):
        experiment = cq.simulate(f"attenuation:{transmission}", [1j, 2.8], samples=30_000, detector=detector)
        found = checked_settings(experiment, phase_invariant=True, **settings)
        lost_events = 30_000 * stats.poisson.sf(found.n_max, transmission * 2.8**2)
        assert found.n_max_in == 22 and lost_events < 5
        return found.n_max

    assert chosen(0.25) <= 14 and chosen(1) >= 20
    assert chosen(0.25, keep=17) >= 17


def test_finite_probes_set_the_input_cutoff_and_lost_weight_is_reported():
    assert cq.fit(cq.simulate("identity", QUBIT_KETS, samples=200)).process.dim_in == 2
    result = quiet_fit(cq.simulate("identity", [0, 0.5j], samples=50), n_max=1, phase_invariant=True)
    assert result.lost_weight == pytest.approx([0, 1 - 1.25 * np.exp(-0.25)])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"n_max": -1}, "n_max must be"),
        ({"n_max": 61}, r"\[0, 60\]"),
        ({"n_max": 2.5}, "whole number"),
        ({"n_max": 3, "keep": 4}, "keep, with n_max = 3"),
        ({"method": "lbgfs"}, "Did you mean 'lbfgs'"),
        ({"tolerance": 0}, "tolerance"),
        ({"method": "rer", "dilution": 0.5}, "rer-plain"),
        ({"method": "rer-plain", "dilution": "best"}, "optimal"),
        ({"rescale": 10}, "heralded"),
        ({"phase_invariant": "no"}, "true or false"),
        ({"target": "atenuation"}, "Did you mean 'attenuation'"),
    ],
)
def test_bad_settings(settings, words):
    with pytest.raises(cq.InputError, match=words):
        cq.fit(cq.simulate("identity", [0, 0.3], samples=20), **settings)


def test_what_cannot_be_fitted_is_refused(monkeypatch):
    wild = cq.Experiment([cq.Probe(alpha=0, data=cq.HomodyneSamples([0, 1, 2], [0.1, 40, -0.3]), label="a.csv")])
    with pytest.raises(cq.InputError, match=r"a\.csv.*sample 2.*impossible at cut-off 3"):
        cq.fit(wild, n_max=3)
    with pytest.raises(cq.InputError, match="above the limit of 60"):
        cq.fit(wild)
    with pytest.raises(cq.InputError, match="load_experiment"):
        cq.fit("experiment.toml")
    monkeypatch.setattr("csqpt_torch._support.limits.total_memory", lambda device=None: 1e9)
    with pytest.raises(cq.InputError, match=r"GB of memory.*impose phase invariance"):
        cq.fit(cq.simulate("identity", [0], samples=5), n_max=60)


@pytest.mark.parametrize("detector", [cq.Homodyne(0.4), cq.Counting(saturation=1)], ids=lambda d: d.kind)
def test_a_detector_that_hardly_sees_a_tail_does_not_lose_it(detector):
    experiment = cq.simulate("thermal-noise:1:0.1", [0, 3], samples=10_000, detector=detector)
    n_max = checked_settings(experiment, phase_invariant=True).n_max
    table = cq.channels.thermal_noise(1, 0.1).process(n_max, n_max_in=30).transition_table().numpy()
    assert stats.poisson.pmf(np.arange(31), 9) @ table.sum(axis=1) > 0.999


def test_a_process_with_fewer_outputs_than_inputs_can_be_cropped_to_any_of_its_inputs():
    process = cq.channels.attenuation(0.0).process(2, n_max_in=6)
    assert process.crop(4).transition_table().tolist() == [[pytest.approx(1), 0, 0, 0, 0]] * 5


def test_a_single_photon_is_not_taken_to_be_free_of_pairs():
    """One pair in two hundred is too few to ask for a level in so few samples, but the intervals must allow it."""
    experiment = cq.simulate("identity", [np.diag([0.3, 0.695, 0.005])], samples=1000)
    result = cq.fit(cq.Experiment([cq.Probe(alpha=0, data=experiment.probes[0].data)]), n_max_in=0, intervals=True)
    assert result.output.photons[2].upper > 0.005
