"""Checkpoints that format version 2 wrote, on the experiment of format 1. They are never rewritten."""

import shutil
from pathlib import Path

import pytest
import torch
from problems import quiet_fit

import csqpt_torch as cq

FOLDER = Path(__file__).parent
EXPERIMENT = FOLDER / "format1/experiment.toml"


@pytest.mark.parametrize("name", ["auto", "rer", "newton", "thin"])
def test_the_commands_checkpoint(csqpt, tmp_path, name):
    (tmp_path / "run").mkdir()
    saved = torch.load(shutil.copy(FOLDER / f"format2/{name}.pt", tmp_path / "run/checkpoint.pt"), weights_only=True)
    assert saved["format_version"] == 2
    assert ("unchecked" in saved["run"]["climb"]["solver"]) == (name == "thin")
    assert csqpt("fit", EXPERIMENT, "--out run --resume --no-log")[0] == 0
    result = cq.load_result("run")
    assert tuple(result.history[0]) == saved["run"]["history"][0]
    shape = {key: result.settings[key] for key in ("n_max", "n_max_in", "phase_invariant", "tolerance")}
    fresh = quiet_fit(cq.load_experiment(EXPERIMENT), **shape)
    assert result.log_likelihood == pytest.approx(fresh.log_likelihood, abs=0.01)
