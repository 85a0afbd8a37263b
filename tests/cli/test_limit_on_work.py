"""Intervals that nobody asked for stop at a limit on their cost, hold even so, and can be finished."""

import re
import shlex
import signal

import numpy as np
import pytest
from problems import AMPLITUDES, TWISTED, quiet_fit

import csqpt_torch as cq
from csqpt_torch._core.layout import make_layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.probe_map import ProbeMap
from csqpt_torch._inference.error_bars.bounds.solver import newton_problem
from csqpt_torch._inference.error_bars.table import TableSolver

FIT = "fit data --out run --n-max 3 --phase-invariant --no-log"
BOUND = 8e8  # about what one bound costs here, which is all overhead
NO_START, GATE_ONLY = 1e9, 6.5e9


@pytest.fixture
def limit(csqpt, monkeypatch, unreported):
    """Every table counts as large, and is solved one bound at a time."""
    cq.save_experiment(cq.simulate("attenuation:0.7,phase-shift:0.4", [0, 0.25, 0.4j], samples=6000), "data")
    monkeypatch.setattr("csqpt_torch._inference.error_bars.table._QUICK_TABLE", 0)
    monkeypatch.setattr("csqpt_torch._inference.error_bars.bounds.newton_search._LARGEST_BATCH", 1)
    return lambda cost: monkeypatch.setattr("csqpt_torch._cli.finishing.UNASKED_WORK", cost)


def test_what_is_left_out_holds_is_named_and_is_finished_by_the_printed_command(csqpt, limit):
    limit(9 * BOUND)
    status, text = csqpt(FIT, "--overwrite")
    part = cq.load_result("run")
    assert status == 0 and part.unfinished == ["table"] and "Left out:" in text
    assert text.index("Converged? yes") < text.index("intervals: working") and "Model fits? yes" in text
    assert not part.intervals.unfinished[0, 0] and part.intervals.unfinished[0, 1:].all()
    assert part.trusted_n_max == 0, "the lower bound on P(0→0) bounds the rest of its row"

    command = shlex.split(text.partition("To finish the intervals: ")[2].splitlines()[0])
    assert command[0] == "csqpt" and "--overwrite" not in command
    status, text = csqpt(*command[1:])
    resumed = cq.load_result("run")
    assert status == 0 and resumed.unfinished == [] and resumed.intervals.unfinished is None and "Left out" not in text
    whole = quiet_fit(cq.load_experiment("data"), n_max=3, phase_invariant=True, intervals=True).intervals
    np.testing.assert_array_equal([resumed.intervals.lower, resumed.intervals.upper], [whole.lower, whole.upper])
    assert (part.intervals.lower <= whole.lower).all() and (part.intervals.upper >= 0.98 * whole.upper).all()

    assert csqpt(FIT, "--resume")[0] == 0 and cq.load_result("run").unfinished == []


def test_an_interrupted_run_spends_no_more_and_no_less(csqpt, limit, monkeypatch):
    limit(10 * BOUND)
    assert csqpt(FIT, "--out unbroken")[0] == 0
    advance, calls = TableSolver.advance, []

    def interrupted(self, watch):
        calls.append(self.solved)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGTERM)
        advance(self, watch)

    monkeypatch.setattr(TableSolver, "advance", interrupted)
    assert csqpt(FIT)[0] == 143 and csqpt(FIT, "--resume")[0] == csqpt(FIT, "--resume")[0] == 0
    broken, unbroken = (cq.load_result(name).intervals for name in ("run", "unbroken"))
    assert unbroken.unfinished.any()
    np.testing.assert_array_equal([broken.lower, broken.upper], [unbroken.lower, unbroken.upper])


def test_the_gate_and_the_model_come_before_the_table(csqpt, limit):
    limit(GATE_ONLY)
    status, _ = csqpt(FIT, "--code fock --gate rz:0.4 --model attenuation:free,phase-shift:0.4")
    result = cq.load_result("run")
    assert status == 0 and result.unfinished == ["table"]
    assert result.gate.fidelity.lower < (3.7 + 2 * 0.7**0.5) / 6 < result.gate.fidelity.upper < 1
    assert result.model.parameters[0].lower < 0.7 < result.model.parameters[0].upper


def test_figures_that_are_not_reached_span_all_that_is_physical_and_blame_no_data(csqpt, limit):
    limit(NO_START)
    status, text = csqpt(FIT, "--code fock --input-state fock:1 --target-state fock:1")
    result = cq.load_result("run")
    assert status == 0 and result.unfinished == ["gate", "output", "table"] and result.warnings == []
    for figure in (result.gate.fidelity, result.gate.leakage, result.output.fidelity, result.output.photons[1]):
        assert (figure.lower, figure.upper) == pytest.approx((0, 1))
    assert (result.output.mean_photons.upper, result.output.purity.lower) == (3, 0.25)
    assert (result.intervals.lower == 0).all() and (result.intervals.upper == 1).all()
    assert re.search(r"Trusted: +not assessed", text)
    assert f"{result.gate.fidelity.estimate:.3f}" in text and "NOT determined" not in text and "Error bars" not in text


@pytest.mark.parametrize("heralded", [False, True])
def test_a_state_that_is_not_reached(csqpt, limit, heralded):
    process = "photon-addition" if heralded else "displacement:0.3j"
    cq.save_experiment(cq.simulate(process, [0], samples=2000), "state")
    limit(NO_START)
    assert csqpt("fit state --out run --n-max-in 0 --no-log")[0] == 0
    result = cq.load_result("run")
    assert result.unfinished == ["output", "table"] and (result.intervals.upper == 1).all()


def test_a_large_table_beside_a_gate_is_unasked_in_python_too(monkeypatch):
    monkeypatch.setattr("csqpt_torch._core.solvers.low_rank._SMALLEST_LOW_RANK", 0)
    monkeypatch.setattr(
        "csqpt_torch._inference.error_bars.bounds.solver.LowRankSearch.expected_cost", lambda likelihood: 0
    )
    monkeypatch.setattr("csqpt_torch._fit.intervals.UNASKED_WORK", 0)
    experiment = cq.simulate(TWISTED, AMPLITUDES[:4], samples=2000, detector=cq.Parity())
    result = quiet_fit(experiment, n_max=2, n_max_in=1, code="fock", intervals=True)
    assert result.unfinished == ["table"] and result.gate.fidelity.lower > 0


@pytest.mark.parametrize(("n_max", "low_rank"), [(7, False), (13, True), (16, True), (20, True)])
def test_the_search_for_a_bound_is_chosen_by_its_cost(n_max, low_rank):
    """At the cut-off 16, a Newton search on 25 probes takes many times as long as the other does at 20."""
    layout = make_layout(n_max, n_max, 1, False, False, cq.ChoiModel(0).factor.device)
    vacua = np.tile(np.diag(np.eye(n_max + 1)[0]).astype(complex), (25, 1, 1))
    assert (newton_problem(Likelihood(ProbeMap(layout, vacua), [], np.ones(25))) is None) == low_rank
