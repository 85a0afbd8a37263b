"""Windows' ways, imitated: code pages, files that are held open, and GPUs without NCCL.

The launcher is tried with the ranks, in test_signals_and_ranks.py.
"""

import io
import os
import sys
import warnings

import pytest
import torch
from problems import quiet_fit
from trainers import EXPERIMENT

import csqpt_torch as cq
from csqpt_torch._support.console import printable
from csqpt_torch._training import trainer as commands_trainer

CODE_PAGES = ["cp1252", "cp437", "cp1251", "cp932", "ascii"]


@pytest.fixture(params=CODE_PAGES)
def console(request, monkeypatch):
    """Makes stdout and stderr strict in a code page. Returns a function that reads what they got."""

    def install():
        stream = io.TextIOWrapper(io.BytesIO(), request.param, write_through=True)
        monkeypatch.setattr(sys, "stdout", stream)
        monkeypatch.setattr(sys, "stderr", stream)
        return lambda: stream.buffer.getvalue().decode(request.param)

    return install


def test_results_warnings_and_errors_print(console):
    printed = console()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = cq.fit(cq.simulate("displacement:0.5j", [0, 0.9], samples=300), n_max=1, phase_invariant=True)
    with pytest.raises(cq.InputError) as error:
        cq.ChoiModel(1).float()
    print(result, *result.warnings, result.residuals, [each.message for each in caught], error.value, error)
    assert "P(m->k)" in printed() or "P(m→k)" in printed()
    assert "near 10^6" in printed() and "Probe 2 (" in printed() and "\\u" not in printed()


@pytest.mark.parametrize("console", ["ascii"], indirect=True)
def test_all_else_that_a_script_may_print(console):
    printed = console()
    experiment = cq.simulate("attenuation:0.5,phase-shift:1", [0, 0.4j], samples=600)
    doubted = cq.Experiment([cq.Probe(alpha=0.4, data=cq.HomodyneSamples(0, experiment.probes[0].data.quadrature / 2))])
    with warnings.catch_warnings(action="ignore"):
        model = cq.fit_model(experiment, "attenuation:free", n_max=2, replicas=1)
        misfit = cq.fit(doubted, n_max=1, n_max_in=0)
    assert doubted.warnings and model.remedies and misfit.diagnosis
    print(experiment, experiment.probes, doubted.warnings, cq.plan(1, samples=1000, runs=0), cq.channels.kerr())
    print(model, model.departures, model.remedies, model.warnings, misfit.diagnosis)
    assert "rule of thumb" in printed() and "\\u" not in printed()


def test_the_commands_print(console, csqpt):
    printed = console()
    assert csqpt("simulate kerr --out 数据ü --samples 50 --probes 0 0.2j")[0] == csqpt("inspect 数据ü")[0] == 0
    assert csqpt("inspect 数据ü/é")[0] == 2
    assert "= 0+0.2i" in printed() and "?" not in printed() and "does not exist" in printed()


def test_only_what_is_missing_is_spelled_out(monkeypatch):
    text = "|⟨α|n⟩|² ≈ 10⁻¹², Λ₁ at 90°, Ж"
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "utf-8"))
    for page, expected in {
        "utf-8": text,
        "cp1252": "|<alpha|n>|² ~ 10^-12, Lambda_1 at 90°, \\u0416",
        "ascii": "|<alpha|n>|^2 ~ 10^-12, Lambda_1 at 90 deg, \\u0416",
    }.items():
        monkeypatch.setattr("locale.getpreferredencoding", lambda _, page=page: page)  # as `open` would use it
        assert printable(text) == expected


@pytest.fixture
def scanner(monkeypatch):
    """Holds each file open for so many attempts to move or delete it, or for good if its name is in `stuck`."""

    class Scanner:
        attempts, stuck, refused = 3, (), {}

    def guarded(real):
        def action(*paths, **keywords):
            held = tuple(str(path) for path in paths if os.path.exists(path))
            count = Scanner.refused[held] = Scanner.refused.get(held, 0) + 1
            if held and (count <= Scanner.attempts or any(path.endswith(Scanner.stuck) for path in held)):
                raise PermissionError(13, "Access is denied")
            real(*paths, **keywords)

        return action

    monkeypatch.setattr(os, "replace", guarded(os.replace))
    monkeypatch.setattr(os, "unlink", guarded(os.unlink))
    monkeypatch.setattr("csqpt_torch._support.storage._PAUSES", (0,) * 8)
    return Scanner


def test_every_writer_waits_for_a_scanner(tmp_path, scanner):
    first, second = (quiet_fit(EXPERIMENT, n_max=2, keep=keep) for keep in (1, None))
    for result in (first, second):
        result.save(tmp_path / "run", overwrite=True)
        result.process.save(tmp_path / "p.npz", overwrite=True)
        cq.export_mat(result.process, tmp_path / "p.mat", overwrite=True)
        cq.export_transition_table(result.process, tmp_path / "p.csv", overwrite=True)
        cq.save_experiment(EXPERIMENT, tmp_path / "data", overwrite=True)
    assert cq.load_result(tmp_path / "run").process.n_max == cq.load_process(tmp_path / "p.npz").n_max == 2
    assert sorted(os.listdir(tmp_path / "run")) == ["process.npz", "summary.json"]
    assert len((tmp_path / "p.csv").read_text().splitlines()) == 4 and not list(tmp_path.rglob(".*"))


@pytest.mark.parametrize("name", ["summary.json", "process.npz", "uncropped.npz"])
def test_a_file_that_stays_open_leaves_the_old_result_whole(tmp_path, scanner, name):
    quiet_fit(EXPERIMENT, n_max=2, keep=1).save(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    scanner.stuck = (str(tmp_path / name),)
    with pytest.raises(cq.InputError, match=f"{name}: Access is denied. Close any program"):
        quiet_fit(EXPERIMENT, n_max=1).save(tmp_path, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("device", "has_nccl", "backend"), [("cuda:0", False, "gloo"), ("cuda:0", True, "nccl"), ("cpu", True, "gloo")]
)
def test_gloo_serves_where_nccl_cannot(monkeypatch, device, has_nccl, backend):
    class Trainer:
        def __init__(self, strategy, **_):
            self.strategy, self.fit = strategy, id

    monkeypatch.setattr(commands_trainer, "Trainer", Trainer)
    monkeypatch.setattr(commands_trainer, "checked_device", torch.device)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: has_nccl)
    assert commands_trainer.train(None, device, 2, None, []).strategy.process_group_backend == backend
