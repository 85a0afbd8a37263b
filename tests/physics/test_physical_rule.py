"""Numerical error is projected away, more is refused with its size, and a gain in probability draws a warning."""

import numpy as np
import pytest
import qutip
import torch
from problems import random_process
from scipy import linalg

import csqpt_torch as cq

DATA = cq.HomodyneSamples([0, 1], [0.1, -0.2])
WHOLE, HERALDED = random_process(5, 4, 4), random_process(5, 3, 4, heralded=True)
BLURS = {
    "single": (lambda array: array.astype(np.complex64), 1e-6),
    "half": (lambda array: array.real.astype(np.float16) + 1j * array.imag.astype(np.float16), 1e-3),
    "six decimals": (lambda array: array.round(6), 3e-6),
    "three decimals": (lambda array: array.round(3), 3e-3),
}
blurs = pytest.mark.parametrize(("blur", "error"), BLURS.values(), ids=BLURS)


def success(process):
    assert np.linalg.eigvalsh(process.choi).min() > -1e-13
    return np.linalg.eigvalsh(np.einsum("mnjj->mn", process.tensor()))


@blurs
def test_a_blurred_process_is_projected(blur, error):
    whole, heralded = (cq.Process(blur(p.choi.numpy()), p.dim_in, p.dim_out) for p in (WHOLE, HERALDED))
    from_kraus = cq.Process.from_kraus(blur(WHOLE.kraus().numpy()))
    for found, truth in [(whole, WHOLE), (from_kraus, WHOLE), (heralded, HERALDED)]:
        np.testing.assert_allclose(found.choi, truth.choi, atol=error)
        np.testing.assert_allclose(success(found), success(truth), atol=error if truth is HERALDED else 1e-12, rtol=0)
    assert not cq.simulate(whole, [[1, 1j]], samples=10).heralded


@blurs
def test_a_blurred_state_and_povm_are_projected(blur, error):
    kets = qutip.rand_unitary(5, seed=3).full()
    projectors = np.einsum("im,in->imn", kets, kets.conj())
    rho, povm = cq.Probe(rho=blur(projectors[0]), data=DATA).rho, cq.Povm(blur(projectors)).operators[0]
    np.testing.assert_allclose(rho, projectors[0], atol=error)
    np.testing.assert_allclose(povm, projectors, atol=error)
    assert rho.trace() == pytest.approx(1, abs=1e-12) and np.linalg.eigvalsh(rho).min() > -1e-13
    assert np.abs(povm.sum(axis=0) - np.eye(5)).max() <= 1e-6 and np.linalg.eigvalsh(povm).min() >= -1e-8


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize(("levels", "rate"), [(4, 0.01), (10, 0.3)])
def test_a_propagator_at_default_tolerances(levels, rate):
    n, jumps = qutip.num(levels), [np.sqrt(rate) * qutip.destroy(levels)]
    solved = qutip.propagator(0.3 * n * (n - 1), 1.0, jumps)
    assert np.linalg.eigvalsh(qutip.to_choi(solved).full()).min() < -1e-7
    process = cq.from_qutip(solved)
    exact = linalg.expm(qutip.liouvillian(0.3 * n * (n - 1), jumps).full())
    np.testing.assert_allclose(cq.to_qutip(process).full(), exact, atol=2e-4)
    np.testing.assert_allclose(success(process), 1, atol=1e-12, rtol=0)


def test_what_is_physical_is_kept_bit_for_bit():
    leaky = cq.channels.displacement(0.1).process(4, n_max_in=2)
    assert 1e-7 < 1 - success(leaky)[0] < 1e-3
    for process in (WHOLE, HERALDED, leaky):
        assert torch.equal(cq.Process(process.choi, process.dim_in, process.dim_out).choi, process.choi)


def test_a_small_loss_is_not_taken_for_a_smaller_error():
    blurred = cq.Process((0.998 * WHOLE.choi).to(torch.complex64), 4, 4)
    np.testing.assert_allclose(success(blurred), 0.998, atol=1e-6)


def dented(size):
    """The identity on a qubit, with P(0→1) = −size."""
    return np.outer([1, 0, 0, 1], [1, 0, 0, 1]) + np.diag([size, -size, 0, 0])


REFUSED = [
    (lambda: cq.Process(dented(0.01), 2, 2), "eigenvalue -0.01,"),
    (lambda: cq.Process(1e-6 * dented(0.01), 2, 2), "eigenvalue -1e-08,"),
    (lambda: cq.Process(dented(0) + 0.02 * np.eye(4, k=3), 2, 2), "not Hermitian, by 0.02"),
    (lambda: cq.Process(cq.to_qutip(WHOLE).full(), 4, 4), "looks like a superoperator"),
    (lambda: cq.Process(WHOLE.tensor().permute(1, 2, 0, 3).reshape(16, 16), 4, 4), "transposed on one side"),
    (lambda: cq.Probe(rho=np.diag([1.01, -0.01]), data=DATA), "eigenvalue -0.01"),
    (lambda: cq.Probe(rho=np.diag([0.5, 0.49]), data=DATA), "trace is 0.99"),
    (lambda: cq.Probe(rho=[[0.5, 0.01], [0, 0.5]], data=DATA), "not Hermitian, by 0.01"),
    (lambda: cq.Povm([np.diag([1.01, 0]), np.diag([-0.01, 1])]), "eigenvalue -0.01"),
    (lambda: cq.Povm([np.diag([0.99, 0]), np.diag([0, 1])]), "miss it by 0.01"),
    (lambda: cq.Povm([[[1, 0.01], [0, 0]], [[0, -0.01], [0, 1]]]), "misses by 0.01"),
    (lambda: cq.Povm([np.diag([0.003, -0.001]), np.diag([-0.001, 0.003])] * 500), "eigenvalue -0.001"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_more_than_numerical_error_is_refused_with_its_size(call, message):
    with pytest.raises(cq.InputError, match=message):
        call()


@pytest.mark.parametrize("process", [cq.channels.attenuation(0.5).process(2), random_process(1, 2, 5)])
def test_a_transposed_process_is_called_so(process):
    swapped = process.tensor().permute(2, 0, 3, 1).reshape(process.choi.shape)
    with pytest.warns(cq.TomographyWarning, match="gains probability.*looks transposed"):
        cq.Process(swapped, process.dim_in, process.dim_out)


def test_adjoint_kraus_operators_are_called_transposed():
    with pytest.warns(cq.TomographyWarning, match="up to 1.75.*looks transposed"):
        cq.channels.kraus(cq.channels.attenuation(0.5).process(2).kraus().mH)


@pytest.mark.parametrize(
    "build",
    [
        lambda: cq.Process.from_kraus([qutip.destroy(4)]),
        lambda: cq.from_qutip(qutip.destroy(4)),
        lambda: cq.channels.photon_subtraction(1).process(3),
    ],
)
def test_a_gain_warns_once_at_the_callers_line_and_is_kept(build, tmp_path):
    with pytest.warns(cq.TomographyWarning, match="up to 3, .*Scale it down") as seen:
        process = build()
    assert [warning.filename for warning in seen] == [__file__]
    assert process.crop(2).success_probability([0, 0, 1]) == pytest.approx(2)
    assert cq.process_fidelity(cq.channels.photon_subtraction(0.1).process(3), process) == pytest.approx(1)
    process.save(tmp_path / "p.npz")
    with pytest.warns(cq.TomographyWarning, match="gains probability"):
        cq.load_process(tmp_path / "p.npz")
