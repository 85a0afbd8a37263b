"""Finding the mode, on traces that are drawn outside the package."""

import pickle

import numpy as np
import pytest
from traces import Scope, coherent, decaying, gaussian, measured, photon, squeezed

import csqpt_torch as cq

POINTS, COUNT = 24, 5000
MODE = gaussian(POINTS, width=0.1)
WHITE, SLOW = Scope(MODE), Scope(decaying(POINTS), response_time=1.0, electronic=0.02)
SWEEP = np.linspace(0, 2 * np.pi, COUNT, endpoint=False)


def weighed(traces, mode="auto", scope=WHITE, **keywords):
    probe = cq.Probe(alpha=0, data=cq.HomodyneTraces(SWEEP[: len(traces)], traces))
    return cq.weigh_traces([probe], mode, scope.vacuum(COUNT, np.random.default_rng(9)), **keywords)


def about_mode(experiment):
    return " ".join(warning for warning in experiment.warnings if "mode" in warning)


@pytest.mark.parametrize(
    ("scope", "light", "swept"),
    [(WHITE, coherent, False), (SLOW, coherent, True), (WHITE, photon, True), (WHITE, squeezed, False)],
)
def test_auto_finds_the_mode_and_its_quadratures(scope, light, swept):
    experiment, truth = measured(scope, light, swept, COUNT, 0)
    assert scope.overlap(experiment.temporal_mode.weights) > 0.99
    assert about_mode(experiment) == ""
    efficiency = scope.pulse @ np.linalg.solve(scope.noise, scope.pulse) / 2
    slope = np.polyfit(truth, experiment.probes[0].data.quadrature, 1)[0]
    assert slope == pytest.approx(efficiency**0.5, abs=0.04)
    assert experiment.uncertainty.vacuum_samples == COUNT


def test_a_short_pulse_in_a_long_trace_is_resolved():
    scope = Scope(gaussian(520, width=0.0022))
    experiment, _ = measured(scope, lambda phase, rng: coherent(phase, rng, 2), False, 400, 0)
    assert scope.overlap(experiment.temporal_mode.weights) > 0.99  # bins of three points would give 0.95


def test_weights_that_follow_noise_make_no_light_of_the_vacuum():
    """Chosen on the very traces that they weigh, 48 weights would give these a variance of over 0.8."""
    experiment, _ = measured(Scope(gaussian(48)), lambda phase, rng: coherent(phase, rng, 0), True, 1000, 0)
    assert experiment.probes[0].data.quadrature.var() == pytest.approx(0.5, abs=0.08)
    assert "ill-defined: in no mode" in about_mode(experiment)


def test_a_faint_mode_two_modes_and_an_unclear_sign_are_named():
    rng = np.random.default_rng(1)
    assert "costs about" in about_mode(weighed(WHITE.traces(coherent(SWEEP[:300], rng, 0.3), rng)))
    late = Scope(gaussian(POINTS, 0.8, 0.05))
    two = np.where(rng.random((COUNT, 1)) < 0.6, *(s.traces(photon(SWEEP, rng, 1), rng) for s in (WHITE, late)))
    assert "two temporal modes" in about_mode(weighed(two))
    bipolar = Scope(np.gradient(MODE))
    assert "sign of the temporal mode" in about_mode(weighed(bipolar.traces(coherent(SWEEP, rng, 1), rng)))


def test_a_given_mode_is_applied_as_it_is_and_doubted_if_it_misses_the_pulse():
    rng = np.random.default_rng(2)
    traces, dark = SLOW.traces(coherent(SWEEP, rng, 1), rng), SLOW.dark(3000, rng)
    experiment = pickle.loads(pickle.dumps(weighed(traces, -7 * SLOW.pulse, SLOW, dark=dark)))
    vacuum = SLOW.vacuum(COUNT, np.random.default_rng(9)) @ SLOW.pulse
    expected = -(traces @ SLOW.pulse - vacuum.mean()) / (2 * vacuum.var()) ** 0.5
    np.testing.assert_allclose(experiment.probes[0].data.quadrature, expected, atol=1e-9)
    assert experiment.detector.dark_noise == pytest.approx((dark @ SLOW.pulse).var() / vacuum.var())
    assert about_mode(experiment) == ""
    assert "catches only" in about_mode(weighed(traces, SLOW.pulse[::-1], SLOW))


def test_a_reference_gives_the_amplitude_unless_it_is_in_another_mode():
    rng = np.random.default_rng(3)

    def with_reference(scope):
        data, reference = (cq.HomodyneTraces(SWEEP, s.traces(coherent(SWEEP, rng), rng)) for s in (WHITE, scope))
        return cq.weigh_traces([cq.Probe(reference=reference, data=data)], MODE, WHITE.vacuum(COUNT, rng))

    same = with_reference(WHITE)
    assert same.probes[0].alpha == pytest.approx(0.6 + 0.3j, abs=0.04) and same.warnings == []
    assert "in the references" in about_mode(with_reference(Scope(np.roll(MODE, 3))))


def test_bad_input_in_python():
    traces = WHITE.vacuum(50, np.random.default_rng(0))
    for call, words in [
        (lambda: cq.HomodyneTraces(0, [[1, 2, 3], [1, 2]]), "unequal length"),
        (lambda: weighed(traces, MODE[1:]), "23 weights, but the traces have 24"),
        (lambda: weighed(traces[:, 1:]), "23 points, but the vacuum's have 24"),
        (lambda: weighed(traces), "at least 100 traces"),
        (lambda: weighed(traces * np.nan, MODE), "non-finite"),
        (lambda: cq.Experiment([cq.Probe(alpha=0, data=cq.HomodyneTraces(0, traces))]), "weigh_traces"),
        (lambda: cq.plots.temporal_mode(cq.simulate("identity", samples=10)), "not given as raw traces"),
    ]:
        with pytest.raises(cq.InputError, match=words):
            call()
