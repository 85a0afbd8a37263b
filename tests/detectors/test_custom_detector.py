"""Detectors that are written outside the package, with public names only."""

import pickle
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import qutip
import torch
from scipy import linalg, stats
from trainers import trainer

import csqpt_torch as cq

BETAS = [0, 0.4, 0.4j, -0.4, -0.3 - 0.5j, 0.6 + 0.3j]
PROBES = [0, 0.15j, 0.25 + 0.1j]
SMALL = {"n_max": 3, "phase_invariant": True}


@cache
def displacement(beta, levels):
    a = np.diag(np.sqrt(np.arange(1, levels)), 1)
    return linalg.expm(beta * a.T - np.conj(beta) * a)


@dataclass(frozen=True)
class OwnParity(cq.CustomDetector):
    efficiency: float = 0.8

    def povm(self, setting, dim):
        kets = displacement(setting, 60)[:dim]
        parity = (kets * (1 - 2 * self.efficiency) ** np.arange(60)) @ kets.conj().T
        return [(np.eye(dim) + parity) / 2, (np.eye(dim) - parity) / 2]


class Given(cq.CustomDetector):
    def __init__(self, function):
        self.function = function

    def povm(self, setting, dim):
        return self.function(setting, dim)


def click(transmission, dim):
    dark = np.diag((1 - transmission) ** np.arange(dim))
    return np.array([dark, np.eye(dim) - dark])


def twins(process="attenuation:0.7,phase-shift:0.6", uncertainty=None, samples=20_000):
    """The same counts, for the built-in parity detector and for the user's."""
    probes = cq.simulate(process, PROBES, detector=cq.Parity(0.8), displacements=BETAS, samples=samples).probes
    own = [
        cq.Probe(alpha=probe.alpha, data=cq.CustomCounts(probe.data.displacement, probe.data.counts))
        for probe in probes
    ]
    return cq.Experiment(probes, cq.Parity(0.8), uncertainty), cq.Experiment(own, OwnParity(), uncertainty)


def test_counts_follow_the_closed_form_at_complex_amplitudes():
    def counter(setting, dim):
        beta, angle = setting
        assert isinstance(angle, float)
        turned = (-1j * angle * qutip.num(40)).expm() * qutip.displace(40, beta)
        seen = [qutip.Qobj((turned * qutip.basis(40, n)).full()[:dim]) for n in range(2)]
        elements = [ket * ket.dag() for ket in seen]
        return [*elements, qutip.qeye(dim) - sum(elements)]

    settings, alphas = [(0.3 - 0.5j, 0.7), (0.2j, 0)], [0, 0.4 + 0.3j]
    exact = cq.simulate("identity", alphas, detector=Given(counter), settings=settings, samples=2, noiseless=True)
    for alpha, probe in zip(alphas, exact.probes, strict=True):
        means = np.array([abs(alpha * np.exp(1j * angle) - beta) ** 2 for beta, angle in settings])
        assert np.allclose(probe.data.counts[:, :2], stats.poisson.pmf([0, 1], means[:, None]), atol=1e-7)


def test_own_parity_gives_the_fit_and_the_error_bars_of_the_built_in_one():
    found = []
    for experiment in twins(uncertainty=cq.Uncertainty(efficiency=0.03)):
        result = cq.fit(experiment, phase_invariant=True)
        interval = cq.Profile(experiment, result).transition(1, 1)
        replicas = cq.bootstrap(experiment, result, lambda process: process.transition_table()[1, 1], replicas=2)
        figures = [result.fit_p_value, interval.lower, interval.upper, interval.budget.efficiency, *replicas]
        found.append((result, figures))
    (theirs, expected), (ours, figures) = found
    assert ours.converged and ours.process.n_max == theirs.process.n_max
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-3)
    assert torch.allclose(ours.process.tensor()[:2, :2], theirs.process.tensor()[:2, :2], atol=1e-3)
    assert figures == pytest.approx(expected, abs=2e-3) and figures[3] > 0.005


@pytest.mark.filterwarnings("ignore::csqpt_torch.TomographyWarning")  # so few replicas prove little
def test_a_named_model_is_found():
    theirs, ours = (cq.fit_model(each, "attenuation:free,phase-shift:free", replicas=2, **SMALL) for each in twins())
    assert torch.allclose(ours.process.choi, theirs.process.choi, atol=1e-4)
    assert float(ours.process.transition_table()[1, 1]) == pytest.approx(0.7, abs=0.1)


