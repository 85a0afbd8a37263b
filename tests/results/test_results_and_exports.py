import csv
import dataclasses
import json
import sys

import numpy as np
import pytest
import qutip
import scipy.io
import torch
from problems import random_process
from qiskit import quantum_info

import csqpt_torch as cq

PROCESS = random_process(0, dim_in=2, dim_out=3)
KRAUS, RHO = PROCESS.kraus().numpy(), np.array([[0.7, 0.2 - 0.3j], [0.2 + 0.3j, 0.3]])
OUTPUT = sum(k @ RHO @ k.conj().T for k in KRAUS)


def test_qutip():
    np.testing.assert_allclose(cq.to_qutip(PROCESS)(qutip.Qobj(RHO)).full(), OUTPUT, atol=1e-12)
    theirs = sum(qutip.sprepost(qutip.Qobj(k), qutip.Qobj(k).dag()) for k in KRAUS)
    for form in (theirs, qutip.to_choi(theirs)):
        torch.testing.assert_close(cq.from_qutip(form).choi, PROCESS.choi)


def test_qiskit():
    np.testing.assert_allclose(quantum_info.DensityMatrix(RHO).evolve(cq.to_qiskit(PROCESS)).data, OUTPUT, atol=1e-12)
    torch.testing.assert_close(cq.from_qiskit(quantum_info.Kraus(list(KRAUS))).choi, PROCESS.choi)


def test_two_modes_keep_their_order_in_both():
    first, second = qutip.rand_unitary(3, seed=1), qutip.rand_unitary(3, seed=2)
    process = cq.Process.from_kraus([np.kron(first.full(), second.full())], modes=2)
    from_qiskit = cq.from_qiskit(quantum_info.Operator(first.full()).tensor(quantum_info.Operator(second.full())))
    round_trips = (cq.from_qutip(cq.to_qutip(process)), cq.from_qiskit(cq.to_qiskit(process)))
    for other in (cq.from_qutip(qutip.tensor(first, second)), from_qiskit, *round_trips):
        assert other.modes == 2
        torch.testing.assert_close(other.choi, process.choi)


@pytest.mark.parametrize(("convert", "module"), [(cq.to_qutip, "qutip"), (cq.to_qiskit, "qiskit.quantum_info")])
def test_a_missing_package_names_its_extra(monkeypatch, convert, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"csqpt-torch\[{module.partition('.')[0]}\]"):
        convert(PROCESS)


def test_exports(tmp_path):
    cq.export_mat(PROCESS, tmp_path / "p.mat")
    saved = scipy.io.loadmat(tmp_path / "p.mat")
    np.testing.assert_allclose(np.einsum("mn,mnjk->jk", RHO, saved["tensor"]), OUTPUT, atol=1e-12)
    np.testing.assert_array_equal(saved["choi"], PROCESS.choi)
    cq.export_transition_table(PROCESS, tmp_path / "p.csv")
    header, *rows = csv.reader((tmp_path / "p.csv").read_text().splitlines())
    assert header == ["photons_in", "out_0", "out_1", "out_2"]
    np.testing.assert_allclose(np.array(rows, dtype=float)[:, 1:], (np.abs(KRAUS) ** 2).sum(axis=0).T)


@pytest.fixture(scope="module")
def result():
    experiment = cq.simulate("photon-addition", [0, 0.1, 0.2], samples=300)
    return cq.fit(experiment, n_max=3, keep=1, phase_invariant=True, intervals=True, target="photon-addition")


def test_a_result_reads_back_whole(result, tmp_path):
    result.save(tmp_path)
    loaded = cq.load_result(tmp_path)
    for field in dataclasses.fields(result):
        before, after = getattr(result, field.name), getattr(loaded, field.name)
        if isinstance(before, cq.Process):
            assert torch.equal(before.choi, after.choi)
        else:
            np.testing.assert_equal(*((vars(before), vars(after)) if field.name == "intervals" else (before, after)))
    assert repr(loaded) == repr(result)
    assert (loaded.process.n_max, loaded.uncropped.n_max) == (1, 3)


def test_a_result_is_replaced_only_on_request_and_then_wholly(result, tmp_path):
    result.save(tmp_path)
    other = dataclasses.replace(
        result, intervals=None, process=result.uncropped, settings={**result.settings, "keep": None}
    )
    with pytest.raises(cq.InputError, match="exists already"):
        other.save(tmp_path)
    assert cq.load_result(tmp_path).process.n_max == 1
    other.save(tmp_path, overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["process.npz", "summary.json"]


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("summary.json", lambda raw: raw[:200], "summary.json is corrupt"),
        ("summary.json", lambda raw: b"[]", "corrupt"),
        ("summary.json", lambda raw: json.dumps({**json.loads(raw), "format_version": 2}).encode(), "newer"),
        ("summary.json", lambda raw: raw.replace(b'"gap"', b'"gop"'), "corrupt"),
        ("process.npz", lambda raw: raw[:-40], "process.npz is corrupt"),
        ("intervals.npz", lambda raw: raw + b"\0", "intervals.npz is corrupt"),
    ],
)
def test_damage_is_named(result, tmp_path, name, change, words):
    result.save(tmp_path)
    (tmp_path / name).write_bytes(change((tmp_path / name).read_bytes()))
    with pytest.raises(cq.InputError, match=words):
        cq.load_result(tmp_path)
