"""Seeded cases of every detector and feature give the numbers that were recorded, within their certificates."""

import json

import numpy as np
import pytest
import recorded

RECORDED = json.loads(recorded.FILE.read_text())


def test_every_case_is_recorded():
    assert list(RECORDED) == list(recorded.CASES)


@pytest.mark.parametrize("name", RECORDED)
def test_a_case_gives_its_recorded_numbers(name):
    found, wanted = recorded.numbers(name), RECORDED[name]
    assert found.keys() == wanted.keys() and found.get("exact") == wanted.get("exact")
    if "log_likelihood" in wanted:
        (value, gap), (wanted_value, wanted_gap) = found["log_likelihood"], wanted["log_likelihood"]
        assert value == pytest.approx(wanted_value, abs=max(gap, wanted_gap) + 1e-6)
        assert np.log(found["p_value"] + 1e-9) == pytest.approx(np.log(wanted["p_value"] + 1e-9), abs=0.1)
    assert found.get("estimates", []) == pytest.approx(wanted.get("estimates", []), abs=2e-3)
    for ends, (lower, upper) in zip(found["intervals"], wanted["intervals"], strict=True):
        assert ends == pytest.approx([lower, upper], abs=0.02 * (upper - lower) + 1e-12, nan_ok=True)
    for (cause, size), wanted_cause in zip(found.get("diagnosis", []), wanted.get("diagnosis", []), strict=True):
        assert [cause, pytest.approx(size, rel=0.01, abs=1e-3)] == wanted_cause
