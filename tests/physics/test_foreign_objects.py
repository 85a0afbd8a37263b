"""The dims and the type of an object from QuTiP or Qiskit are used or refused, wherever it goes in."""

import pickle

import numpy as np
import pytest
import qutip
import scipy.sparse
from problems import QUBIT_KETS, quiet_fit, random_process
from qiskit import quantum_info as info

import csqpt_torch as cq

DATA = cq.HomodyneSamples([0, 1], [0.1, -0.2])
LOSS = cq.channels.attenuation(0.5).process(8)
FIRST, SECOND = qutip.rand_unitary(3, seed=1), qutip.rand_unitary(3, seed=2)
BOTH = qutip.tensor(FIRST, SECOND)
PAIR = (qutip.basis([3, 3], [1, 0]) + 0.5j * qutip.basis([3, 3], [0, 2])).unit()
RHO = qutip.rand_dm(3, density=1, seed=4)
QUBIT = random_process(1, 2, 2)
QUBIT_SUPER = sum(qutip.to_super(qutip.Qobj(k)) for k in QUBIT.kraus().numpy())


def same(found, wanted):
    assert (found.modes, found.dim_in, found.dim_out) == (wanted.modes, wanted.dim_in, wanted.dim_out)
    np.testing.assert_allclose(found.choi, wanted.choi, atol=1e-12)


def two_modes(matrix):
    return info.Operator(matrix, input_dims=(3, 3), output_dims=(3, 3))


@pytest.mark.parametrize(
    "build",
    [
        lambda: cq.Process.from_kraus([BOTH]),
        lambda: cq.Process.from_kraus(np.array([BOTH, 0 * BOTH], dtype=object)),
        lambda: cq.Process.from_kraus([two_modes(BOTH.full())]),
        lambda: cq.Process.from_kraus([qutip.Qobj(BOTH.full())], modes=2),
        lambda: cq.Process.from_kraus([scipy.sparse.csr_array(BOTH.full())], modes=2),
        lambda: cq.channels.kraus([BOTH]).process(2),
        lambda: cq.Process(qutip.to_super(BOTH), 9, 9),
        lambda: cq.Process(qutip.Qobj(qutip.to_choi(BOTH).full(), dims=[[3] * 4] * 2), 9, 9),
        lambda: cq.Process(info.SuperOp(two_modes(BOTH.full())), 9, 9),
        lambda: cq.from_qutip(qutip.super_tensor(qutip.to_super(FIRST), qutip.to_super(SECOND))),
        lambda: cq.from_qutip(qutip.Qobj(BOTH.full()), modes=2),
        lambda: cq.from_qiskit(info.Kraus([BOTH.full()]), modes=2),
    ],
)
def test_operators_of_two_modes(build):
    process = build()
    assert (process.modes, process.n_max) == (2, 2)
    np.testing.assert_allclose(process.apply(PAIR), (BOTH * PAIR).proj().full(), atol=1e-12)


@pytest.mark.parametrize("form", [qutip.to_super, qutip.to_choi, qutip.to_chi])
def test_every_representation_of_qutip(form):
    same(cq.Process(form(QUBIT_SUPER), 2, 2), QUBIT)
    same(cq.from_qutip(form(QUBIT_SUPER)), QUBIT)


@pytest.mark.parametrize("form", [info.Choi, info.SuperOp, info.Kraus, info.Stinespring, info.Chi, info.PTM])
def test_every_representation_of_qiskit(form):
    channel = form(info.Kraus(list(QUBIT.kraus().numpy())))
    same(cq.Process(channel, 2, 2), QUBIT)
    same(cq.from_qiskit(channel), QUBIT)


@pytest.mark.parametrize(
    ("keyword", "state"),
    [
        ("ket", PAIR),
        ("rho", PAIR.proj()),
        ("rho", qutip.operator_to_vector(PAIR.proj())),
        ("ket", info.Statevector(PAIR.full(), dims=(3, 3))),
        ("rho", info.DensityMatrix(PAIR.proj().full(), dims=(3, 3))),
    ],
)
def test_states_of_two_modes(keyword, state):
    experiment = cq.simulate("identity", [state], samples=20)
    assert experiment.modes == 2
    np.testing.assert_allclose(experiment.probes[0].rho, PAIR.proj().full(), atol=1e-12)
    with pytest.raises(cq.InputError, match="dims of two modes"):
        LOSS.apply(state)
    with pytest.raises(cq.InputError, match="must all suit 1 mode"):
        cq.simulate("identity", [state], modes=1)
    with pytest.raises(cq.InputError, match="1 mode"):
        cq.Experiment([cq.Probe(**{keyword: state}, data=DATA)])


