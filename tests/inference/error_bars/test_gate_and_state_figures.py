import dataclasses
import pickle

import numpy as np
import pytest
import qutip
from outside_data import needs_outside_data, teleporter_toml
from problems import QUBIT_KETS, quiet_fit, random_process
from qiskit import quantum_info as info
from scipy import optimize, special

import csqpt_torch as cq
from csqpt_torch._inference.error_bars.figures.gate import gate_figures
from csqpt_torch._inference.error_bars.figures.means import Means
from csqpt_torch._inference.error_bars.figures.state import state_figures
from csqpt_torch._report.method import method_paragraph

SIX = [np.array(ket) / np.linalg.norm(ket) for ket in QUBIT_KETS]
PAULI_BASES = cq.Povm(np.reshape([np.outer(ket, ket.conj()) for ket in SIX], (3, 2, 2, 2)))
DAMPED_T = "phase-shift:0.7854,attenuation:0.9"


@pytest.mark.parametrize("size", [2, 3])
def test_gate_fidelity_is_qutips_where_nothing_leaks(size):
    process = random_process(size, size, size)
    words, gate = (info.random_unitary(size, seed=seed).data for seed in (1, 2))
    figures = gate_figures(Means(process), words, qutip.Qobj(gate), heralded=False)
    kraus = [qutip.Qobj(words.conj() @ each @ words.T) for each in process.kraus().numpy()]
    expected = qutip.average_gate_fidelity(qutip.kraus_to_super(kraus), qutip.Qobj(gate))
    assert figures.fidelity.estimate == pytest.approx(expected) and figures.leakage.estimate == pytest.approx(0)


@pytest.mark.parametrize("heralded", [False, True])
def test_gate_figures_are_the_means_over_six_states_where_it_leaks(heralded):
    process, gate = random_process(0, 4, 5, heralded=heralded), info.random_unitary(2, seed=3).data
    words = np.pad(info.random_unitary(3, seed=4).data[:2], ((0, 0), (0, 2)))
    outputs = [process.apply((ket @ words)[:4]).numpy() for ket in SIX]
    success = np.mean([rho.trace().real for rho in outputs])
    kept = [words.conj() @ rho @ words.T / success for rho in outputs]
    fidelity = np.mean([np.vdot(gate @ ket, rho @ gate @ ket).real for ket, rho in zip(SIX, kept, strict=True)])
    figures = gate_figures(Means(process), words, gate, heralded=heralded)
    assert figures.fidelity.estimate == pytest.approx(fidelity)
    assert figures.leakage.estimate == pytest.approx(1 - np.mean([rho.trace().real for rho in kept]))
    assert figures.success.estimate == pytest.approx(success) if heralded else figures.success is None


def test_the_figures_of_a_heralded_output_are_qutips():
    process, ket, target = random_process(1, 3, 4, heralded=True), [0.6, 0.64j, 0.48], qutip.coherent(4, 0.3 + 0.5j)
    output = qutip.Qobj(process.apply(ket).numpy())
    rho, mixed = output / output.tr(), qutip.rand_dm(4, seed=1)
    figures = state_figures(Means(process), ket, target, heralded=True)
    assert [each.estimate for each in figures.photons] == pytest.approx(rho.diag().real)
    expected = (qutip.expect(qutip.num(4), rho), rho.purity(), qutip.wigner(rho, [0.0], [0.0])[0, 0])
    expected += (qutip.fidelity(rho, target) ** 2, output.tr())
    assert [each.estimate for each in figures[1:]] == pytest.approx(np.real(expected), abs=1e-7)
    to_mixed = state_figures(Means(process), ket, mixed, heralded=True).fidelity
    assert to_mixed.estimate == pytest.approx(qutip.fidelity(rho, mixed) ** 2, abs=1e-6)


