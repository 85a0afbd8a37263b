import numpy as np
import pytest
import qutip
from problems import random_process
from qiskit import quantum_info as info
from qiskit.circuit import library

import csqpt_torch as cq
from csqpt_torch._physics.encoding.codes import read_words
from csqpt_torch._physics.encoding.gates import read_gate
from csqpt_torch._physics.encoding.kets import density
from csqpt_torch._physics.encoding.text import as_numbers, label_of, read_text


def random_words(seed, count, dim):
    return info.random_unitary(dim, seed=seed).data[:count]


@pytest.mark.parametrize("seed", range(3))
def test_a_restriction_and_its_pauli_transfer_matrix_are_qiskits(seed):
    process, words = random_process(seed, 4, 5, heralded=seed == 2), random_words(seed, 2, 4)
    kraus = [np.pad(words, ((0, 0), (0, 1))).conj() @ each @ words.T for each in process.kraus().numpy()]
    for given in (words, [qutip.Qobj(word) for word in words], [info.Statevector(word) for word in words]):
        restricted = process.restrict(given)
        np.testing.assert_allclose(restricted.choi, info.Choi(info.Kraus(kraus)).data, atol=1e-12)
    np.testing.assert_allclose(restricted.pauli_transfer_matrix(), info.PTM(info.Kraus(kraus)).data, atol=1e-12)


def test_codes_of_two_modes():
    splitter = cq.channels.beam_splitter(0.8, 0.4).process(2)
    t, r = 0.8**0.5, 0.2**0.5 * np.exp(0.4j)
    expected = cq.Process.from_kraus([[[t, -r.conjugate()], [r, t]]])
    rails = [qutip.basis([2, 2], [1, 0]), qutip.basis([4, 4], [0, 1])]
    for code in ("dual-rail", rails):
        np.testing.assert_allclose(splitter.restrict(code).choi, expected.choi, atol=1e-12)
    two_qubits = splitter.restrict("fock")
    assert two_qubits.success_probability([0, 0, 0, 1]) == pytest.approx((0.8 - 0.2) ** 2)  # the rest bunches
    expected = info.PTM(info.Choi(two_qubits.choi.numpy())).data
    np.testing.assert_allclose(two_qubits.pauli_transfer_matrix(), expected, atol=1e-12)


def test_named_codes():
    def same(name, *kets):
        words = read_words(name, 1)
        for word, ket in zip(words, kets, strict=True):
            np.testing.assert_allclose(word, ket.unit().full()[: len(word), 0], atol=1e-9)

    alpha, n = 1.1 + 0.5j, [qutip.basis(60, k) for k in range(10)]
    a = [qutip.coherent(60, alpha * 1j**k) for k in range(4)]
    same("fock:1:3", n[1], n[3])
    same("binomial", n[0] + n[4], n[2])
    same("binomial:2:2", n[0] + 3**0.5 * n[6], 3**0.5 * n[3] + n[9])
    same("cat:1.1+0.5j", a[0] + a[2], a[0] - a[2])
    same("cat:1.1+0.5j:4", a[0] + a[1] + a[2] + a[3], a[0] - a[1] + a[2] - a[3])


def test_named_states():
    alpha = 0.7 - 0.4j
    kets = {
        "coherent:0.7-0.4j": qutip.coherent(90, alpha),
        "odd-cat:0.7-0.4j": qutip.coherent(90, alpha) - qutip.coherent(90, -alpha),
        "squeezed:0.3:1": qutip.squeeze(90, 0.3 * np.exp(1j)) * qutip.basis(90, 0),
        "0, 3, 4j": 3 * qutip.basis(90, 1) + 4j * qutip.basis(90, 2),
    }
    for name, ket in kets.items():
        rho = density(name, "state", 1)
        np.testing.assert_allclose(rho, ket.unit().proj().full()[: len(rho), : len(rho)], atol=1e-9)
    np.testing.assert_allclose(density("fock:2:1", "state", 2), qutip.basis([3, 3], [2, 1]).proj().full())


def test_named_gates_are_qiskits():
    known = library.get_standard_gate_name_mapping()
    gates = {name: known[name.lower()] for name in ("X", "Y", "Z", "H", "S", "Sdg", "T", "Tdg", "SX", "cz", "swap")}
    gates |= {"rx:0.3": library.RXGate(0.3), "ry:0.3": library.RYGate(0.3), "rz:0.3": library.RZGate(0.3)}
    for name, gate in gates.items():
        assert info.Operator(read_gate(name, 2**gate.num_qubits)).equiv(gate), name
    assert info.Operator(read_gate("cnot", 4)).equiv(info.Operator(library.CXGate()).reverse_qargs())


def test_numbers_pass_through_text_exactly():
    words = random_words(0, 2, 3) * [1, 1e-200, 0]
    text = as_numbers("a = b, c.npy", words)
    assert label_of(text) == "a = b, c.npy" and np.array_equal(read_text(text, "code", {}), words)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([[1, 0], [0.6, 0.8]], "not orthonormal: words 0 and 1 overlap by 0.6"),
        ([[1, 0, 1], [0, 1, 0]], "not orthonormal: word 0 has the norm 1.414"),
        ([[1, 0], [0, 0]], "not orthonormal: word 1 has the norm 0"),
        (np.eye(4)[:, :2], "transpose it"),
        ("binomial", "0.5 of its weight above the cut-off 3.*cut-off of 4"),
        ("cat:1", "above the cut-off 3"),
        ("cat", "Write cat:alpha:legs"),
        ("cat:1:3", "even number of legs"),
        ("binomal", "Did you mean 'binomial'"),
        ("dual-rail", "two modes"),
        ([qutip.basis([2, 2], [0, 1])], "dims of two modes"),
        ([qutip.basis(2, 0).dag()], "must be a ket"),
        ([np.eye(2), np.eye(2)], "must be a ket"),
        ([1, 0], "list of kets"),
        ([], "list of kets"),
        (None, "list of kets"),
        ("1,0;0,x", "Cannot read the code"),
    ],
)
def test_bad_code_words(words, cause):
    with pytest.raises(cq.InputError, match=cause):
        random_process(0, 5, 4).restrict(words)


@pytest.mark.parametrize(
    ("gate", "cause"),
    [
        (np.eye(3), "wrong size"),
        ("cz", "wrong size"),
        ([[1, 1], [1, -1]], "not unitary"),
        (qutip.to_super(qutip.sigmax()), "superoperator"),
        ("rx", "Write rx:angle"),
    ],
)
def test_bad_gates(gate, cause):
    with pytest.raises(cq.InputError, match=cause):
        read_gate(gate, 2)