def test_a_stacked_state_is_unstacked_by_columns():
    stacked = qutip.operator_to_vector(RHO)
    np.testing.assert_allclose(cq.Probe(rho=stacked, data=DATA).rho, RHO.full(), atol=1e-12)
    np.testing.assert_allclose(LOSS.apply(stacked), LOSS.apply(RHO.full()))


def test_the_user_says_how_many_modes_a_plain_state_has():
    ket = PAIR.full()
    assert [cq.simulate("identity", [ket], samples=20, modes=modes).modes for modes in (None, 1, 2)] == [1, 1, 2]
    with pytest.raises(cq.InputError, match="acts on two modes"):
        cq.simulate("beam-splitter", [ket], modes=1)
    with pytest.warns(cq.TomographyWarning, match="dims of one mode with 9 levels"):
        output = cq.from_qutip(BOTH).apply(qutip.Qobj(ket))
    np.testing.assert_allclose(output, (BOTH * PAIR).proj().full(), atol=1e-12)


def test_a_povm_takes_its_modes_from_its_elements():
    elements = [(BOTH * qutip.basis([3, 3], [m, n])).proj() for m in range(3) for n in range(3)]
    assert cq.Povm(elements).modes == cq.Povm([[two_modes(each.full()) for each in elements]]).modes == 2
    assert cq.Povm([each.full() for each in elements]).modes == 1


@pytest.mark.parametrize("n_max", [2, 3, 7])
def test_qiskit_makes_qubits_of_one_mode(n_max):
    process = cq.channels.attenuation(0.5).then(cq.channels.kerr(0.3)).process(n_max)
    channel = info.Kraus(list(process.kraus().numpy()))
    same(cq.from_qiskit(channel, modes=1), process)
    if n_max == 3:
        with pytest.warns(cq.TomographyWarning, match="modes=1 or modes=2"):
            assert cq.from_qiskit(channel).modes == 2
        with pytest.warns(cq.TomographyWarning, match="modes=1 or modes=2"):
            same(cq.Process(channel, 4, 4), process)
    if n_max == 7:
        with pytest.raises(cq.InputError, match="modes=1 or modes=2"):
            cq.from_qiskit(channel)


@pytest.mark.parametrize(
    ("dim_in", "dim_out", "modes"),
    [
        *[(dim_in, dim_out, 1) for dim_in, dim_out in [(1, 1), (1, 3), (1, 4), (3, 1), (2, 3), (4, 4), (8, 4)]],
        *[(dim_in, dim_out, 2) for dim_in, dim_out in [(1, 4), (1, 9), (4, 1), (4, 4), (4, 9)]],
    ],
)
def test_every_export_comes_back_the_same(dim_in, dim_out, modes, tmp_path):
    choi = random_process(0, dim_in, dim_out, rank=4, heralded=True).choi
    process = cq.Process(choi, dim_in, dim_out, modes=modes)
    cq.export_mat(process, tmp_path / "p.mat")
    same(cq.from_qutip(cq.to_qutip(process)), process)
    same(cq.from_qiskit(pickle.loads(pickle.dumps(cq.to_qiskit(process)))), process)
    same(cq.load_process(tmp_path / "p.mat"), process)


def test_an_exported_state_is_a_state():
    state = cq.Process(RHO, 1, 3)
    np.testing.assert_allclose(qutip.vector_to_operator(cq.to_qutip(state)).full(), RHO.full(), atol=1e-12)
    for exported in (cq.to_qutip(state), cq.to_qiskit(state)):
        np.testing.assert_allclose(cq.Probe(rho=exported, data=DATA).rho, RHO.full(), atol=1e-12)
    same(cq.from_qutip(PAIR), cq.Process(PAIR.proj().full(), 1, 9, modes=2))


def test_a_damaged_mat_file_is_named(tmp_path):
    cq.export_mat(QUBIT, path := tmp_path / "p.mat")
    assert cq.process_fidelity(QUBIT, path) == pytest.approx(1)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(cq.InputError, match=r"p\.mat is corrupt"):
        cq.load_process(path)


