"""Fits on the span of the probes and on few Kraus operators, judged at the full cut-offs by the transcription."""

import numpy as np
import pytest
import torch
import workloads
from literal import Literal, probe_state
from problems import assert_physical, histogrammed, quiet_fit, random_process

import csqpt_torch as cq
from csqpt_torch._core.solvers import low_rank as low_rank_factor

pytestmark = pytest.mark.usefixtures("undiagnosed")
FEW_PROBES = [0.1, 0.5j, -0.4 + 0.3j]


@pytest.fixture
def low_rank_from_two_columns(monkeypatch):
    monkeypatch.setattr(low_rank_factor, "_SMALLEST_LOW_RANK", 0)
    monkeypatch.setattr(low_rank_factor, "_FIRST_COLUMNS", 2)


def literal_top(experiment, literal, **settings):
    """The paper's iteration never leaves the whole space."""
    best = quiet_fit(experiment, **settings, method="rer-plain", tolerance=0.02)
    assert best.converged
    return literal.log_likelihood(literal.with_failure(best.process.choi))


@pytest.mark.parametrize("low_rank", [False, True])
@pytest.mark.parametrize("process", ["kerr:0.5,displacement:0.2j,thermal-noise:0.2:0.8", "kerr:0.5,photon-addition"])
def test_a_gap_on_the_span_holds_for_all_processes(request, process, low_rank):
    if low_rank:
        request.getfixturevalue("low_rank_from_two_columns")
    experiment, settings = histogrammed(cq.simulate(process, FEW_PROBES, samples=400), 7, 14), {"n_max": 4}
    literal = Literal(experiment, 4, False)
    top = literal_top(experiment, literal, **settings)
    for method, steps in (("auto", None), ("rer", 30), ("rer", None), ("lbfgs", None), ("adam", 50), ("newton", 5)):
        result = quiet_fit(experiment, **settings, method=method, max_iterations=steps)
        reached = literal.log_likelihood(literal.with_failure(result.process.choi))
        assert result.process.dim_in == 5 and reached == pytest.approx(result.log_likelihood, abs=1e-7)
        assert top - reached <= result.gap and (steps or result.converged)
        assert_physical(result)


def test_inputs_outside_the_span_get_the_unbiased_process():
    experiment = cq.simulate("kerr:0.5,attenuation", FEW_PROBES, samples=300)
    kets = np.array([probe_state(probe, 5)[0] for probe in experiment.probes])
    unseen = np.linalg.svd(kets)[2][-1].conj()
    assert all(abs(unseen.conj() @ probe_state(probe, 5) @ unseen) < 1e-14 for probe in experiment.probes)
    np.testing.assert_allclose(quiet_fit(experiment, n_max=4).process.apply(unseen), np.eye(5) / 5, atol=1e-12)


@pytest.mark.parametrize("method", ["rer", "lbfgs"])
@pytest.mark.parametrize("heralded", [False, True])
def test_the_rank_grows_until_the_certificate_holds(low_rank_from_two_columns, heralded, method):
    kets = list(np.random.default_rng(0).normal(size=(12, 3, 2)) @ [1, 1j])
    experiment = cq.simulate(random_process(4, 3, 4, rank=8, heralded=heralded), kets, samples=1e5, noiseless=True)
    result, best = (quiet_fit(experiment, n_max=3, n_max_in=2, method=name) for name in (method, "newton"))
    assert result.converged and result.log_likelihood == pytest.approx(best.log_likelihood, abs=0.1)
    assert (torch.linalg.eigvalsh(result.process.choi) > 1e-3).sum() == 8


def test_a_small_cavity_gate_drawn_elsewhere_is_recovered():
    experiment = workloads.cavity_gate(probes_a_side=3, reach=0.6, points_a_side=13)
    result = cq.fit(experiment, n_max=14, n_max_in=9, tolerance=1)
    assert result.converged and result.fit_p_value > 0.01
    truth = workloads.cavity_gate_kraus()[:, :15, 0]
    np.testing.assert_allclose(result.process.apply([1]), truth.T @ truth.conj(), atol=0.03)
