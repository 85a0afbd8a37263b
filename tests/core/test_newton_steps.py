"""The low-rank Newton system against the whole one, written out from the literal transcription."""

import numpy as np
import pytest
import torch
from literal import Literal
from problems import AMPLITUDES, TWISTED, assert_physical, quiet_fit, random_process

import csqpt_torch as cq
from csqpt_torch._core.layout import make_layout
from csqpt_torch._core.newton import curvature, problem, rows, system
from csqpt_torch._core.solvers.newton import Newton
from csqpt_torch._experiment.experiment import records_of
from csqpt_torch._experiment.problem import Problem

pytestmark = pytest.mark.usefixtures("undiagnosed")
MIXED = [0.7 * np.outer(a, a.conj()) / np.vdot(a, a) + 0.1 * np.eye(3) for a in np.array([[1, 2j, 0], [1, -1, 1j]])]


def likelihood_of(experiment, n_max, n_max_in, invariant):
    layout = make_layout(n_max, n_max_in, experiment.modes, invariant, experiment.heralded, torch.device("cpu"))
    return Problem(experiment, layout).likelihood()


def after_steps(likelihood, steps):
    solver = Newton(likelihood, 0.1)
    solver.advance(steps)
    return solver


def literal_response(literal, operator, weight, force):
    """The change of E that maximises ⟨force, Δ⟩ − ½ (curvature + ⟨Δ, W⁻¹ΔW⁻¹⟩) at a fixed Tr_out."""
    side, allowed = len(operator), np.flatnonzero(literal.mask)
    units = np.eye(side**2)[allowed].reshape(-1, side, side)
    units = (1 + 1j) / 2 * units + (1 - 1j) / 2 * units.transpose(0, 2, 1)
    slopes = np.array([literal.probabilities(unit) for unit in units]) / literal.probabilities(operator)
    inverse = np.linalg.inv(weight)
    stiffness = slopes * literal.counts @ slopes.T + np.einsum("aij,bji->ab", units, inverse @ units @ inverse).real
    traces = np.array([literal.partial_trace(unit).ravel().view(float) for unit in units])
    left, sizes, _ = np.linalg.svd(traces)
    free = left[:, (sizes > 1e-9).sum() :]
    amounts = np.linalg.solve(free.T @ stiffness @ free, free.T @ np.einsum("aij,ji->a", units, force).real)
    return np.tensordot(free @ amounts, units, 1)


@pytest.mark.parametrize("curvature_kept", ["all", "one direction, corrected"])
@pytest.mark.parametrize("stores_rows", [False, True])
@pytest.mark.parametrize(("heralded", "invariant"), [(False, False), (True, False), (False, True), (True, True)])
def test_a_response_is_that_of_the_literal_equations(monkeypatch, heralded, invariant, stores_rows, curvature_kept):
    experiment = cq.simulate(random_process(3, 3, 4, heralded=heralded), [*MIXED, [1, 1j, -1]], samples=150)
    solver = after_steps(likelihood_of(experiment, 3, 2, invariant), 4)
    layout, point, newton = solver.layout, solver.point, problem.NewtonProblem(solver.likelihood)
    newton.stores_rows = stores_rows
    if curvature_kept == "all":
        for module in (curvature, rows):
            monkeypatch.setattr(module, "THRESHOLD", 1e-9)
    else:
        newton.most_rank = 1
        monkeypatch.setattr(system, "_CORRECTED", 1e-16)
    rng = np.random.default_rng(0)
    force = torch.from_numpy(rng.normal(size=(*layout.mask.shape, 2)) @ [1, 1j]) * layout.mask
    force = force + force.mH
    low_rank = curvature.low_rank_curvature(newton, point.frame, solver.linearisation(), None)
    found = system.NewtonSystem(newton, point, solver.linearisation(), low_rank, careful=False).response(
        point.into_frame(force)
    )

    def dense(operator):
        return layout.to_dense(operator * layout.mask, with_failure=True).numpy()

    literal = Literal(experiment, 3, invariant, 2)
    expected = literal_response(
        literal, dense(solver.latest.operator), dense(point.frame @ point.frame.mH), dense(force)
    )
    np.testing.assert_allclose(dense(point.out_of_frame(found.operator)), expected, atol=1e-6 * np.abs(expected).max())


