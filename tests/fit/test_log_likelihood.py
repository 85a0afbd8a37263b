"""`LogLikelihood`, against the paper's sums written out, and under PyTorch's transforms."""

import copy
import pickle

import numpy as np
import pytest
import qutip
import torch
from fake_device import imitated_cuda
from problems import AMPLITUDES, TWISTED, clicks, histogrammed, quiet_fit, random_process
from scipy import special, stats

import csqpt_torch as cq

PROCESS = random_process(3, 3, 4, rank=5)
SHAPE = {"n_max": 3, "n_max_in": 2}
PAIRS = [(0, 0), (0.3, 0.1j), (-0.2j, 0.3)]


def drawn(detector=None, samples=200, process=TWISTED):
    return cq.simulate(process, AMPLITUDES, samples=samples, detector=detector)


EXPERIMENTS = {
    "homodyne": lambda: drawn(cq.Homodyne(0.8)),
    "histograms": lambda: histogrammed(drawn()),
    "heralded": lambda: drawn(process="photon-addition:0.1,kerr"),
    "heterodyne": lambda: drawn(cq.Heterodyne(0.8)),
    "parity": lambda: drawn(cq.Parity(0.9, 0.05)),
    "counting": lambda: drawn(cq.Counting(0.9, 2)),
    "yes-no": lambda: drawn(cq.YesNo()),
    "wigner": lambda: drawn(cq.Wigner(noise=0.2)),
    "characteristic": lambda: drawn(cq.Characteristic(noise=0.2)),
    "povm": lambda: drawn(cq.Povm([np.diag([1, 0, 0, 0]), np.diag([0, 1, 1, 1])])),
    "custom": lambda: clicks(TWISTED, AMPLITUDES),
    "two modes": lambda: cq.simulate("beam-splitter", PAIRS, samples=100),
}


@pytest.fixture(scope="module")
def likelihood():
    return cq.LogLikelihood(drawn(), **SHAPE)


def kraus_of(weights):
    stacked = torch.view_as_complex(weights)
    root = torch.linalg.cholesky(stacked.mH @ stacked).mH
    return torch.linalg.solve_triangular(root, stacked, upper=True, left=False).reshape(-1, 4, 3)


def weights(seed=0, dtype=torch.float64):
    return torch.tensor(np.random.default_rng(seed).normal(size=(8, 3, 2)), dtype=dtype)


@pytest.mark.parametrize("heralded", [False, True])
def test_value_and_gradient_are_the_papers_sums(heralded):
    experiment = drawn(samples=30, process="photon-addition:0.1" if heralded else TWISTED)
    choi = random_process(1, 3, 4, rank=5, heralded=heralded).choi
    value, gradient, n = 0, 0, np.arange(4)[:, None]
    for probe in experiment.probes:
        rho = qutip.coherent(3, probe.alpha, method="analytic").unit().proj().full()
        x, phase = probe.data.quadrature, probe.data.phase
        kets = special.eval_hermite(n, x) * np.exp(-(x**2) / 2 + 1j * n * phase)
        kets /= np.sqrt(2.0**n * special.factorial(n) * np.sqrt(np.pi))
        for ket in kets.T:
            element = np.kron(rho.T, np.outer(ket, ket.conj()))
            p = np.trace(choi.numpy() @ element).real
            value, gradient = value + np.log(p), gradient + element / p
        if heralded:
            element, failures = np.kron(rho.T, np.eye(4)), probe.trials - len(x)
            p = 1 - np.trace(choi.numpy() @ element).real
            value, gradient = value + failures * np.log(p), gradient - failures * element / p
    found = cq.LogLikelihood(experiment, **SHAPE)(choi.requires_grad_())
    assert found.item() == pytest.approx(value, abs=1e-8)
    np.testing.assert_allclose(torch.autograd.grad(found, choi)[0], gradient, atol=1e-7)


