"""Bad input from Python is refused, with its cause."""

import numpy as np
import pytest
import qutip
import torch

import csqpt_torch as cq
from csqpt_torch._experiment import experiment as experiment_module
from csqpt_torch._support import limits as _limits

DATA = cq.HomodyneSamples([0, 1, 2], [0.1, -0.2, 0.3])
PAIRS = cq.HomodyneSamples(0, [[0.1, 0.2]])
PROJECTORS = [np.diag([1, 0]), np.diag([0, 1])]


def probe(**keywords):
    return cq.Probe(**{"data": DATA} | keywords)


@pytest.mark.parametrize("detector", [cq.Homodyne, cq.Heterodyne, cq.Parity, cq.Counting])
@pytest.mark.parametrize("efficiency", [0, -0.1, 75, np.nan, np.inf, "0.5", None, True, 0.5j, (0.5, 2), [1, [1]]])
def test_efficiency_outside_its_range(detector, efficiency):
    with pytest.raises(cq.InputError, match=r"efficiency must be a finite number in \(0, 1\]"):
        detector(efficiency)


CASES = [
    (lambda: cq.HomodyneSamples([0, 1], [0, np.nan]), "quadrature has 1 non-finite.*index 1"),
    (lambda: cq.HomodyneSamples([np.inf, 1], [0, 1]), "phase has 1 non-finite"),
    (lambda: cq.HomodyneSamples([0, 1], [0, 1j]), "must be real"),
    (lambda: cq.HomodyneSamples([0, 1], ["a", "b"]), "must be numbers"),
    (lambda: cq.HomodyneSamples(0, [10**400]), "must be numbers"),
    (lambda: cq.HomodyneSamples(0, np.ma.array([1, 2], mask=[0, 1])), "masked"),
    (lambda: cq.HomodyneSamples([0, 1], [0, 1, 2]), "one phase for each"),
    (lambda: cq.HomodyneSamples(0, np.zeros((2, 5))), r"shape \(samples,\)"),
    (lambda: cq.HomodyneSamples(0, [1], vacuum_variance=0), "vacuum_variance"),
    (lambda: cq.HomodyneSamples(0, [1], vacuum_variance=10**400), "vacuum_variance"),
    (lambda: cq.HomodyneSamples(0, [1], phase_unit="degr"), "Did you mean 'deg'"),
    (lambda: cq.HomodyneSamples(0, [1], phase_sign=0), "1 or -1"),
    (lambda: cq.HomodyneSamples(0, [1], phase_sign=np.ones(2)), "1 or -1"),
    (lambda: cq.HomodyneHistogram([0], [0, 2, 1], [[1, 1]]), "increasing"),
    (lambda: cq.HomodyneHistogram([0], [np.nan, 0, 1], [[1, 1]]), "edges"),
    (lambda: cq.HomodyneHistogram([0], ["low", 0, 1], [[1, 1]]), "edges"),
    (lambda: cq.HomodyneHistogram([0], [[0, 1], [0, 1, 2]], [[1, 1]]), "edges"),
    (lambda: cq.HomodyneHistogram([0], [0, 1], [[1, 1]]), r"\(phases, bins\)"),
    (lambda: cq.HomodyneHistogram([0], [0, 1], [[-1]]), "negative"),
    (lambda: cq.HomodyneHistogram([0], [0, 1], [[1]], phase_width=[1, 2]), "phase_width"),
    (lambda: cq.HeterodyneSamples([1j, np.nan]), "non-finite"),
    (lambda: cq.HeterodyneSamples(np.zeros((5, 2))), r"re \+ 1j"),
    (lambda: cq.Heterodyne(added_noise=-1), "added_noise"),
    (lambda: cq.Parity(readout_error=0.97), "not fidelities"),
    (lambda: cq.ParityCounts([0, 1], [1, 2], [1]), "differ in length"),
    (lambda: cq.ParityCounts([0], [1, 2], [1, 2]), "each of the 1 displacements"),
    (lambda: cq.ParityCounts([300], [1], [1]), "photon units"),
    (lambda: cq.PhotonCounts([0], [0.5], [1]), "whole numbers"),
    (lambda: cq.Counting(saturation=0), "saturation"),
    (lambda: cq.Povm(PROJECTORS[:1]), "sum to the identity"),
    (lambda: cq.Povm([np.diag([2, 0]), np.diag([-1, 1])]), "positive"),
    (lambda: cq.Povm(np.eye(2)), "shape"),
    (lambda: cq.Povm(PROJECTORS, modes=2), "Two-mode"),
    (lambda: probe(), "exactly one"),
    (lambda: probe(alpha=0, ket=[1]), "exactly one"),
    (lambda: probe(alpha=np.nan), "non-finite"),
    (lambda: probe(alpha=[1, 2, 3]), "one amplitude, or two"),
    (lambda: probe(alpha=400), "photon units"),
    (lambda: probe(ket=[0, 0]), "no state"),
    (lambda: probe(ket=np.eye(2) / 2), "no state"),
    (lambda: probe(ket=qutip.basis([2, 8], [1, 0])), "same cut-off"),
    (lambda: probe(rho=[1, 0]), "square"),
    (lambda: probe(rho=np.eye(2)), "trace is 2"),
    (lambda: probe(rho=np.diag([1.5, -0.5])), "eigenvalue -0.5"),
    (lambda: probe(rho=[[0.5, 0.3j], [0.3j, 0.5]]), "not Hermitian"),
    (lambda: probe(alpha=0, data=np.zeros(3)), "HomodyneSamples"),
    (lambda: probe(alpha=0, data=cq.HomodyneSamples([], [])), "no samples"),
    (lambda: probe(alpha=0, trials=2), r"fewer trials \(2\) than samples \(3\)"),
    (lambda: probe(alpha=0, trials=np.inf), "trials"),
    (lambda: probe(alpha=0, success_probability=11), "success_probability"),
    (lambda: probe(alpha=0, success_probability=0.5, trials=6), "not both"),
    (lambda: cq.Experiment([]), "at least one Probe"),
    (lambda: cq.Experiment(probe(alpha=0)), "list of at least one Probe"),
    (lambda: cq.Experiment([probe(alpha=0)], "homodyne"), "detector must be"),
    (lambda: cq.Experiment([probe(alpha=0)], cq.Parity()), "give ParityCounts"),
    (lambda: cq.Experiment([probe(alpha=0)], cq.Homodyne((1, 0.5))), "efficiency for each mode"),
    (lambda: cq.Experiment([probe(alpha=0), probe(alpha=1, trials=9)]), "Probe 2.*every probe"),
    (lambda: cq.Experiment([probe(alpha=0, data=PAIRS)]), "two amplitudes"),
    (lambda: cq.Experiment([probe(alpha=0), probe(alpha=(0, 0), data=PAIRS)]), "Probe 2.*1 mode"),
    (lambda: cq.Experiment([probe(alpha=0, data=cq.HomodyneSamples([], []), trials=5)]), "nothing to fit"),
    (lambda: cq.Experiment([probe(alpha=0, data=cq.PovmCounts([1, 2, 3]))], cq.Povm(PROJECTORS)), "POVM's shape"),
    (lambda: cq.Experiment([probe(alpha=0, data=cq.PhotonCounts([0], [2], [1]))], cq.Counting(1, 1)), "saturation"),
    (lambda: cq.fit(cq.Experiment([probe(ket=[0, 0, 1])]), n_max=1), "Raise the cut-off"),
    (lambda: cq.simulate("identity", 0.5), "list of amplitudes"),
    (lambda: cq.simulate("identity", []), "at least one probe"),
    (lambda: cq.simulate("identity", samples=0), "samples"),
    (lambda: cq.simulate("identity", samples=[1, 2]), "one for each"),
    (lambda: cq.simulate("identity", samples=1e10), "samples"),
    (lambda: cq.simulate("identity", seed=-1), "seed"),
    (lambda: cq.simulate("identity", displacements=[0]), "not settings of a homodyne"),
    (lambda: cq.simulate("identity", detector=cq.Povm(PROJECTORS)), "outside the POVM's space"),
    (lambda: cq.simulate("photon-addition:0.9", [1]), "probability 1.8"),
    (lambda: cq.simulate("beam-splitter"), "two amplitudes"),
    (lambda: cq.simulate("beam-splitter", [(0, 0)], noiseless=True), "Draw samples"),
    (lambda: cq.simulate("beam-splitter", [(0, 0)], phases=[0, 1]), r"\(count, 2\)"),
]


