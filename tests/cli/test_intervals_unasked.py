import numpy as np
import pytest
from matplotlib.figure import Figure

import csqpt_torch as cq

FIT = "fit data --out run --n-max 3 --phase-invariant --no-log"


@pytest.fixture(autouse=True)
def data(csqpt, monkeypatch):
    csqpt("simulate attenuation:0.7 --out data --samples 5000 --probes 0 0.1 0.2")
    monkeypatch.setattr("csqpt_torch._cli.finishing.write_report", lambda *arguments, overwrite: None)


def rows(text):
    return [line.split() for line in text.partition("m \\ k")[2].splitlines()[1:5]]


def hatched(plot, result):
    return len(plot(result, ax=Figure().subplots()).patches)


def test_intervals_come_unasked_and_open_values_are_not_printed(csqpt):
    status, text = csqpt(FIT)
    result = cq.load_result("run")
    assert status == 0 and result.trusted_n_max == 0 and result.settings["intervals"]
    assert "statistical only" in text and "[uncertainty]" in text
    assert rows(text)[0][0] == "0" and rows(text)[3] == ["3?", "?", "?", "?", "?"]
    assert hatched(cq.plots.transition_table, result) == 3 and hatched(cq.plots.choi_matrix, result) == 6
    status, text = csqpt(FIT, "--resume --no-intervals")
    assert status == 2 and "holds a result with intervals" in text and cq.load_result("run").intervals


def test_without_intervals_no_row_passes_for_known_and_they_can_be_added(csqpt):
    status, text = csqpt(FIT, "--no-intervals")
    result = cq.load_result("run")
    assert status == 0 and result.intervals is None
    assert [row[0] for row in rows(text)] == ["0?", "1?", "2?", "3?"] and hatched(
        cq.plots.transition_table, result
    ) == 4
    assert csqpt(FIT, "--resume --intervals")[0] == 0
    assert cq.load_result("run").trusted_n_max == 0
    np.testing.assert_array_equal(cq.load_result("run").process.choi, result.process.choi)


@pytest.mark.parametrize("stage", ["newton_problem", "ProfileSolver"])
def test_intervals_that_cannot_be_had_fail_the_command_only_if_asked_for(csqpt, monkeypatch, stage):
    def refuse(*arguments):
        raise cq.InputError("No room.")

    monkeypatch.setattr(f"csqpt_torch._fit.intervals.{stage}", refuse)
    status, text = csqpt(FIT)
    assert status == 0 and "intervals are left out. No room." in text and cq.load_result("run").converged
    status, text = csqpt(FIT, "--intervals --overwrite")
    assert status == 2 and "No room." in text and cq.load_result("run").converged


def test_a_fit_that_was_cut_short_gets_none_unasked(csqpt):
    assert csqpt(FIT, "--max-iterations 1")[0] == 3 and cq.load_result("run").intervals is None
