import json

import numpy as np
import pytest
import torch
from events import TAGS, runs

import csqpt_torch as cq

SMALL = "simulate attenuation:0.7,kerr --out data --samples 500 --probes 0 0.2 0.4j"
FIT = "fit data/experiment.toml --out run --n-max 3 --phase-invariant --tolerance 1e-3"


def test_the_demo(csqpt, tmp_path):
    (tmp_path / "demo").mkdir()
    status, text = csqpt("demo")
    folder = tmp_path / "demo-2"
    assert status == 0 and "steps/s" in text and "WARNING" not in text
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["converged"] and summary["gap"] <= 0.1 and summary["trace_violation"] < 1e-9
    assert {"log_likelihood", "iterations", "seconds", "warnings", "fit_p_value", "settings", "versions"} <= {*summary}
    with np.load(folder / "process.npz", allow_pickle=False) as saved:
        assert (saved["choi"].dtype, saved["dim_in"], saved["dim_out"], saved["format_version"]) == (complex, 9, 9, 1)
        np.testing.assert_allclose(saved["choi"].diagonal().reshape(9, 9).diagonal(1)[:3], [0.1, 0.2, 0.3], atol=0.01)
    (events,) = runs(tmp_path / "logs").values()
    assert TAGS | {"fidelity/process", "fidelity/worst_case"} <= set(events.Tags()["scalars"])
    assert (folder / "report.html").stat().st_size > 50_000


def test_nothing_is_replaced_unasked_and_resume_finishes_a_run(csqpt, tmp_path):
    assert csqpt(SMALL)[0] == 0
    assert csqpt(SMALL)[0] == 2
    status, text = csqpt(FIT, "--max-iterations 20 --no-log")
    assert status == 3 and "did not converge" in text and not cq.load_result("run").converged
    before = {path: path.read_bytes() for path in (tmp_path / "run").iterdir()}
    for flags, words in (("", "--overwrite"), ("--resume --method adam", "method = 'auto'")):
        status, text = csqpt(FIT, flags, "--no-log")
        assert status == 2 and words in text
    assert before == {path: path.read_bytes() for path in (tmp_path / "run").iterdir()}
    assert csqpt("fit data --out run --resume --intervals --no-log")[0] == 0
    whole = cq.fit(cq.load_experiment("data"), n_max=3, phase_invariant=True, tolerance=1e-3)
    assert torch.equal(cq.load_result("run").process.choi, whole.process.choi)
    assert "trusted_n_max" in json.loads((tmp_path / "run/summary.json").read_text())
    with np.load("run/intervals.npz") as saved:
        assert saved["lower"].shape == saved["upper"].shape == (4, 4)
    assert csqpt(FIT, "--resume --keep 1 --no-log")[0] == 2
    assert not (tmp_path / "logs").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fit missing.toml --out run", "missing.toml does not exist"),
        (f"{FIT} --device cuda:99", "not available"),
        (f"{FIT} --method rre", "Did you mean 'rer'"),
        (f"{FIT} --target nothing.npz", "does not exist"),
        (f"{FIT} --logdir data/probe1.csv", "--no-log"),
        (f"{FIT} --devices 0", "devices"),
        (f"{FIT} --tolerance nan", "tolerance"),
        ("fit data --out data/probe1.csv/run", "not a writable folder"),
        ("fit data --out broken --resume", "checkpoint.pt is corrupt"),
        ("simulate kerr --out other --saturation 1", "does not apply"),
        ("simulate kerr --out other --probes half", "--probes"),
        ("plan --photons 0", "photons"),
        ("fit data", "--out"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(csqpt, tmp_path, arguments, words):
    csqpt(SMALL)
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken/checkpoint.pt").write_bytes(b"PK\x03\x04 and no more")
    status, text = csqpt(arguments)
    assert status == 2 and words in text
    assert not (tmp_path / "run").exists()


def test_inspect_shows_what_was_understood(csqpt, tmp_path):
    (tmp_path / "a.csv").write_text("Phase (°);X\n0;1,0\n90;2,0\n180;6,0\n", encoding="utf-8")
    (tmp_path / "e.toml").write_text(
        "[detector]\nvacuum_variance = 2\n[[probe]]\nalpha = 1\nfile = 'a.csv'\ntrials = 30"
    )
    status, text = csqpt("inspect e.toml")
    assert status == 0
    for words in ("decimal commas", "3 samples in 30 trials", "0° to 180°", "mean 1.5, variance 1.167"):
        assert words in text


def test_compare(csqpt, tmp_path):
    csqpt(SMALL)
    status, text = csqpt(
        "compare data --n-max 3 --phase-invariant --methods rer newton,lbfgs --target attenuation:0.7,kerr"
    )
    rows = {line.split()[0]: line.split() for line in text.splitlines() if line.endswith("converged")}
    assert status == 0 and set(rows) == set(runs(tmp_path / "logs")) == {"rer", "newton", "lbfgs"}
    for row in rows.values():
        assert float(row[4]) <= float(row[5]) <= 0.1 and float(row[7]) > 0.9
    assert (tmp_path / "logs/compare/convergence.png").read_bytes().startswith(b"\x89PNG")


def test_plan(csqpt):
    status, text = csqpt("plan --photons 1 --samples 1e4 --efficiency 0.8 --runs 1")
    assert status == 0 and "Recommended probes" in text and "α_max = 0.01" in text


@pytest.mark.parametrize(
    ("process", "flags", "fit_flags"),
    [
        ("attenuation:0.6,phase-shift:1", "--detector heterodyne --added-noise 0.2", "--n-max 4"),
        ("attenuation:0.6,phase-shift:1", "--detector parity --readout-error 0.03", "--n-max 4"),
        ("attenuation:0.6,phase-shift:1", "--detector counting --saturation 1 --efficiency 0.7", "--n-max 4"),
        ("beam-splitter:0.3:1", "--efficiency 0.9 0.8 --samples 3000", "--n-max 2 --tolerance 2 --no-intervals"),
    ],
    ids=["heterodyne", "parity", "clicks", "two modes"],
)
def test_each_detector_recovers_a_known_process(csqpt, process, flags, fit_flags):
    probes = "0,0 0.3,0 0,0.3 0.2,0.2 0.2,0.2j 0.2,-0.2" if "beam" in process else "0 0.25j 0.5"
    assert csqpt(f"simulate {process} --out data --samples 30000 --probes {probes}", flags)[0] == 0
    assert csqpt("fit data --out run --phase-invariant --no-log", fit_flags)[0] == 0
    result = cq.load_result("run")
    assert result.fit_p_value > 0.01 and cq.process_fidelity(result.process, process, n_max_in=1) > 0.93
    assert cq.process_fidelity(result.process, "identity", n_max_in=1) < 0.7