def test_grids_have_their_gaussian_likelihood():
    axis = np.linspace(-2, 2, 9)
    rho = qutip.rand_dm(4, seed=2)
    clean = qutip.wigner(rho, axis, axis, g=2)
    values = np.random.default_rng(0).normal(clean, 0.05)
    experiment = cq.Experiment([cq.Probe(alpha=0, data=cq.WignerGrid(axis, axis, values))], cq.Wigner(noise=0.05))
    found = cq.LogLikelihood(experiment, 3, n_max_in=0)(torch.tensor(rho.full()))
    in_parity = stats.norm.logpdf(values * np.pi / 2, clean * np.pi / 2, 0.05 * np.pi / 2).sum()
    assert found.item() == pytest.approx(in_parity, abs=1e-6)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_detector_agrees_with_the_fit_in_every_form(name):
    experiment = EXPERIMENTS[name]()
    n_max = 1 if experiment.modes == 2 else 3
    result = quiet_fit(experiment, n_max=n_max, max_iterations=60)
    likelihood, kraus = cq.LogLikelihood(experiment, n_max), result.process.kraus()
    assert likelihood(result.process.choi).item() == pytest.approx(result.log_likelihood, abs=1e-5)
    assert likelihood.of_kraus(kraus).item() == pytest.approx(result.log_likelihood, abs=1e-3)
    batches = likelihood.minibatches(sum(probe.data.size for probe in experiment.probes) // 3 + 1)
    values = [batch.of_kraus(kraus).item() for batch in batches]
    assert len(batches) == 3 and np.mean(values) == pytest.approx(likelihood.of_kraus(kraus).item(), abs=1e-7)
    model = cq.ChoiModel(n_max, modes=experiment.modes, heralded=experiment.heralded)
    start = model.choi.detach()
    assert likelihood.gap(start) >= result.log_likelihood - likelihood(start) > 0
    assert likelihood.gap(start).item() == pytest.approx(model.gap(experiment), rel=1e-4)

    def on_a_line(step):
        return likelihood(start + step * (result.process.choi - start))

    assert torch.autograd.gradgradcheck(on_a_line, torch.tensor(0.4, dtype=torch.float64, requires_grad=True))
    assert torch.func.vmap(on_a_line)(torch.tensor([0.0, 1.0]).double())[0] == pytest.approx(likelihood(start).item())


@pytest.mark.parametrize("keywords", [{}, {"phase_invariant": True}, {"heralded": True}])
def test_the_models_second_derivative_is_that_of_finite_differences(keywords):
    experiment = drawn(process="photon-addition:0.1" if keywords.get("heralded") else TWISTED)
    model = cq.ChoiModel(2, **keywords)
    model.step(experiment)
    start = model.factor.detach().clone()
    direction = torch.tensor(np.random.default_rng(0).normal(size=start.shape))

    def slope(step):
        with torch.no_grad():
            model.factor.copy_(start + step * direction)
        return (
            torch.autograd.grad(model.log_likelihood(experiment), model.factor, create_graph=True)[0] * direction
        ).sum()

    finite = (slope(1e-6).item() - slope(-1e-6).item()) / 2e-6
    assert (torch.autograd.grad(slope(0), model.factor)[0] * direction).sum().item() == pytest.approx(finite, rel=1e-5)


def test_features_that_are_not_kept_give_the_same_derivatives(likelihood, monkeypatch):
    monkeypatch.setattr("csqpt_torch._core.kernels.outcomes._MOST_HOST_CACHE", 0)
    lean = cq.LogLikelihood(drawn(), **SHAPE)
    first, second = (
        torch.autograd.functional.hvp(lambda w, f=each: f.of_kraus(kraus_of(w)), weights(), weights(1))[1]
        for each in (likelihood, lean)
    )
    torch.testing.assert_close(first, second)


def test_batches_and_function_transforms(likelihood):
    def value(own):
        return likelihood.of_kraus(kraus_of(own))

    several = torch.stack([weights(seed) for seed in range(4)])
    kraus = torch.stack([kraus_of(own) for own in several])
    alone = torch.stack([value(own) for own in several])
    torch.testing.assert_close(likelihood.of_kraus(kraus.unflatten(0, (2, 2))), alone.view(2, 2))
    choi = torch.stack([cq.Process.from_kraus(own).choi for own in kraus]).unflatten(0, (2, 2))
    torch.testing.assert_close(likelihood(choi), alone.view(2, 2))
    assert likelihood.gap(choi).shape == (2, 2)
    gradients = torch.func.vmap(torch.func.grad(value))(several)
    torch.testing.assert_close(gradients[2], torch.autograd.functional.jacobian(value, several[2]))
    torch.testing.assert_close(
        torch.func.hessian(value)(weights()), torch.autograd.functional.hessian(value, weights())
    )
    with pytest.raises(cq.InputError, match="exceeds the identity"):
        torch.func.vmap(likelihood.of_kraus)(kraus * torch.tensor([1, 1, 1.01, 1]).view(4, 1, 1, 1))


def test_it_compiles_as_one_graph_that_still_refuses(likelihood):
    compiled = torch.compile(likelihood, backend="aot_eager", fullgraph=True)
    choi = PROCESS.choi.clone().requires_grad_()
    torch.testing.assert_close(*(torch.autograd.grad(each(choi), choi)[0] for each in (compiled, likelihood)))
    with pytest.raises(cq.InputError, match="exceeds the identity"):
        compiled((PROCESS.choi * 1.01).requires_grad_())


def test_single_precision_earns_nothing_from_its_rounding():
    experiment = histogrammed(drawn(samples=2000))
    probes = [cq.Probe(alpha=p.alpha, data=copy.copy(p.data)) for p in experiment.probes]
    for probe in probes:
        probe.data.counts = probe.data.counts * 1e4
    likelihood = cq.LogLikelihood(cq.Experiment(probes), **SHAPE)
    kraus = quiet_fit(cq.Experiment(probes), **SHAPE).process.kraus()
    rounded = (kraus * (1 + 1e-6)).to(torch.complex64).requires_grad_()  # as it stands, that would gain 240 nats
    value = likelihood.of_kraus(rounded)
    assert value.dtype == torch.float64 and value.item() == pytest.approx(likelihood.of_kraus(kraus).item(), abs=0.01)
    assert torch.autograd.grad(value, rounded)[0].dtype == torch.complex64
    choi = (cq.Process.from_kraus(kraus).choi * (1 + 1e-6)).to(torch.complex64)
    assert likelihood.float()(choi).item() == pytest.approx(value.item(), abs=0.05)
    with pytest.raises(cq.InputError, match="worth up to 240 nats"):
        likelihood.of_kraus(kraus * (1 + 1e-6))


def swapped(choi):
    return choi.view(3, 4, 3, 4).permute(1, 0, 3, 2).reshape(12, 12)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda choi: choi * 1.002, "exceeds the identity"),
        (lambda choi: choi / 3, "does not preserve the trace"),
        (swapped, "not physical enough"),
        (lambda choi: 1.1 * choi - 0.1 * torch.eye(12) / 4, "not positive"),
        (lambda choi: choi + 0.01j * torch.eye(12), "not Hermitian"),
        (lambda choi: choi * torch.nan, "not all finite"),
        (lambda choi: choi[:9, :9], r"\(\.\.\., 12, 12\)"),
        (lambda choi: choi.numpy(), "as a tensor"),
    ],
)
def test_what_cannot_be_scored_is_refused(likelihood, change, words):
    for score in (likelihood, likelihood.gap):
        with pytest.raises(cq.InputError, match=words):
            score(change(PROCESS.choi))