def test_qutip_labels_an_oblong_choi_matrix_in_both_orders():
    whole, heralded = random_process(2, 2, 3), random_process(2, 2, 3, heralded=True)
    same(cq.from_qutip(qutip.kraus_to_choi([qutip.Qobj(k) for k in whole.kraus().numpy()])), whole)
    same(cq.Process(qutip.kraus_to_choi([qutip.Qobj(k) for k in heralded.kraus().numpy()]), 2, 3), heralded)
    with pytest.warns(cq.TomographyWarning, match="from dimension 2 to 3"):
        same(cq.from_qutip(qutip.to_choi(cq.to_qutip(heralded))), heralded)


def test_the_weights_and_kets_of_a_profile():
    counter = cq.Povm([np.diag([1, 0]), np.diag([0, 1])])
    experiment = cq.simulate(QUBIT, QUBIT_KETS, samples=300, detector=counter)
    profile = cq.Profile(experiment, quiet_fit(experiment, n_max=1))
    assert profile.linear(QUBIT_SUPER) == pytest.approx(profile.linear(QUBIT.choi))
    with pytest.raises(cq.InputError, match="dims of two modes"):
        profile.overlap([1], PAIR)
    with pytest.raises(cq.InputError, match="maps dimension 1 to 4"):
        profile.linear(qutip.operator_to_vector(qutip.qeye(4)))


REFUSED = [
    (lambda: LOSS.apply(PAIR.dag()), "it is a bra"),
    (lambda: LOSS.apply(qutip.to_super(FIRST) / 9), "superoperator or a channel"),
    (lambda: LOSS.apply(info.Choi(np.eye(4) / 4)), "superoperator or a channel"),
    (lambda: LOSS.apply(info.Statevector(np.eye(6)[0], dims=(2, 3))), r"sizes \[3, 2\]"),
    (lambda: LOSS.apply(qutip.basis([2, 2, 2], [0, 0, 1])), r"sizes \[2, 2, 2\]"),
    (lambda: cq.simulate("identity", [qutip.enr_fock([3, 3], 2, [1, 0])]), "restricted excitations"),
    (lambda: cq.Probe(ket=qutip.operator_to_vector(RHO), data=DATA), "vector of Fock amplitudes"),
    (lambda: cq.Probe(alpha=info.Statevector([1, 0]), data=DATA), "as ket or rho"),
    (lambda: cq.Process.from_kraus([qutip.to_super(FIRST)]), "holds a superoperator"),
    (lambda: cq.channels.kraus(info.Kraus([np.eye(2)])), "from_qiskit"),
    (lambda: cq.Povm([qutip.to_super(qutip.qeye(2))]), "holds a superoperator"),
    (lambda: cq.Process.from_kraus([BOTH], modes=1), "dims of two modes"),
    (lambda: cq.from_qutip(qutip.Qobj(np.eye(4, 9), dims=[[4], [3, 3]])), "one mode and of two"),
    (lambda: cq.from_qutip(qutip.tensor(QUBIT_SUPER, QUBIT_SUPER)), "super_tensor"),
    (lambda: cq.from_qutip(qutip.Qobj(np.eye(4), dims=QUBIT_SUPER.dims, superrep="pauli")), "'pauli'"),
    (lambda: cq.from_qutip([FIRST]), "from_kraus"),
    (lambda: cq.from_qiskit(info.Statevector([1, 0])), "Expected a Qiskit channel"),
    (lambda: cq.Process(cq.to_qutip(random_process(0, 2, 3)), 3, 2), "maps dimension 2 to 3"),
    (lambda: cq.Process(qutip.qeye([3, 2]) / 3, 2, 3), "input ⊗ output"),
    (lambda: cq.process_fidelity(QUBIT, QUBIT_SUPER), "from_qutip"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_cannot_be_meant_is_refused(call, message):
    with pytest.raises(cq.InputError, match=message):
        call()


def test_qiskits_standard_gates_are_refused_with_a_remedy_that_works():
    from qiskit.circuit.library import SGate
    from qiskit.quantum_info import Operator, PauliList

    with pytest.raises(cq.InputError, match="Wrap a gate or a circuit in qiskit"):
        cq.from_qiskit(SGate())
    for process in (cq.from_qiskit(Operator(SGate())), cq.Process.from_kraus([SGate()])):
        assert process.tensor()[1, 0, 1, 0].item() == pytest.approx(1j)
    for wrong in (PauliList(["X", "Z"]), Operator):
        with pytest.raises(cq.InputError):
            cq.from_qiskit(wrong)
