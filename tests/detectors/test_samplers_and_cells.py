"""Monte Carlo draws follow the reference distributions, and the cells of the test of fit are calibrated."""

import math

import detector_references as ref
import numpy as np
import pytest
from scipy import stats

import csqpt_torch as cq
from csqpt_torch._detectors.base import Shots

RHO = ref.random_state(4, seed=2)
EDGES = np.array([-7, -3, *np.linspace(-2, 2, 9), 3, 7])
BETA = np.array([-0.9 + 0.2j, 0, 0.3 - 1.1j, 0.5 + 0.4j])
POVM = ref.random_povm(3, 5, 4)


def draw(detector, events, settings=None, seed=0, modes=1, rho=RHO):
    return detector.draw(rho, Shots(events, settings, None if seed is None else np.random.default_rng(seed), modes))


def test_homodyne_draws_at_swept_phases():
    record, sectors = draw(cq.Homodyne(0.7), 60_000), np.linspace(0, math.tau, 9)
    observed = np.histogram2d(record.phase, record.quadrature, [sectors, EDGES])[0]
    (theta, theta_weights), (x, x_weights) = ref.nodes_in(sectors), ref.nodes_in(EDGES)
    density = ref.homodyne_density(RHO, 0.7, theta[:, :, None, None], x) / math.tau
    expected = 60_000 * np.einsum("ua,uavb,vb->uv", theta_weights, density, x_weights)
    assert ref.pearson_p([observed.ravel()], [expected.ravel()]) > 1e-3


def test_homodyne_draws_of_a_bright_state():
    alpha, n = 4 - 3j, np.arange(75)
    ket = np.sqrt(stats.poisson.pmf(n, 25)) * np.exp(1j * n * np.angle(alpha))
    record = draw(cq.Homodyne(), 3000, rho=np.outer(ket, ket.conj()))
    noise = math.sqrt(2) * record.quadrature - 2 * (alpha * np.exp(-1j * record.phase)).real
    assert stats.kstest(noise, "norm").pvalue > 1e-3


def test_two_mode_draws_are_joint():
    rho, phases = ref.random_state(9), np.array([0.4, 2.3])
    record = draw(cq.Homodyne((0.6, 0.9)), 40_000, [phases], modes=2, rho=rho)
    x, weights = ref.nodes_in(EDGES)
    points = np.stack(np.broadcast_arrays(x[:, :, None, None], x), axis=-1)
    expected = 40_000 * np.einsum("ua,uavb,vb->uv", weights, ref.pair_density(rho, (0.6, 0.9), phases, points), weights)
    assert ref.pearson_p([np.histogram2d(*record.quadrature.T, EDGES)[0].ravel()], [expected.ravel()]) > 1e-3


def test_heterodyne_draws():
    beta, edges = draw(cq.Heterodyne(0.7, 0.4), 60_000).beta, np.linspace(-3, 3, 7)
    x, weights = ref.nodes_in(edges, 4)
    density = ref.heterodyne_density(RHO, 0.7, 0.4, x[:, :, None, None] + 1j * x)
    expected = 60_000 * np.einsum("ua,uavb,vb->uv", weights, density, weights).ravel()
    observed = np.histogram2d(beta.real, beta.imag, edges)[0].ravel()
    assert ref.pearson_p([np.append(observed, 60_000 - observed.sum())], [np.append(expected, 0)]) > 1e-3


def discrete_cases():
    photons = np.array([ref.photon_statistics(RHO, 0.8, beta) for beta in BETA])
    even = 0.97 * photons[:, ::2].sum(axis=1) + 0.06 * photons[:, 1::2].sum(axis=1)
    return {
        "parity": (cq.Parity(0.8, (0.03, 0.06)), BETA, np.c_[even, 1 - even]),
        "clicks": (cq.Counting(0.8, 1), BETA, np.c_[photons[:, 0], 1 - photons[:, 0]]),
        "counting": (cq.Counting(0.8), BETA, photons),
        "povm": (cq.Povm(POVM), None, np.einsum("sonm,mn->so", POVM, RHO).real),
    }


@pytest.mark.parametrize(("detector", "settings", "table"), discrete_cases().values(), ids=discrete_cases())
def test_discrete_draws_and_exact_counts(detector, settings, table):
    exact = draw(detector, 12_000, settings, seed=None).counts
    expected = (12_000 / len(table) * table)[:, : exact.shape[1]]
    np.testing.assert_allclose(exact, expected, atol=1e-7)
    p_values = [ref.pearson_p(draw(detector, 12_000, settings, seed).counts, expected) for seed in range(60)]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3
    assert draw(detector, 1001, settings).events == 1001


@pytest.mark.parametrize("phases", [None, [0.3, 2.0]])
def test_exact_homodyne_marginals(phases):
    grid = draw(cq.Homodyne(0.7), 1000, phases, seed=None)
    x, weights = ref.nodes_in(grid.edges.clip(-9, 9))
    offsets, shares = ref.nodes_in([-0.5, 0.5])
    theta = grid.phase[:, None] + grid.phase_width[:, None] * offsets
    density = ref.homodyne_density(RHO, 0.7, theta[:, :, None, None], x)
    expected = 1000 / len(theta) * np.einsum("a,uavb,vb->uv", shares[0], density, weights)
    np.testing.assert_allclose(grid.counts, expected, atol=1e-6)


def test_exact_heterodyne_marginals_have_the_right_moments():
    grid = draw(cq.Heterodyne(0.7, 0.4), 1, seed=None)
    re, im = ((edges[1:-2] + edges[2:-1]) / 2 for edges in (grid.re_edges, grid.im_edges))
    beta, weights = re[:, None] + 1j * im, grid.counts[1:-1, 1:-1]
    assert (weights * beta).sum() == pytest.approx(math.sqrt(0.7) * RHO.diagonal(-1) @ np.sqrt([1, 2, 3]), abs=1e-4)
    energy = 0.7 * RHO.diagonal().real @ np.arange(4) + 1.4 + (re[1] - re[0]) ** 2 / 6
    assert (weights * np.abs(beta) ** 2).sum() == pytest.approx(energy, abs=1e-3)


@pytest.mark.parametrize(
    ("detector", "settings", "modes"),
    [
        (cq.Homodyne(0.7), None, 1),
        (cq.Homodyne(0.7), np.arange(7) * 0.9, 1),
        (cq.Homodyne(0.7), np.arange(40) * 0.3, 1),
        (cq.Homodyne((0.6, 0.9)), None, 2),
        (cq.Heterodyne(0.7, 0.4), None, 1),
        (cq.Parity(0.9, 0.03), None, 1),
        (cq.Counting(0.8), BETA, 1),
        (cq.Povm(POVM), None, 1),
    ],
    ids=["swept", "7 phases", "40 phases", "two modes", "heterodyne", "parity", "counting", "povm"],
)
def test_cells_accept_the_true_state_and_reject_its_mirror_image(detector, settings, modes):
    records = [draw(detector, 4000, settings, seed, modes) for seed in range(15)]
    cells = [detector.cells(record, RHO) for record in records]
    chi_squared, freedom = np.sum([ref.pearson(each.observed, each.expected) for each in cells], axis=0)
    assert abs(chi_squared - freedom) < 3.5 * math.sqrt(2 * freedom)
    assert cells[0].observed.sum() == 4000
    assert cells[0].observed.shape == (len(cells[0].settings), cells[0].moments.shape[1])
    mirrored = detector.cells(draw(detector, 60_000, settings, 0, modes), RHO.conj())
    assert ref.pearson_p(mirrored.observed, mirrored.expected) < 1e-6
