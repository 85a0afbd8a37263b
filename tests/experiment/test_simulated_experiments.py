"""Simulated experiments against closed forms."""

import math

import numpy as np
import pytest
import qutip
from scipy import stats

import csqpt_torch as cq
from csqpt_torch._experiment.experiment import input_states


def is_coherent(phase, quadrature, alpha):
    noise = math.sqrt(2) * quadrature - 2 * (alpha * np.exp(-1j * phase)).real
    return stats.kstest(noise, "norm").pvalue > 1e-3


def test_process_and_detector_both_act():
    experiment = cq.simulate("phase-shift:0.9,attenuation:0.6", [2 - 1j], samples=5000, detector=cq.Homodyne(0.5))
    data = experiment.probes[0].data
    assert is_coherent(data.phase, data.quadrature, (2 - 1j) * np.exp(0.9j) * math.sqrt(0.3))
    assert not experiment.heralded


def test_two_modes_keep_their_order():
    first, second, t, r = 0.7j, -0.3, math.sqrt(0.8), math.sqrt(0.2)
    experiment = cq.simulate("beam-splitter:0.8", [(first, second)], samples=4000, detector=cq.Homodyne((1, 0.5)))
    data = experiment.probes[0].data
    assert is_coherent(data.phase[:, 0], data.quadrature[:, 0], t * first - r * second)
    assert is_coherent(data.phase[:, 1], data.quadrature[:, 1], math.sqrt(0.5) * (r * first + t * second))
    (one, (left,)), (two, (right,)) = experiment.detector.marginals([data])
    assert (one.efficiency, two.efficiency) == (1, 0.5)
    np.testing.assert_array_equal(np.c_[left.quadrature, right.quadrature], data.quadrature)


def test_input_states_are_renormalised_and_report_their_loss():
    data = cq.HomodyneSamples(0, [[0.1, 0.2]])
    ket = qutip.tensor(*(qutip.coherent(3, alpha, method="analytic") for alpha in (0.5j, -0.9)))
    experiment = cq.Experiment([cq.Probe(alpha=(0.5j, -0.9), data=data), cq.Probe(ket=ket, data=data)])
    states, lost = input_states(experiment, 3)
    np.testing.assert_allclose(states, [ket.unit().proj().full()] * 2, atol=1e-12)
    np.testing.assert_allclose(lost, [1 - stats.poisson.cdf(2, [0.25, 0.81]).prod(), 0], atol=1e-12)


@pytest.mark.parametrize("probe", [[0, 1], np.diag([0, 1.0]), qutip.basis(5, 1), qutip.fock_dm(3, 1)])
def test_a_single_photon_as_probe(probe):
    x = cq.simulate("attenuation:0.7", [probe], samples=3000).probes[0].data.quadrature
    cdf = lambda v: 0.3 * stats.gamma.cdf(v, 0.5) + 0.7 * stats.gamma.cdf(v, 1.5)  # noqa: E731
    assert stats.kstest(x**2, cdf).pvalue > 1e-3


def test_seeds_phases_and_sample_counts():
    def run(seed):
        return cq.simulate("kerr", [0.5, 0.5], samples=[6, 4], phases=[0.1, 2], seed=seed).probes

    first, second = (probe.data for probe in run(7))
    assert (first.phase.tolist(), second.events) == ([0.1, 2] * 3, 4)
    np.testing.assert_array_equal(run(7)[0].data.quadrature, first.quadrature)
    for other in (run(8)[0].data, run(None)[0].data, second):
        assert not np.isin(other.quadrature, first.quadrature).any()


def test_trials_are_negative_binomial():
    experiment = cq.simulate("photon-addition:0.1", [0.5j] * 200, samples=20, detector=cq.Parity(), displacements=[0])
    failures = np.array([probe.trials - 20 for probe in experiment.probes])
    assert not (failures % 1).any()
    assert stats.kstest(failures, stats.nbinom(20, 0.125).cdf).pvalue > 1e-3


def test_exact_trials_and_a_probe_that_never_succeeds():
    experiment = cq.simulate("photon-subtraction:0.1", [0, 0.5j, 1], samples=1000, noiseless=True)
    np.testing.assert_allclose([probe.data.events for probe in experiment.probes], [0, 1000, 1000])
    np.testing.assert_allclose([probe.trials for probe in experiment.probes], [10_000, 40_000, 10_000])


@pytest.mark.parametrize("detector", [cq.Homodyne(), cq.Heterodyne(), cq.Parity(), cq.Counting()], ids=repr)
def test_every_detector_takes_a_probe_that_never_succeeds(detector):
    experiment = cq.simulate("photon-subtraction", [0, 0.5j], samples=600, detector=detector)
    assert [probe.data.events for probe in experiment.probes] == [0, 600]
    assert experiment.warnings == []


def test_exact_counts_are_poissonian_and_their_tail_is_not_impossible():
    detector = cq.Counting(0.5)
    experiment = cq.simulate("identity", [0.6j], samples=1e5, detector=detector, displacements=[0, 1j], noiseless=True)
    record = experiment.probes[0].data
    expected = 50_000 * stats.poisson.pmf(np.arange(record.counts.shape[1]), [[0.18], [0.08]])
    np.testing.assert_allclose(record.counts, expected, atol=1e-6)
    assert record.counts[0, 7] > 0
    assert detector.impossible(record, 7) is None
    assert "outcome 3" in detector.impossible(record, 3)
