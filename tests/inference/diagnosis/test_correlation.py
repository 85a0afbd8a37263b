"""Samples whose noise has passed a low-pass filter."""

import numpy as np
import pytest
from faulty_lab import Lab, Script, correlated
from problems import quiet_fit

import csqpt_torch as cq
from csqpt_torch._detectors.counts.independence import serial_correlation

PROBES, SAMPLES = (0.2 - 0.1j, 0.4j), 6000
TIME = np.linspace(0, 1, SAMPLES)


def noise(correlation, *shape):
    return correlated(np.random.default_rng(0).normal(0, 0.5**0.5, (SAMPLES, *shape)), correlation)


def two_modes():
    alpha, phase = np.array([0.2j, -0.1]), np.outer(TIME, [7, 50])
    x = 2**0.5 * (alpha * np.exp(-1j * phase)).real + noise(0.8, 2)
    return Script("homodyne", [(phase, x)], [{}], [{"alpha": alpha}], {})


def heralded():
    script = Lab(probes=PROBES, samples=SAMPLES, correlation=0.8).script(0)
    script.probes = [{**probe, "trials": 3 * SAMPLES} for probe in script.probes]
    return script


SCRIPTS = {
    "sorted by phase": lambda: Lab(probes=PROBES, samples=SAMPLES, correlation=0.8, turns=1).script(0),
    "heterodyne": lambda: Lab("heterodyne", probes=PROBES, samples=SAMPLES, correlation=0.8).script(0),
    "heralded, with phases at random": heralded,
    "two modes": two_modes,
}


@pytest.mark.parametrize("kind", SCRIPTS)
def test_it_is_named_first_and_its_remedy_works(kind):
    script, settings = SCRIPTS[kind](), {"n_max": 2 if kind == "two modes" else 3, "phase_invariant": True}
    first = quiet_fit(script.experiment(), tolerance=5, **settings).diagnosis[0]
    assert (first.cause, first.explains) == ("correlation", True) and first.size[0] == pytest.approx(0.8, abs=0.03)
    assert quiet_fit(script.following(first.remedy).experiment(), tolerance=1, **settings).fit_p_value > 0.01


def test_the_remedy_keeps_every_phase_of_a_cycle():
    for count in (2, 3, 5, 7):
        data = cq.HomodyneSamples(np.arange(SAMPLES) % count * np.pi / count, noise(0.5))
        first = quiet_fit(cq.Experiment([cq.Probe(alpha=0, data=data)]), n_max=1, n_max_in=0).diagnosis[0]
        assert len(np.unique(data.phase[:: int(first.size[1])])) == count


def test_a_sweep_and_a_held_sample_show_theirs():
    sweep = cq.HomodyneSweep(np.cos(20 * TIME) + noise(0.6), 9 * np.cos(20 * TIME) + noise(0, 2)[:, 1])
    found = serial_correlation([sweep], 0.2)
    assert (found.correlation, found.time) == pytest.approx((0.6, 1.6 / 0.4), rel=0.15)
    found = serial_correlation([cq.HomodyneSamples(0, np.repeat(noise(0), 4))], 0.2)
    assert (found.correlation, found.time) == pytest.approx((0.75, 4), rel=0.1)


@pytest.mark.parametrize(
    "data",
    [
        cq.HomodyneSamples(7 * TIME, 3 * np.cos(7 * TIME - 1) + noise(0)),
        cq.HomodyneSamples(3000 * TIME, 3 * np.cos(3000 * TIME - 1) + noise(0)),
        cq.HomodyneSamples(7 * TIME, 3 * np.cos(30 * TIME) + noise(0)),  # the recorded phase is wrong
        cq.HomodyneSamples(7 * TIME, np.sqrt(0.05 + 5 * np.sin(7 * TIME) ** 2) * noise(0)),  # squeezed
        cq.HomodyneSamples(0, np.sort(noise(0))),
        cq.HeterodyneSamples(2 * np.exp(20j * TIME) + noise(0, 2) @ [1, 1j]),
    ],
)
def test_independent_samples_with_a_moving_mean_have_none(data):
    assert serial_correlation([data], 0.0) is None