def test_probes_may_have_settings_of_their_own_and_repeat_them():
    _, whole = twins()
    probes = []
    for shift, probe in enumerate(whole.probes):
        settings, counts = np.roll(probe.data.settings, shift), np.roll(probe.data.counts, shift, axis=0)
        data = cq.CustomCounts([*settings, *settings], [*counts // 2, *(counts - counts // 2)])
        assert np.array_equal(data.settings, settings) and np.array_equal(data.counts, counts)
        probes.append(cq.Probe(alpha=probe.alpha, data=data))
    model = cq.ChoiModel(3)
    shuffled = cq.Experiment(probes, OwnParity())
    assert model.log_likelihood(shuffled).item() == pytest.approx(model.log_likelihood(whole).item())


def test_a_misfit_is_diagnosed_and_reported(tmp_path):
    _, experiment = twins("displacement:0.15", samples=5000)
    with pytest.warns(cq.TomographyWarning):
        result = cq.fit(experiment, **SMALL)
    assert "phase_invariant" in result.diagnosis[0].remedy
    cq.write_report(experiment, result, tmp_path / "report.html")
    assert "a custom detector (efficiency 0.8)" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:::lightning")
def test_pickles_checkpoints_and_results_come_back(tmp_path):
    _, experiment = twins()
    module, first = cq.training.TomographyModule(experiment, method="rer", **SMALL), trainer(tmp_path, max_steps=1)
    first.fit(module)
    first.save_checkpoint(tmp_path / "a.ckpt")
    copied = pickle.loads(pickle.dumps(experiment))
    loaded = cq.training.TomographyModule.load_from_checkpoint(tmp_path / "a.ckpt", experiment=copied)
    trainer(tmp_path).fit(loaded)
    loaded.result().save(tmp_path / "run")
    direct = cq.fit(experiment, method="rer", **SMALL)
    assert torch.allclose(cq.load_result(tmp_path / "run").process.choi, direct.process.choi)


def test_a_model_notices_that_the_detector_was_changed():
    class Filtered(cq.CustomDetector):
        def povm(self, setting, dim):
            return click(self.filters[setting], dim)

    detector = Filtered()
    detector.filters = {0: 0.5}
    experiment = cq.Experiment([cq.Probe(alpha=0, data=cq.CustomCounts([0], [[1, 0]]))], detector)
    model = cq.ChoiModel(1)  # its outputs are half vacuum and half one photon
    before = model.log_likelihood(experiment).item()
    detector.filters[0] = 1.0
    assert model.log_likelihood(experiment).item() - before == pytest.approx(np.log(0.5 / 0.75))


def truncated(beta, dim):
    return displacement(beta, dim) @ click(1, dim) @ displacement(beta, dim).conj().T


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda s, dim: None, "returned None"),
        (lambda s, dim: np.eye(dim), r"povm\(0.5, 2\) returned the shape \(2, 2\)"),
        (lambda s, dim: click(s, 2), "use Povm"),
        (lambda s, dim: click(s, dim) * np.nan, "non-finite"),
        (lambda s, dim: click(s, dim) + 0.1 * np.eye(dim, k=1), r"povm\(0.5, 2\) is no POVM.*Hermitian"),
        (lambda s, dim: click(-s, dim), "must be positive"),
        (lambda s, dim: click(s, dim)[:1], "sum to the identity"),
        (lambda s, dim: [np.diag(row) for row in np.eye(dim)], "as many at every cut-off"),
        (lambda s, dim: click(s, dim) if s < 1 else [np.eye(dim)], "as many for every setting"),
        (lambda s, dim: [np.eye(dim) / 3] * 3, "3 outcomes, but the counts have 2"),
        (truncated, "depend on the cut-off"),
    ],
)
def test_a_wrong_povm_is_refused(function, message):
    with pytest.raises(cq.InputError, match=message):
        cq.Experiment([cq.Probe(alpha=0, data=cq.CustomCounts([0.5, 1], [[3, 1], [2, 2]]))], Given(function))


def test_what_cannot_work_says_why(tmp_path):
    data, detector = cq.CustomCounts([0.5], [[30, 10]]), Given(click)
    probes = [cq.Probe(alpha=0.5, data=data)]
    attempts = {
        "one row for each setting": lambda: cq.CustomCounts([0, 1, 2], [[1, 2, 3], [4, 5, 6]]),
        "settings must be numbers": lambda: cq.CustomCounts(["x"], [[1, 2]]),
        "no default settings": lambda: cq.simulate("identity", detector=detector),
        "as in settings=": lambda: cq.simulate("identity", detector=detector, displacements=[0]),
        "not settings of a homodyne": lambda: cq.simulate("identity", settings=[0]),
        "must all suit 2 mode": lambda: cq.simulate("identity", [(0, 0)], detector=detector, settings=[1]),
        "Make the class a dataclass": lambda: cq.Experiment(probes, detector, cq.Uncertainty(efficiency=0.1)),
        "efficiency of OwnParity": lambda: cq.Experiment(probes, OwnParity(80)),
        "Give alpha": lambda: cq.Experiment([cq.Probe(reference=data, data=data)], detector),
        "Fit it from Python": lambda: cq.save_experiment(cq.Experiment(probes, detector), tmp_path),
        "member 'outcomes'": lambda: type("Own", (cq.CustomDetector,), {"__annotations__": {"outcomes": int}}),
        "member 'cells'": lambda: setattr(detector, "cells", 4),
    }
    for message, attempt in attempts.items():
        with pytest.raises(cq.InputError, match=message):
            attempt()