def test_few_rows_and_coarse_bins_take_no_more_steps_than_all_rows(monkeypatch):
    experiment = cq.simulate("thermal-noise:0.03:0.5,phase-shift:1.2", np.linspace(0, 1.5, 5), samples=3000)
    likelihood = likelihood_of(experiment, 7, 10, True)
    with monkeypatch.context() as patch:
        for module in (curvature, rows):
            patch.setattr(module, "THRESHOLD", 1e-9)
        whole = after_steps(likelihood, 12)
    likelihood.coarse = Problem(experiment, likelihood.layout).coarse_parts(records_of(experiment))
    low_rank = after_steps(likelihood, 14)
    assert low_rank.point.barrier(low_rank.layout) < 1.01 * whole.point.barrier(whole.layout)
    assert low_rank.latest.log_likelihood > whole.latest.log_likelihood - 0.01
    assert low_rank.curvature.strengths.shape[1] < whole.curvature.strengths.shape[1] / 2
    assert sum(part.counts.numel() for part in likelihood.coarse) < experiment.events / 2


def test_coarse_bins_that_hide_the_nodes_of_a_state_do_not_stop_the_climb(monkeypatch):
    monkeypatch.setattr("csqpt_torch._experiment.bins._COARSE", 0.12)
    experiment = cq.simulate("photon-addition", [0, 0.3, 0.6], samples=30_000, seed=1)
    result = cq.fit(experiment, n_max=7, phase_invariant=True, method="newton", tolerance=0.01)
    assert result.converged and result.iterations < 35


def test_with_no_room_for_the_rows_the_fit_and_its_intervals_are_the_same(monkeypatch):
    experiment = cq.simulate(TWISTED, AMPLITUDES, samples=1000)
    settings = {"n_max": 2, "keep": 1, "method": "newton", "intervals": True}
    roomy = quiet_fit(experiment, **settings)
    monkeypatch.setattr(problem, "_MOST_ROWS", 2 * len(AMPLITUDES))
    cramped = quiet_fit(experiment, **settings)
    assert cramped.converged and cramped.log_likelihood == pytest.approx(roomy.log_likelihood, abs=0.1)
    assert_physical(cramped)
    width = roomy.intervals.upper - roomy.intervals.lower
    for end in ("lower", "upper"):
        assert (np.abs(getattr(cramped.intervals, end) - getattr(roomy.intervals, end)) < 0.02 * width).all()


def test_auto_starts_with_rer_and_ends_with_single_newton_steps():
    experiment = cq.simulate(TWISTED, [0, 0.3, 0.6j], samples=5000)
    auto, rer = (cq.fit(experiment, n_max=6, phase_invariant=True, **method) for method in ({}, {"method": "rer"}))
    assert auto.settings["method"] == "auto" and auto.converged
    np.testing.assert_array_equal(auto.history[0, [0, 2]], rer.history[0, [0, 2]])
    assert (np.diff(auto.history[:, 0]) == 1).all() and auto.iterations < rer.iterations / 2


def test_auto_goes_back_to_rer_if_newton_gets_stuck(monkeypatch):
    def singular(*_, **__):
        raise torch.linalg.LinAlgError

    monkeypatch.setattr(system.NewtonSystem, "response", singular)
    experiment = cq.simulate(TWISTED, [0, 0.3, 0.6j], samples=5000)
    assert cq.fit(experiment, n_max=6, phase_invariant=True).converged
    assert quiet_fit(experiment, n_max=6, phase_invariant=True, method="newton").stop_reason == "stalled"


def test_a_dilution_with_no_method_means_the_papers_iteration():
    experiment = cq.simulate(TWISTED, AMPLITUDES, samples=200)
    implied, named = (quiet_fit(experiment, n_max=2, dilution=0.5, **m) for m in ({}, {"method": "rer-plain"}))
    assert implied.settings == named.settings and torch.equal(implied.process.choi, named.process.choi)


def test_mixed_probes_take_a_way_that_fits_and_what_cannot_fit_is_refused_at_once(monkeypatch):
    thermal = [np.diag(ratio ** np.arange(25) * (1 - ratio) / (1 - ratio**25)) for ratio in (0.3, 0.4, 0.5)]
    experiment = cq.simulate("attenuation", thermal, samples=50)
    monkeypatch.setattr("csqpt_torch._support.limits.total_memory", lambda: 2e8)
    tight = problem.NewtonProblem(likelihood_of(experiment, 24, 24, True))
    assert tight.stores_rows and tight.fits_in_memory

    monkeypatch.setattr(problem, "_OPERATOR_COPIES", 1e9)
    small = cq.simulate(TWISTED, AMPLITUDES, samples=100)
    assert quiet_fit(small, n_max=2).converged
    monkeypatch.setattr("csqpt_torch._fit.run.Run.advance", None)
    for settings, remedy in (({"intervals": True}, "use bootstrap"), ({"method": "newton"}, "Use the method 'auto'")):
        with pytest.raises(cq.InputError, match=f"GB of memory.*{remedy}"):
            cq.fit(small, n_max=2, **settings)
