"""A program tests a warning by its code, wherever it meets it. What it holds are plain strings."""

import ast
import dataclasses
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import csqpt_torch as cq

ROOT = Path(__file__).parents[2]


def test_the_codes_of_a_fit_are_issued_kept_and_stored(tmp_path):
    experiment = cq.simulate("attenuation:0.8", [0, 0.5, 2.0], samples=2000)
    with pytest.warns(cq.TomographyWarning) as caught:
        result = cq.fit(experiment, n_max=2, phase_invariant=True, max_iterations=1)
    assert {"not-converged", "probe-overflow", "data-overflow"} <= {*result.warning_codes}
    assert [each.message.code for each in caught] == result.warning_codes
    result.save(tmp_path)
    for again in (cq.load_result(tmp_path), pickle.loads(pickle.dumps(result)), dataclasses.replace(result, gap=1)):
        assert [(notice, notice.code) for notice in again.notices] == list(
            zip(result.warnings, result.warning_codes, strict=True)
        )
        assert {type(warning) for warning in again.warnings} == {str}
    assert dataclasses.replace(result, warnings=["One of my own."]).warning_codes == ["other"]


def test_a_model_keeps_its_codes(tmp_path):
    with pytest.warns(cq.TomographyWarning):
        model = cq.fit_model(cq.simulate("identity", [0], samples=500), "attenuation:free", n_max=2, replicas=2)
    model.save(tmp_path / "model.npz")
    assert "undetermined" in cq.load_model(tmp_path / "model.npz").warning_codes


def test_an_experiment_has_codes_before_any_fit():
    data = cq.HomodyneSamples(np.zeros(500), np.random.default_rng(0).normal(0, 0.7, 500))
    assert [notice.code for notice in cq.Experiment([cq.Probe(alpha=0.3, data=data)]).notices] == ["phases"]


def test_the_reference_lists_each_code_and_no_other():
    used = {"file", "other"}
    for path in (ROOT / "csqpt_torch").rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(call, ast.Call) and getattr(call.func, "id", "") in ("Notice", "coded"):
                used |= {call.args[0].value} if isinstance(call.args[0], ast.Constant) else set()
    table = (ROOT / "docs/reference/python.md").read_text(encoding="utf-8").partition("## Warnings")[2]
    first_cells = " ".join(re.findall(r"(?m)^\| (`.*?) \|", table.partition("\n## ")[0]))
    assert set(re.findall(r"`([\w-]+)`", first_cells)) == used
