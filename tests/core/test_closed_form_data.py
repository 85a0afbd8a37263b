"""Whole fits of data drawn from closed forms, with none of the package's simulation."""

import numpy as np
import pytest
from problems import AMPLITUDES, assert_physical
from scipy import stats

import csqpt_torch as cq

GAIN, SHIFT = 0.8 * np.exp(0.6j), 0.15 - 0.1j  # |α⟩ goes to |GAIN α + SHIFT⟩
GRID = (np.linspace(-1.3, 1.3, 7)[:, None] + 1j * np.linspace(-1.2, 1.2, 6)).ravel()


def homodyne(rng, alpha):
    theta = rng.uniform(0, 2 * np.pi, 15_000)
    return cq.HomodyneSamples(theta, rng.normal(np.sqrt(2 * 0.7) * (alpha * np.exp(-1j * theta)).real, 0.5**0.5))


def heterodyne(rng, alpha):
    return cq.HeterodyneSamples(np.sqrt(0.9) * alpha + rng.normal(0, (1.2 / 2) ** 0.5, (30_000, 2)) @ [1, 1j])


def parity(rng, alpha):
    even = (1 + np.exp(-2 * np.abs(alpha - GRID) ** 2)) / 2
    seen = rng.binomial(2000, 0.98 * even + 0.06 * (1 - even))
    return cq.ParityCounts(GRID, seen, 2000 - seen)


def counting(rng, alpha, top=2):
    chances = stats.poisson.pmf(np.arange(top + 1), 0.6 * np.abs(alpha - GRID[:, None]) ** 2)
    counts = rng.multinomial(1000, chances)  # the last outcome takes the remainder
    return cq.PhotonCounts(np.repeat(GRID, top + 1), np.tile(np.arange(top + 1), len(GRID)), counts.ravel())


@pytest.mark.parametrize(
    ("detector", "draw"),
    [
        (cq.Homodyne(0.7), homodyne),
        (cq.Heterodyne(0.9, added_noise=0.2), heterodyne),
        (cq.Parity(readout_error=(0.02, 0.06)), parity),
        (cq.Counting(0.6, saturation=2), counting),
        (cq.Counting(0.6, saturation=1), lambda rng, alpha: counting(rng, alpha, 1)),
    ],
    ids=["homodyne", "heterodyne", "parity", "counting", "clicks"],
)
def test_a_lossy_rotated_displaced_mode(detector, draw):
    rng = np.random.default_rng(1)
    probes = [cq.Probe(alpha=alpha, data=draw(rng, GAIN * alpha + SHIFT)) for alpha in AMPLITUDES]
    result = cq.fit(cq.Experiment(probes, detector), n_max=5, n_max_in=4, tolerance=0.5)
    assert_physical(result)
    for ket, mean in (([1, 0], SHIFT), ([0.9, 0.19**0.5 * 1j], GAIN * 0.9j * 0.19**0.5 + SHIFT)):
        assert result.process.apply(ket).numpy().diagonal(-1) @ np.sqrt(np.arange(1, 6)) == pytest.approx(
            mean, abs=0.03
        )
    assert result.process.transition_table()[1, 1] == pytest.approx(0.59, abs=0.1)


def test_two_modes_with_their_own_efficiencies():
    rng, efficiencies = np.random.default_rng(2), np.array([0.9, 0.6])
    mixing = np.array([[0.8, -0.6 * np.exp(-0.7j)], [0.6 * np.exp(0.7j), 0.8]])
    probes = []
    for pair in [(0, 0), (0.3, 0), (0, 0.3), (0.2, 0.2), (0.2, 0.2j), (0.2, -0.2), (0.2j, 0.2)]:
        theta = rng.uniform(0, 2 * np.pi, (6000, 2))
        x = rng.normal(np.sqrt(2 * efficiencies) * (mixing @ pair * np.exp(-1j * theta)).real, 0.5**0.5)
        probes.append(cq.Probe(alpha=pair, data=cq.HomodyneSamples(theta, x)))
    result = cq.fit(cq.Experiment(probes, cq.Homodyne(efficiencies)), n_max=2, phase_invariant=True, tolerance=0.5)
    one_photon = [3, 1]  # |1, 0⟩ and |0, 1⟩
    np.testing.assert_allclose(
        result.process.tensor()[:, 0, :, 0].numpy()[np.ix_(one_photon, one_photon)].T, mixing, atol=0.08
    )


def test_any_povm():
    paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    povm = np.stack([np.eye(2) + paulis, np.eye(2) - paulis], axis=1) / 2
    kraus = np.array([[[1, 0], [0, 0.8 * np.exp(0.9j)]], [[0, 0.6], [0, 0]]])
    probes = []
    for rho in povm.reshape(6, 2, 2):
        output = sum(k @ rho @ k.conj().T for k in kraus)
        probes.append(cq.Probe(rho=rho, data=cq.PovmCounts(1e6 * np.einsum("soij,ji->so", povm, output).real.clip(0))))
    result = cq.fit(cq.Experiment(probes, cq.Povm(povm)), tolerance=1e-3)
    np.testing.assert_allclose(result.process.choi, cq.Process.from_kraus(kraus).choi, atol=1e-4)
