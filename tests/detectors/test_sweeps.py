"""The recovery of a phase, against the phase that made the samples. Coherent light has Gaussian quadratures."""

import math
import pickle

import numpy as np
import pytest
import sweeps

import csqpt_torch as cq

TIME = np.arange(20_000) / 20_000


def uneven(time):
    return time + 0.25 * time * (time - 1) + 0.02 * np.sin(11 * time)


def triangle(legs):
    return 1 - np.abs(1 - legs * TIME % 2)


def light(alpha, phase, seed=0):
    return np.random.default_rng(seed).normal(math.sqrt(2) * (alpha * np.exp(-1j * phase)).real, math.sqrt(0.5))


def miss(sweep, phase):
    return math.sqrt(np.mean(np.angle(np.exp(1j * (sweep.phase - phase[sweep.kept]))) ** 2))


TOOTH = 3 * TIME % 1
SWEEPS = {  # the phase, its flybacks and its turns
    "ramp": (1 + 25 * uneven(TIME), 0, 0),
    "less than a fringe": (2 + 4.6 * uneven(TIME), 0, 0),
    "many fringes": (600 * uneven(TIME), 0, 0),
    "sawtooth": (0.5 + 14 * uneven(TOOTH), 2, 0),
    "slow flyback": (0.5 + 14 * np.where(TOOTH < 0.94, TOOTH / 0.94, (1 - TOOTH) / 0.06), 2, 0),
    "flybacks that look like turns": (10 * TOOTH - 5, 2, 0),
    "triangle": (1 + 10 * uneven(triangle(4)), 0, 3),
    "turns that hide on crests": (2 * math.tau * triangle(4), 0, 3),
    "sine": (2 - 6 * np.cos(3 * math.pi * TIME), 0, 2),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_the_phase_is_recovered_from_a_reference(name):
    phase, flybacks, turns = SWEEPS[name]
    alpha = 0.9 * np.exp(0.8j)
    sweep = cq.HomodyneSweep(light(alpha * np.exp(0.5j), phase + 0.8), light(alpha, phase + 0.8, seed=1))
    data = cq.Probe(alpha=alpha, data=sweep).data
    assert miss(data, phase + 0.8) < min(0.08, 2.5 * data.error)
    assert (data.recovery.flybacks, data.recovery.turns) == (flybacks, turns)
    assert data.kept.mean() > 0.88


def test_a_bright_reference_in_its_own_units_with_an_offset():
    phase = SWEEPS["ramp"][0]
    sweep = cq.HomodyneSweep(light(0.05, phase), 2048 + 900 * np.cos(phase))
    assert miss(sweep, phase) < 0.01


def test_with_no_reference_the_output_is_put_in_phase_with_the_probe():
    phase = SWEEPS["ramp"][0]
    sweep = cq.HomodyneSweep(2 * light(0.8 * np.exp(1.1j), phase), vacuum_variance=2)
    experiment = cq.Experiment([cq.Probe(ket=[1, 1j], data=sweep)])
    assert miss(experiment.probes[0].data, phase - 1.1 + math.pi / 2) < 0.06
    assert experiment.unreferenced_probes == [0]
    assert "sign of the phase cannot be known" in experiment.warnings[0]
    assert np.array_equal(pickle.loads(pickle.dumps(sweep)).phase, sweep.phase)


def test_each_recording_starts_in_the_declared_direction():
    phase = -np.concatenate([1 + 12 * triangle(2)[::2], 4 + 9 * TIME[::2]])
    sweep = cq.HomodyneSweep(light(0.8j, phase), light(0.9, phase, seed=1), restarts=[10_000], phase_sign=-1)
    assert miss(sweep, phase) < 0.06


def test_samples_that_are_left_out_take_their_trials_along():
    phase = SWEEPS["slow flyback"][0]
    probe = cq.Probe(alpha=1, data=cq.HomodyneSweep(light(1, phase)), trials=80_000)
    again = cq.Probe(alpha=1, data=probe.data, trials=probe.trials)
    assert probe.data.events < 19_500
    assert probe.data.events / probe.trials == pytest.approx(0.25) == again.data.events / again.trials


@pytest.mark.parametrize("state", [{"alpha": 0}, {"ket": [0, 1]}, {"rho": np.diag([0.5, 0.5])}])
def test_no_fringe_is_needed_where_the_probe_has_no_phase(state):
    experiment = cq.Experiment([cq.Probe(**state, data=cq.HomodyneSweep(light(0, TIME), light(0, TIME, seed=1)))])
    assert (experiment.warnings, experiment.unreferenced_probes, experiment.events) == ([], [], len(TIME))


RAMP = SWEEPS["ramp"][0]


@pytest.mark.parametrize(
    ("alpha", "signals", "words"),
    [
        (0.01, [light(0.01, RAMP)], "too weak to carry its phase.*bright reference"),
        (0.06, [light(0.06, RAMP)], "too weak.*bright reference"),
        (1, [light(1, 0 * RAMP)], "that the phase moves"),
        (1, [np.random.default_rng(0).permutation(light(1, RAMP))], "time order"),
        (1, [light(1, 0.8 + 1.4 * TIME)], "too little of a fringe"),
        (1, [light(1, 1.1 * np.arange(20_000))], "too fast"),
        (0, [light(0, RAMP) * np.exp(0.4 * np.cos(2 * RAMP))], "squeezed"),
        (0, [light(1, RAMP), light(0, RAMP, seed=1)], "brighter reference"),
        (1, [light(1, RAMP), light(1, RAMP)[1:]], "one reference value for each"),
        (1, [np.zeros((200, 2))], "one series"),
        (1, [np.zeros(200)], "no fringe"),
        (1, [[0.1, 0.2]], "too few"),
        ((1, 1), [light(1, RAMP)], "one mode"),
    ],
)
def test_what_cannot_carry_a_phase_is_refused(alpha, signals, words):
    with pytest.raises(cq.InputError, match=words):
        cq.Probe(alpha=alpha, data=cq.HomodyneSweep(*signals))


def test_a_fringe_that_fades_is_followed_and_doubted():
    sweep = cq.HomodyneSweep(light(1, RAMP), light(3 * (1 - 0.4 * TIME), RAMP, seed=1))
    assert miss(sweep, RAMP) < 0.03
    assert "drift of the power" in " ".join(cq.Experiment([cq.Probe(alpha=1, data=sweep)]).warnings)


def test_the_noise_of_a_reference_is_no_misfit_but_an_offset_is(undiagnosed):
    """With no allowance for the errors of its recovered phases, this run has p = 2e-5."""
    _, swept = sweeps.experiments(sweeps.SHAPES["0.7 of a fringe"], seed=5)
    assert sweeps.fitted(swept)[0].fit_p_value > 0.01
    for probe in swept.probes:
        probe.data.quadrature += 0.03
    assert sweeps.fitted(swept)[0].fit_p_value < 0.001
