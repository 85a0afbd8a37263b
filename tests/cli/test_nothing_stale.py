"""A resumed run reuses a stored part only if all that it depends on is the same."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import quiet_fit

import csqpt_torch as cq
from csqpt_torch._cli import modelling

FIT = "fit data --out run --n-max 3 --keep 1 --phase-invariant --no-log"
EXPERIMENT = cq.simulate("attenuation:0.7", [0, 0.3, 0.3j], samples=20_000)


@pytest.fixture
def declare(csqpt, unreported):
    """Saves the experiment with the errors of its two lit probes' amplitudes, and with an uncertainty."""

    def save(first=0.0, second=0.0, **uncertainty):
        errors = zip(EXPERIMENT.probes, (0.0, first, second), strict=True)
        probes = [cq.Probe(alpha=probe.alpha, data=probe.data, alpha_error=error) for probe, error in errors]
        experiment = cq.Experiment(probes, uncertainty=cq.Uncertainty(**uncertainty))
        cq.save_experiment(experiment, "data", overwrite=True)
        return experiment

    save()
    return save


def test_a_model_is_kept_while_its_files_are_the_same_and_refitted_when_they_are_not(csqpt, declare, monkeypatch):
    fitted_model, calls = modelling.fitted_model, []

    def counted(experiment, request):
        calls.append(request.name)
        return fitted_model(experiment, request._replace(replicas=0))

    monkeypatch.setattr(modelling, "fitted_model", counted)
    assert csqpt(FIT, "--no-intervals --model attenuation:free")[0] == csqpt(FIT, "--resume")[0] == 0
    assert len(calls) == 1 and cq.load_result("run").model.calibration == []
    declare(amplitude=0.05)
    assert csqpt(FIT, "--resume")[0] == 0
    (interval,) = cq.load_result("run").model.parameters
    assert interval.budget.amplitudes == pytest.approx(1.96 * 2 * 0.05 * 0.7, rel=0.15)  # T goes as 1/α²

    summary = json.loads(Path("run/summary.json").read_text())
    summary["versions"]["csqpt-torch"] = "1.1.0"  # which could have kept a stale model
    Path("run/summary.json").write_text(json.dumps(summary))
    assert csqpt(FIT, "--resume")[0] == 0 and calls == ["attenuation:free"] * 3


def test_a_table_is_solved_anew_when_an_error_moves_to_another_probe(csqpt, declare):
    declare(first=0.03)
    assert csqpt(FIT)[0] == 0
    before = cq.load_result("run").intervals
    declare(second=0.03)
    assert csqpt(FIT, "--resume")[0] == 0
    after = cq.load_result("run").intervals
    fresh = quiet_fit(cq.load_experiment("data"), n_max=3, keep=1, phase_invariant=True, intervals=True).intervals
    np.testing.assert_array_equal(after.upper, fresh.upper)
    assert after.upper[1, 1] != before.upper[1, 1]


@pytest.mark.parametrize(("uncertainty", "is_kept"), [([], True), (["0.05", "0", "0", "0"], False)])
def test_a_table_of_format_2_is_kept_only_if_it_had_no_uncertainty(csqpt, declare, uncertainty, is_kept):
    assert csqpt(FIT)[0] == 0
    state = torch.load("run/checkpoint.pt", weights_only=True)
    table = {name: value for name, value in state["intervals"].items() if name not in ("cost", "calibration")}
    table["bounds"][1][1][1] = 0.987
    state = {"format_version": 2, "run": state["run"], "intervals": {**table, "uncertainty": uncertainty}}
    torch.save(state, "run/checkpoint.pt")
    assert csqpt(FIT, "--resume")[0] == 0
    assert (cq.load_result("run").intervals.upper[1, 1] == 0.987) == is_kept


def test_a_report_claims_no_uncertainty_that_the_intervals_lack(csqpt, declare):
    assert csqpt(FIT)[0] == 0
    with pytest.raises(cq.InputError, match="another uncertainty"):
        cq.write_report(declare(amplitude=0.05), cq.load_result("run"), "report.html")


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("summary.json", lambda content: content[:100]),
        ("summary.json", lambda content: json.dumps({**json.loads(content), "history": [1, 2, 3]}).encode()),
        ("summary.json", lambda content: json.dumps({**json.loads(content), "settings": None}).encode()),
        ("process.npz", lambda content: b""),
        ("uncropped.npz", None),
    ],
)
def test_a_damaged_result_is_set_aside_and_made_anew_from_the_checkpoint(csqpt, declare, name, damage):
    assert csqpt(FIT, "--no-intervals")[0] == 0
    shutil.copytree("run", "whole")
    path = Path("run", name)
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    broken = Path("run/summary.json").read_bytes()
    status, text = csqpt(FIT, "--resume")
    assert status == 0 and "made anew from the checkpoint" in text
    assert torch.equal(cq.load_result("run").uncropped.choi, cq.load_result("whole").uncropped.choi)
    assert Path("run/damaged/summary.json").read_bytes() == broken
