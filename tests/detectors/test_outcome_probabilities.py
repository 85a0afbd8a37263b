"""Each detector's probabilities against references, and its adjoint and curvature against autograd."""

import math

import detector_references as ref
import numpy as np
import pytest
import qutip
import torch

import csqpt_torch as cq
from csqpt_torch._core.kernels import outcomes
from csqpt_torch._core.kernels import outcomes as budget
from csqpt_torch._detectors.base import CPU
from csqpt_torch._detectors.quadratures.heterodyne_records import HeterodyneGrid
from csqpt_torch._physics.hermitian import to_coordinates

RHO = ref.random_state(4)
_RNG = np.random.default_rng(1)
THETA, X = _RNG.uniform(-7, 7, (40, 2)), _RNG.normal(0, 1.5, (40, 2))
BETA = np.sort(X[:6] @ [0.6, 0.6j])
EDGES = np.array([-3, -1.2, -0.1, 0.3, 2.0])
POVM = ref.random_povm(3, 5, 4)
ONES = np.ones(6)
PHOTONS = cq.PhotonCounts(np.repeat(BETA, 4), np.tile(np.arange(4), 6), np.arange(1, 25))
CASES = {
    "homodyne": (cq.Homodyne(0.7), cq.HomodyneSamples(THETA[:, 0], X[:, 0])),
    "histogram": (cq.Homodyne(0.7), cq.HomodyneHistogram([0.3, 2, 4], EDGES, np.arange(1, 13).reshape(3, 4))),
    "two modes": (cq.Homodyne((0.6, 0.9)), cq.HomodyneSamples(THETA, X)),
    "heterodyne": (cq.Heterodyne(0.7, 0.4), cq.HeterodyneSamples(X @ [1, 1j])),
    "heterodyne grid": (cq.Heterodyne(0.7, 0.4), HeterodyneGrid(np.arange(1.0, 13).reshape(4, 3), EDGES, EDGES[1:])),
    "parity": (cq.Parity(0.9, (0.02, 0.1)), cq.ParityCounts(BETA, ONES, np.arange(6))),
    "counting": (cq.Counting(0.8, 3), PHOTONS),
    "povm": (cq.Povm(POVM), cq.PovmCounts(np.arange(15).reshape(3, 5))),
}


def probabilities(detector, record, rho=RHO):
    state = to_coordinates(torch.from_numpy(rho))[None]
    parts = outcomes.loaded(detector.outcomes({0: record}, len(rho), CPU))
    return torch.cat([part.probabilities(state)[0] for part in parts], -1).numpy().squeeze()


def log_likelihood(detector, record, rho=RHO):
    return (getattr(record, "counts", 1) * np.log(probabilities(detector, record, rho))).sum()


def test_a_coherent_state_has_the_documented_homodyne_mean_at_the_largest_cutoff():
    alpha, efficiency = 3 - 3.2j, 0.8
    mean = math.sqrt(2 * efficiency) * (alpha * np.exp(-1j * THETA[:, 0])).real
    record = cq.HomodyneSamples(THETA[:, 0], mean + X[:, 0])
    found = probabilities(cq.Homodyne(efficiency), record, qutip.coherent_dm(61, alpha, method="analytic").full())
    np.testing.assert_allclose(found, np.exp(-(X[:, 0] ** 2)) / math.sqrt(math.pi), atol=1e-6)


@pytest.mark.parametrize(("dim", "efficiency"), [(4, 1), (7, 0.55), (30, 0.9)])
def test_homodyne_samples(dim, efficiency):
    rho = ref.random_state(dim)
    expected = ref.homodyne_density(rho, efficiency, THETA[:, 0], X[:, 0])
    np.testing.assert_allclose(probabilities(cq.Homodyne(efficiency), CASES["homodyne"][1], rho), expected, rtol=1e-9)


def test_homodyne_bins_are_integrated_in_quadrature_and_in_phase():
    phase_edges = np.array([0.2, 0.2 + 1e-9, 1.4, 4.0])
    centres, widths = (phase_edges[1:] + phase_edges[:-1]) / 2, np.diff(phase_edges)
    record = cq.HomodyneHistogram(centres, EDGES, np.ones((3, 4)), phase_width=widths)
    (theta, theta_weights), (x, x_weights) = ref.nodes_in(phase_edges), ref.nodes_in(EDGES)
    density = ref.homodyne_density(RHO, 0.7, theta[:, :, None, None], x)
    expected = np.einsum("ua,uavb,vb->uv", theta_weights, density, x_weights) / np.outer(widths, np.diff(EDGES))
    np.testing.assert_allclose(probabilities(cq.Homodyne(0.7), record), expected, rtol=1e-8)


