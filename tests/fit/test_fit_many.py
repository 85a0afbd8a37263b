"""Experiments that are fitted together end where each ends alone."""

import warnings

import numpy as np
import pytest
import torch
from fake_device import imitated_cuda
from problems import AMPLITUDES, TWISTED, clicks, histogrammed, quiet_fit

import csqpt_torch as cq

INVARIANT = {"n_max": 3, "phase_invariant": True}


def drawn(seed, detector=None, process=TWISTED, samples=300, scale=1):
    probes = np.multiply(AMPLITUDES, scale)
    return cq.simulate(process, probes, samples=samples + 20 * seed, detector=detector, seed=seed)


def quiet_many(experiments, **settings):
    with warnings.catch_warnings(action="ignore", category=cq.TomographyWarning):
        return cq.fit_many(experiments, **settings)


@pytest.fixture
def none_alone(monkeypatch):
    monkeypatch.setattr("csqpt_torch._fit.many.fit_in_place", lambda *_: pytest.fail("It was fitted alone."))


CASES = {
    "samples, no symmetry, own probes": (lambda seed: drawn(seed, scale=1 + 0.1j * seed), {"n_max": 2}),
    "fewer probes than inputs": (lambda seed: cq.simulate(TWISTED, [0, 0.3j + seed / 9], samples=200), {"n_max": 3}),
    "histograms, by RER": (lambda seed: histogrammed(drawn(seed)), {**INVARIANT, "method": "rer"}),
    "binned": (lambda seed: cq.simulate(TWISTED, [0, 0.3], samples=30_000, seed=seed), {**INVARIANT, "n_max": 4}),
    "rescaled heralds": (lambda seed: drawn(seed, process="photon-addition:0.01"), {**INVARIANT, "rescale": 10}),
    "parity": (lambda seed: drawn(seed, cq.Parity(0.9, 0.05), scale=1 - seed / 9), INVARIANT),
    "grids": (lambda seed: drawn(seed, cq.Wigner(noise=0.1)), INVARIANT),
    "two modes": (lambda s: cq.simulate("beam-splitter", [(0, 0), (0.3, 0.1j)], samples=150, seed=s), {"n_max": 1}),
}


@pytest.mark.parametrize("name", CASES)
def test_each_has_its_own_certified_optimum(name, none_alone):
    make, settings = CASES[name]
    experiments = [make(seed) for seed in range(3)]
    for experiment, result in zip(experiments, quiet_many(experiments, **settings), strict=True):
        alone = quiet_fit(experiment, **{**settings, "method": "auto", "tolerance": 1e-3})
        assert result.converged and result.binned == alone.binned and result.diagnostics.gradient_error < 1e-10
        assert -1e-3 < alone.history[-1, 2] - result.history[-1, 2] <= result.gap + 1e-6 < 0.1001
        scored = cq.LogLikelihood(experiment, settings["n_max"])(result.uncropped.choi)
        assert result.log_likelihood == pytest.approx(scored.item(), abs=1e-5)


def test_unlike_experiments_are_grouped_and_a_bad_one_loses_no_other():
    outlier = cq.Experiment([cq.Probe(alpha=0, data=cq.HomodyneSamples([0, 1], [0.1, 500]))])
    lossy = cq.Homodyne(0.5)
    experiments = [drawn(0), drawn(1, lossy), outlier, drawn(2), "none", clicks(TWISTED, [0, 0.4]), drawn(3, lossy)]
    with pytest.warns(cq.TomographyWarning) as caught:
        results = cq.fit_many(iter(experiments), **INVARIANT, intervals=True, keep=1)
    failed = [str(each.message)[:14] for each in caught if each.message.code == "not-fitted"]
    assert failed == ["experiments[2]", "experiments[4]"] and isinstance(results[2], cq.InputError)
    for place in (0, 1, 3, 5, 6):
        alone = quiet_fit(experiments[place], **INVARIANT)
        assert results[place].log_likelihood == pytest.approx(alone.log_likelihood, abs=0.1)
        assert results[place].intervals.lower.shape == (2, 2)
    with pytest.raises(cq.InputError, match="Unknown setting 'nmax'"):
        cq.fit_many(experiments[:2], nmax=3)
    assert cq.fit_many([]) == []


def test_what_a_batch_does_not_certify_is_not_called_converged():
    results = quiet_many([drawn(0), drawn(1)], **INVARIANT, max_iterations=3)
    assert [(result.stop_reason, result.iterations) for result in results] == [("max_iterations", 3)] * 2


def test_a_batch_asks_of_a_device_what_one_fit_does_and_leaves_room_for_the_workspace(none_alone):
    experiments = [histogrammed(drawn(seed, samples=1000)) for seed in range(6)]
    with imitated_cuda() as one:
        quiet_fit(experiments[0], **INVARIANT, device="cuda")
    with imitated_cuda() as many:
        results = quiet_many(experiments, **INVARIANT, device="cuda")
    assert many.operations < 2 * one.operations and many.waits.total() < 2 * one.waits.total()
    with imitated_cuda(memory=many.peak / 2):
        cramped = quiet_many(experiments, **INVARIANT, device="cuda")
    assert [each.log_likelihood for each in cramped] == pytest.approx(
        [each.log_likelihood for each in results], abs=0.1
    )


@pytest.mark.parametrize("together", [False, True])
def test_wrong_eigenvalues_on_a_device_certify_nothing(together, monkeypatch):
    experiments = [drawn(0), drawn(1)]
    best = quiet_fit(experiments[0], **INVARIANT, tolerance=1e-3).log_likelihood
    right, settings = torch.linalg.eigvalsh, {**INVARIANT, "method": "rer-plain", "max_iterations": 40}
    monkeypatch.setattr(
        torch.linalg, "eigvalsh", lambda matrix: right(matrix).abs() if matrix.is_cuda else right(matrix)
    )
    with imitated_cuda():
        if together:
            result = quiet_many(experiments, **INVARIANT, method="rer", device="cuda")[0]
        else:
            result = quiet_fit(experiments[0], **settings, device="cuda")
    assert result.gap >= best - result.log_likelihood and (together or not result.converged)