def test_a_channel_that_is_unphysical_only_where_no_probe_reaches_is_scored():
    experiment = drawn(process="photon-addition:0.2")
    kraus = 0.2**0.5 * torch.diag(torch.arange(1, 13.0).double().sqrt(), -1)[None, :, :12]  # g²(n + 1) ends at 2.4
    assert cq.LogLikelihood(experiment, 12, n_max_in=11).of_kraus(kraus).isfinite()


def test_with_phase_invariance_the_average_over_the_phase_is_scored(likelihood):
    turns = [(2j * torch.pi * k / 7 * (torch.arange(4) - torch.arange(3)[:, None]).ravel()).exp() for k in range(7)]
    average = sum(turn[:, None] * PROCESS.choi * turn.conj() for turn in turns) / 7
    invariant = cq.LogLikelihood(drawn(), **SHAPE, phase_invariant=True)
    assert invariant.of_kraus(PROCESS.kraus()).item() == pytest.approx(likelihood(average).item(), abs=1e-3)


def test_minibatches_mix_phases_that_were_recorded_in_turn():
    phase = np.tile([0, np.pi], 2000)
    data = cq.HomodyneSamples(phase, np.random.default_rng(0).normal(np.cos(phase) + 0.5, 0.7))
    batches = cq.LogLikelihood(cq.Experiment([cq.Probe(alpha=0, data=data)]), 3, n_max_in=0).minibatches(2000)
    first, second = (pickle.loads(pickle.dumps(batch))(torch.eye(4).double() / 4).item() for batch in batches)
    assert first == pytest.approx(second, rel=0.05) and first == batches[0](torch.eye(4).double() / 4).item()


def test_it_moves_to_a_device_with_its_parent():
    expected = cq.LogLikelihood(drawn(), **SHAPE)(PROCESS.choi).item()
    with imitated_cuda():
        parent = torch.nn.ModuleList([cq.LogLikelihood(drawn(), **SHAPE)]).to("cuda")
        assert parent[0](PROCESS.choi.cuda()).item() == pytest.approx(expected)
        assert parent[0].of_kraus(PROCESS.kraus().cuda()).item() == pytest.approx(expected)
        assert parent[0].gap(PROCESS.choi.cuda()).is_cuda
        with pytest.raises(cq.InputError, match="are on cpu, and the data on cuda:0"):
            parent[0](PROCESS.choi)


@pytest.mark.parametrize(
    "take", [cq.Process.from_kraus, cq.channels.kraus, lambda k: PROCESS.apply(k[0, :3, 0] / k[0, :3, 0].norm())]
)
def test_no_gradient_is_dropped_in_silence(take):
    with pytest.warns(UserWarning, match="no gradient flows back"):
        take(PROCESS.kraus().requires_grad_())