def test_unbounded_bins_hold_the_rest():
    record = cq.HomodyneHistogram([0.3], [-np.inf, 0.4, np.inf], [[1, 1]])
    x, weights = ref.nodes_in([-9, 0.4, 9], 60)
    expected = (ref.homodyne_density(RHO, 0.7, 0.3, x) * weights).sum(axis=1)
    np.testing.assert_allclose(probabilities(cq.Homodyne(0.7), record), expected)


def test_two_modes_keep_their_order_and_their_own_efficiencies():
    rho = ref.random_state(9)
    np.testing.assert_allclose(probabilities(*CASES["two modes"], rho), ref.pair_density(rho, (0.6, 0.9), THETA, X))


def test_ideal_heterodyne_is_the_husimi_function():
    expected = [qutip.qfunc(qutip.Qobj(RHO), [b.real], [b.imag], g=2).item() for b in BETA]
    np.testing.assert_allclose(probabilities(cq.Heterodyne(), cq.HeterodyneSamples(BETA)), expected)


@pytest.mark.parametrize("dim", [4, 20])
def test_heterodyne_with_loss_and_noise(dim):
    rho = ref.random_state(dim)
    expected = ref.heterodyne_density(rho, 0.7, 0.4, X @ [1, 1j])
    np.testing.assert_allclose(probabilities(*CASES["heterodyne"], rho), expected, rtol=1e-6)


def test_heterodyne_bins_are_integrated():
    (re, re_weights), (im, im_weights) = ref.nodes_in(EDGES, 7), ref.nodes_in(EDGES[1:], 7)
    density = ref.heterodyne_density(RHO, 0.7, 0.4, re[:, :, None, None] + 1j * im)
    expected = np.einsum("ua,uavb,vb->uv", re_weights, density, im_weights)
    found = probabilities(*CASES["heterodyne grid"]) * np.outer(np.diff(EDGES), np.diff(EDGES[1:]))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_ideal_parity_is_the_wigner_function():
    even, odd = probabilities(cq.Parity(), CASES["parity"][1]).T
    expected = [qutip.wigner(qutip.Qobj(RHO), [b.real], [b.imag], g=2).item() for b in BETA]
    np.testing.assert_allclose(2 / math.pi * (even - odd), expected)


def test_parity_with_loss_and_unequal_readout_errors():
    even = np.array([ref.photon_statistics(RHO, 0.9, beta)[::2].sum() for beta in BETA])
    read_even = 0.98 * even + 0.1 * (1 - even)
    np.testing.assert_allclose(probabilities(*CASES["parity"]).T, [read_even, 1 - read_even])


@pytest.mark.parametrize("saturation", [None, 3, 9])
def test_counting(saturation):
    statistics = np.array([ref.photon_statistics(RHO, 0.8, beta) for beta in BETA])
    expected = statistics[:, :4]
    if saturation == 3:
        expected[:, 3] = statistics[:, 3:].sum(axis=1)
    np.testing.assert_allclose(probabilities(cq.Counting(0.8, saturation), PHOTONS), expected)


@pytest.mark.parametrize("dim", [3, 4])
def test_povm_on_its_own_space_and_a_smaller_one(dim):
    rho = ref.random_state(dim)
    expected = np.einsum("sonm,mn->so", POVM[:, :, :dim, :dim], rho).real
    np.testing.assert_allclose(probabilities(*CASES["povm"], rho), expected)


@pytest.mark.parametrize("case", CASES)
def test_adjoint_and_curvature_are_derivatives_of_the_probabilities(case):
    detector, record = CASES[case]
    state = to_coordinates(torch.from_numpy(RHO))[None]
    (part,) = outcomes.loaded(detector.outcomes({0: record}, 4, CPU))
    weights = torch.from_numpy(np.random.default_rng(2).random(part.counts.shape))
    slopes = torch.autograd.functional.jacobian(part.probabilities, state).reshape(-1, 16)
    torch.testing.assert_close(part.adjoint(weights)[0], weights.flatten() @ slopes)
    directions = torch.from_numpy(np.random.default_rng(2).normal(size=(1, 3, slopes.shape[1])))
    hessian = slopes.T * weights.flatten() @ slopes
    torch.testing.assert_close(part.curvature(weights, directions), directions @ hessian)