@pytest.mark.parametrize(("build", "message"), CASES, ids=[message for _, message in CASES])
def test_bad_input(build, message):
    with pytest.raises(cq.InputError, match=message):
        build()


def test_limits_on_samples_and_memory(monkeypatch):
    monkeypatch.setattr(_limits, "total_memory", lambda device=None: 8e9)
    with pytest.raises(cq.InputError, match=r"192\.0 GB of memory.*noiseless"):
        cq.simulate("identity", samples=1e9)
    monkeypatch.setattr(experiment_module, "MAX_SAMPLES", 2)
    with pytest.raises(cq.InputError, match="histogram instead"):
        cq.Experiment([probe(alpha=0)])


@pytest.mark.parametrize(
    ("detector", "record", "words"),
    [
        (cq.Homodyne(), cq.HomodyneSamples(0, [0.1, -11]), "size 11 (sample 2)"),
        (cq.Homodyne(), cq.HomodyneSamples(0, [[0, 0], [0, 1], [0, 8]]), "size 8 (sample 3)"),
        (cq.Homodyne(), cq.HomodyneHistogram([0], [-1, 11, 12], [[5, 1]]), "size 11"),
        (cq.Heterodyne(), cq.HeterodyneSamples([0, 10j]), "size 10 (sample 2)"),
        (cq.Counting(), cq.PhotonCounts([0, 0], [0, 5], [1e9, 1]), "outcome 5 at β = 0"),
    ],
)
def test_an_outcome_that_is_impossible_at_the_cutoff_is_located(detector, record, words):
    assert words in detector.impossible(record, 4)
    assert detector.impossible(record, 36) is None


def test_forms_of_good_input():
    values = torch.tensor([0.5, -1.0], dtype=torch.bfloat16, requires_grad=True)
    assert cq.HomodyneSamples(np.zeros((2, 1)), values).quadrature.tolist() == [0.5, -1.0]
    assert probe(alpha=torch.tensor(0.5 + 1j).conj()).alpha == 0.5 - 1j
    assert probe(alpha="0.3+0.1j").alpha == 0.3 + 0.1j
    assert probe(alpha=0, success_probability=0.25).trials == 12
    assert cq.Homodyne(np.array([0.5, 1])).efficiency == (0.5, 1.0)
    np.testing.assert_allclose(probe(ket=[1e-200, 1e-200j]).rho, [[0.5, -0.5j], [0.5j, 0.5]])


def test_records_do_not_follow_later_changes_to_the_arrays():
    x, counts = np.zeros(2), np.ones((1, 1))
    samples, grid = cq.HomodyneSamples(x, x), cq.HomodyneHistogram([0], [0, 1], counts)
    x[:], counts[:] = 1, 5
    assert (samples.phase.sum(), samples.quadrature.sum(), grid.events) == (0, 0, 1)