def test_a_heralded_qubits_intervals_are_those_of_its_binomial_counts():
    """Given success, each Bloch component is a binomial proportion, whatever the rate of success."""
    counts = np.array([[800.0, 200], [600, 400], [300, 700]])
    probe = cq.Probe(alpha=0, data=cq.PovmCounts(counts), trials=10_000)
    experiment = cq.Experiment([probe], PAULI_BASES)
    result = cq.fit(experiment, n_max=1, n_max_in=0, tolerance=1e-3, intervals=True, target_state=[1, -1j])
    np.testing.assert_allclose(result.state, [[0.8, 0.1 + 0.2j], [0.1 - 0.2j, 0.2]], atol=2e-3)

    def log_likelihood(bloch):
        return (counts * np.log((1 + np.outer(bloch, [1, -1])) / 2)).sum()

    def extreme(function, freedom):
        best = np.array([0.6, 0.2, -0.4])
        level = log_likelihood(best) - special.chdtri(freedom, 0.05) / 2
        inside = {"type": "ineq", "fun": lambda bloch: log_likelihood(bloch) - level}
        return -optimize.minimize(lambda b: -function(b), best, constraints=inside, bounds=[(-0.99, 0.99)] * 3).fun

    wide = 1.5 + 1.25 * 2  # for two levels
    fidelity, purity = result.output.fidelity, result.output.purity
    assert fidelity.upper == pytest.approx(extreme(lambda b: (1 - b[2]) / 2, wide), abs=0.002)
    assert fidelity.lower == pytest.approx(-extreme(lambda b: -(1 - b[2]) / 2, wide), abs=0.002)
    assert purity.upper == pytest.approx(extreme(lambda b: (1 + b @ b) / 2, wide), abs=0.004)
    assert purity.lower == pytest.approx(-extreme(lambda b: -(1 + b @ b) / 2, wide), abs=0.004)
    assert result.output.success == pytest.approx((0.2898, 0.3, 0.3103), abs=5e-4)


def test_the_intervals_of_a_pure_state_reach_one():
    ket = np.array([0.6, 0.64j, 0.48, 0, 0])
    experiment = cq.simulate(cq.Process.from_kraus([ket[:, None]]), [0], samples=2000)
    result = quiet_fit(experiment, n_max=4, n_max_in=0, intervals=True, target_state=ket)
    for figure in (result.output.purity, result.output.fidelity):
        assert figure.upper == pytest.approx(1) and 0.85 < figure.lower < figure.estimate < 0.9999
    assert result.intervals.upper[0].tolist() == [each.upper for each in result.output.photons]
    assert "P(m" not in repr(result) and repr(result).startswith("State:      determined")


def test_a_purity_that_the_data_leave_open_spans_its_range():
    """Populations alone, which are equal, say nothing of the coherence."""
    experiment = cq.Experiment(
        [cq.Probe(alpha=0, data=cq.PovmCounts([[5000, 5000]]))], cq.Povm([[np.diag([1, 0]), np.diag([0, 1])]])
    )
    result = cq.fit(experiment, n_max=1, n_max_in=0, intervals=True)
    assert result.output.purity == pytest.approx((0.5, 0.5, 1), abs=1e-3)
    assert "NOT determined" in repr(result)


@pytest.fixture(scope="module")
def gate_result():
    experiment = cq.simulate(DAMPED_T, QUBIT_KETS, samples=3000, detector=PAULI_BASES)
    asked = {"code": [[1, 0], [0, 1j]], "gate": np.diag([1, 1j**0.5]), "input_state": "1,1j", "target_state": [1, 0]}
    return experiment, cq.fit(experiment, n_max=1, intervals=True, **asked)


def test_a_result_keeps_the_figures_that_a_profile_gives(gate_result, tmp_path):
    experiment, result = gate_result
    profile = cq.Profile(experiment, result)
    assert result.gate.fidelity.lower < (3.9 + 2 * 0.9**0.5) / 6 < result.gate.fidelity.upper
    assert profile.gate_fidelity("fock", "T") == pytest.approx(result.gate.fidelity, abs=1e-3)
    assert profile.output([1, 1j], target="vacuum").fidelity == pytest.approx(result.output.fidelity, abs=1e-3)
    result.save(tmp_path)
    for copied in (cq.load_result(tmp_path), pickle.loads(pickle.dumps(result))):
        assert (copied.gate, copied.output, repr(copied)) == (result.gate, result.output, repr(result))
        assert copied.gate.fidelity.budget == result.gate.fidelity.budget and copied.state is None


def test_a_heralded_gate_with_and_without_its_success():
    experiment = cq.simulate(cq.channels.kraus([np.diag([0.5, 0.5j])]), QUBIT_KETS, samples=500, detector=PAULI_BASES)
    profile = cq.Profile(experiment, cq.fit(experiment, n_max=1))
    plain, given = (profile.gate_fidelity("fock", "S", given_success=each) for each in (False, True))
    assert plain.lower < 0.25 < plain.upper < 0.27 and 0.97 < given.lower < given.upper == 1