@pytest.mark.parametrize("case", CASES)
def test_shares_of_unequal_sizes_add_up_when_they_are_stacked(case):
    detector, record = CASES[case]
    shares = {5: record.share(0, 2), 2: record.share(1, 2).share(0, 2), 3: record.share(1, 2).share(1, 2)}
    state, total = to_coordinates(torch.from_numpy(RHO)), 0.0
    for part in outcomes.loaded(
        detector.outcomes({key: share for key, share in shares.items() if share.events}, 4, CPU)
    ):
        total += torch.xlogy(part.counts, part.probabilities(state.expand(len(part.probes), -1))).sum().item()
    assert total == pytest.approx(log_likelihood(detector, record))


def test_chunks_that_are_built_on_demand_give_the_same_probabilities(monkeypatch):
    monkeypatch.setattr(budget, "_HOST_CHUNK_VALUES", 100)
    monkeypatch.setattr(budget, "_MOST_HOST_CACHE", 2000)
    detector, record = CASES["homodyne"]
    parts = detector.outcomes({0: record}, 4, CPU)
    _, second, third = (list(outcomes.loaded(parts)) for _ in range(3))
    assert {one.left is two.left for one, two in zip(second, third, strict=True)} == {True, False}
    np.testing.assert_allclose(probabilities(detector, record), ref.homodyne_density(RHO, 0.7, THETA[:, 0], X[:, 0]))


@pytest.mark.parametrize("placeholder", [1e8, -1e8, 9.9e37])
def test_a_placeholder_phase_means_the_same_binned_and_unbinned(placeholder):
    rng, detector = np.random.default_rng(0), cq.Homodyne()
    theta = np.where(np.arange(4000) % 2, rng.uniform(-7, 7, 4000), placeholder)
    record = cq.HomodyneSamples(theta, rng.normal(0.8, 0.7, 4000))
    expected = np.log(ref.homodyne_density(RHO, 1, np.fmod(theta, math.tau), record.quadrature)).sum()
    assert log_likelihood(detector, record) == pytest.approx(expected, abs=1e-6)
    assert log_likelihood(detector, detector.binned(record, 4, 8)) == pytest.approx(expected, abs=1.5)
    assert detector.cells(record, RHO).expected.sum() == pytest.approx(4000)


def test_binning_keeps_fixed_phases_exactly():
    record = cq.HomodyneSamples(np.resize([0.1, 4.0, -2.5], 40), X[:, 0])
    binned = cq.Homodyne().binned(record, 4, 1)
    assert (binned.phase.tolist(), binned.phase_width.tolist()) == ([-2.5, 0.1, 4.0], [0, 0, 0])
    assert binned.counts.sum(axis=1).tolist() == [13, 14, 13]


@pytest.mark.parametrize("case", ["homodyne", "heterodyne"])
def test_fine_bins_approach_the_unbinned_likelihood(case):
    detector, record = CASES[case]
    binned = detector.binned(record, 4, 10)
    assert binned.events == 40
    assert log_likelihood(detector, binned) == pytest.approx(log_likelihood(detector, record), abs=0.15)


def test_every_convention_gives_the_same_record():
    own = {"vacuum_variance": 0.125, "phase_unit": "deg", "phase_sign": -1}
    samples = cq.HomodyneSamples(-np.degrees(THETA), X / 2, **own)
    np.testing.assert_allclose([samples.phase, samples.quadrature], [THETA, X])
    grid = cq.HomodyneHistogram([90], EDGES / 2, np.ones((1, 4)), phase_width=18, **own)
    np.testing.assert_allclose([*grid.phase, *grid.phase_width, *grid.edges], [-math.pi / 2, math.pi / 10, *EDGES])
    np.testing.assert_allclose(cq.HeterodyneSamples(BETA.conj() / 2, vacuum_variance=0.125, phase_sign=-1).beta, BETA)
    np.testing.assert_allclose(cq.ParityCounts(BETA.conj(), ONES, ONES, phase_sign=-1).displacement, BETA)


def test_repeated_rows_are_summed():
    assert cq.ParityCounts([1j, 0, 1j], [1, 2, 4], [8, 16, 32]).counts.tolist() == [[2, 16], [5, 40]]
    assert cq.PhotonCounts([1j, 0, 1j], [2, 0, 2], [1, 2, 4]).counts.tolist() == [[2, 0, 0], [0, 0, 5]]
