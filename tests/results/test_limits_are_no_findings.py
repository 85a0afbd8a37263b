"""Wherever a crop, a cut-off, a range or a cap cuts a figure short, the result says so."""

import warnings

import pytest
import torch
from problems import quiet_fit

import csqpt_torch as cq

ADDITION = cq.simulate("photon-addition:0.01", [0, 0.4, 0.8], samples=8000)
LOSS = cq.simulate("attenuation:0.8", [0, 0.2, 0.3j], samples=8000)


def test_a_likeliest_output_that_is_cropped_away_is_not_replaced_by_another():
    result = quiet_fit(ADDITION, n_max=7, phase_invariant=True, keep=1, intervals=True)
    text = str(result)
    assert "P(0→1)" in text and "P(1→" not in text
    assert "keep = 1 crops away" in text and "the likeliest output for input 1" in text
    assert "keep ends the table there" in text


def test_a_crop_that_loses_nothing_is_not_mentioned():
    assert "Cut short" not in str(quiet_fit(LOSS, n_max=3, phase_invariant=True, keep=1, intervals=True))


def test_a_fidelity_that_the_crop_flatters():
    """Of the identity's inputs 0 and 1, thermal noise sends a quarter above 1."""
    experiment = cq.simulate("thermal-noise:0.3", [0, 0.3, 0.6], samples=5000)
    result = quiet_fit(experiment, phase_invariant=True, keep=1, target="identity")
    true = cq.process_fidelity(cq.channels.thermal_noise(0.3).process(12), "identity", n_max_in=1)
    (warning,) = result.warnings
    assert result.fidelity.process_squared > true + 0.1
    assert float(warning.partition("same inputs is ")[2][:5]) == pytest.approx(true, abs=0.05)


def test_a_state_that_reaches_the_cutoff_and_a_target_beyond_it():
    experiment = cq.simulate("displacement:0.25j", [0], samples=500)
    result = quiet_fit(experiment, n_max=1, n_max_in=0, target_state="coherent:1j")
    assert "the cut-off 1 is reached by the state" in str(result)
    assert any("0.26 of its weight above the cut-off 1" in warning for warning in result.warnings)  # 1 − 2/e
    roomy = quiet_fit(experiment, n_max=5, n_max_in=0, target_state="coherent:0.25j")
    assert roomy.warnings == [] and "Cut short" not in str(roomy)


@pytest.mark.parametrize(
    ("figure", "words"),
    [
        (lambda profile: profile.leakage("fock"), "nowhere to leak to"),
        (lambda profile: profile.gate_fidelity("fock", "identity"), "nowhere to leak to"),
        (lambda profile: profile.overlap("fock:1", "fock:2"), "1 of its weight above the cut-off 1"),
        (lambda profile: profile.output("fock:1", target="coherent:1"), "0.26 of its weight above the cut-off 1"),
        (lambda profile: profile.process_overlap("photon-addition", n_max_in=1), "0.67 of its weight above"),
    ],
)
@pytest.mark.filterwarnings("ignore:The probes do not determine")
def test_a_profiles_figure_that_the_cutoff_decides(figure, words):
    profile = cq.Profile(LOSS, quiet_fit(LOSS, n_max=1, phase_invariant=True))
    with pytest.warns(cq.TomographyWarning, match=words):
        figure(profile)


def test_a_code_that_fills_the_cutoff():
    assert any("nowhere to leak to" in warning for warning in quiet_fit(LOSS, n_max=1, code="fock").warnings)


def test_a_profiles_interval_that_ends_at_the_cap():
    profile = cq.Profile(ADDITION, quiet_fit(ADDITION, n_max=7, phase_invariant=True, rescale=20))
    assert profile.transition(0, 1).upper < 0.012
    with pytest.warns(cq.TomographyWarning, match="rescale = 20 caps"):
        assert profile.transition(6, 7).upper == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize(("bounds", "end"), [((0.1, 0.3), "0.3"), ((0.5, 0.9), "0.5"), ((0.1, 0.9), None)])
def test_a_parameter_that_ends_at_a_bound_that_the_user_gave(bounds, end):
    def shift(angle):
        return torch.diag(torch.exp(1j * angle * torch.arange(8)))[None]

    experiment = cq.simulate("phase-shift:0.4", [0.5], samples=4000)
    with warnings.catch_warnings(action="ignore", category=cq.TomographyWarning):
        fit = cq.fit_model(experiment, shift, bounds={"angle": bounds}, replicas=0)
    assert [f"ends at {end} only because its range" in each for each in fit.warnings].count(True) == bool(end)