def test_probes_that_do_not_determine_the_code_space_are_named():
    experiment = cq.simulate(DAMPED_T, QUBIT_KETS[:2], samples=3000, detector=PAULI_BASES)
    result = quiet_fit(experiment, n_max=1, code="fock", intervals=True)
    assert "do not determine the gate on the code space" in result.warnings[-1]
    assert "average gate fidelity         ?" in repr(result)
    with pytest.warns(cq.TomographyWarning, match="do not determine the gate"):
        cq.Profile(experiment, result).gate_fidelity("fock", "T")
    faint = cq.simulate("identity", [0, 0.2, 0.4], samples=300)
    result = quiet_fit(faint, n_max=4, phase_invariant=True, code="binomial", input_state="fock:3")
    assert ["events' worth" in warning for warning in result.warnings[-2:]] == [True, True]
    assert np.isnan(result.gate.fidelity.lower) and "not assessed" in repr(result)


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"gate": "X"}, "Give the code too"),
        ({"code": "binomial"}, "above the cut-off 1"),
        ({"code": "fock", "gate": np.eye(3)}, "wrong size"),
        ({"code": "words.npy"}, "words.npy does not exist"),
        ({"target_state": "fock:1"}, "Give the input_state"),
        ({"input_state": "fock:2"}, "above the cut-off 1"),
        ({"input_state": "1"}, "Unknown state '1'"),
    ],
)
def test_requests_are_refused_before_the_fit(gate_result, asked, cause):
    with pytest.raises(cq.InputError, match=cause):
        cq.fit(gate_result[0], n_max=1, **asked)


def test_the_command_reads_words_from_a_file_and_resumes_without_it(csqpt, tmp_path, monkeypatch):
    monkeypatch.setattr("csqpt_torch._cli.finishing.write_report", lambda *arguments, **keywords: None)
    cq.save_experiment(cq.simulate("phase-shift:1.57", QUBIT_KETS, samples=300), "lab")
    np.save("words.npy", np.array([[1, 1j], [1, -1j]]) / 2**0.5)
    command = "fit lab/experiment.toml --out run --no-log --no-intervals"
    status, printed = csqpt(command, "--n-max 1 --code words.npy --gate rx:1.57")
    assert status == 0 and "As the gate rx:1.57 on the code words.npy" in printed
    (tmp_path / "words.npy").unlink()
    assert csqpt(command, "--resume")[0] == 0 and cq.load_result("run").gate.fidelity.estimate > 0.9
    status, printed = csqpt(command, "--resume --gate X")
    assert status == 2 and "another gate" in printed


def test_the_pauli_transfer_picture(gate_result):
    from matplotlib.figure import Figure

    result = gate_result[1]
    ax = cq.plots.pauli_transfer_matrix(result, ax=Figure().subplots())
    c = 0.45**0.5
    expected = [[1, 0, 0, 0], [0, c, -c, 0], [0, c, c, 0], [0.1, 0, 0, 0.9]]
    np.testing.assert_allclose(ax.images[0].get_array(), expected, atol=0.05)
    assert "hatched" not in ax.get_title()
    strict = dataclasses.replace(result, settings={**result.settings, "trusted_width": 1e-3})
    assert "hatched" in cq.plots.pauli_transfer_matrix(strict, ax=Figure().subplots()).get_title()


def test_the_method_of_a_gate_measured_by_a_povm(gate_result):
    text = method_paragraph(*gate_result)
    assert all(words in text for words in ("6 known states", "POVM", "18,000 events", "statistical only", "leakage"))


@needs_outside_data
def test_the_measured_teleporter_beats_the_classical_limit(tmp_path):
    experiment = cq.load_experiment(teleporter_toml(tmp_path, 0.5))
    profile = cq.Profile(experiment, quiet_fit(experiment, n_max=4, n_max_in=1))
    lower, estimate, upper = profile.gate_fidelity([[1, 0], [0, 1]], np.eye(2))
    assert estimate == pytest.approx(0.928, abs=0.001) and 2 / 3 < lower < upper < 1
