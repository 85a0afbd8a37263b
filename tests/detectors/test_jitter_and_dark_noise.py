"""Against coherent states, whose records have closed forms, averaged over the jitter by quadrature."""

import math

import numpy as np
import pytest
from problems import quiet_fit
from references import record
from scipy import stats

import csqpt_torch as cq
from csqpt_torch._physics.fock import coherent_ket

ALPHA, OTHER = 0.9 + 0.5j, -0.3 + 0.6j
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS /= WEIGHTS.sum()
BETA = np.array([-0.4 + 0.1j, 0.5 + 0.9j, 1.1 + 0.2j])


def state(*amplitudes, levels=18):
    ket = coherent_ket(amplitudes[0], levels)
    ket = np.kron(ket, coherent_ket(amplitudes[1], levels)) if amplitudes[1:] else ket
    return np.outer(ket, ket.conj())


def averaged(function, alpha, jitter):
    return sum(w * function(alpha * np.exp(1j * jitter * node)) for node, w in zip(NODES, WEIGHTS, strict=True))


def density(phase, x, alpha, efficiency, jitter, dark):
    """Shot noise and dark noise are added, and the sum is scaled so that the vacuum has variance 1/2."""
    gain = math.sqrt(1 + dark / (1 - dark))

    def steady(field):
        mean = math.sqrt(2 * efficiency) * (field * np.exp(-1j * phase)).real
        return gain * stats.norm.pdf(gain * x, mean, math.sqrt(0.5 + 0.5 * dark / (1 - dark)))

    return averaged(steady, alpha, jitter)


def test_homodyne_densities():
    phase, x = np.random.default_rng(0).normal(0, 1.5, (2, 30))
    found = cq.Homodyne(0.8, 0.3, 0.15).probabilities(cq.HomodyneSamples(phase, x), state(ALPHA))[0]
    np.testing.assert_allclose(found, density(phase, x, ALPHA, 0.8, 0.3, 0.15), atol=1e-7)


def test_each_of_two_modes_has_its_own_noise():
    phase, x = np.random.default_rng(0).normal(0, 1, (2, 30, 2))
    detector, samples = cq.Homodyne((0.8, 0.6), (0.4, 0.1), (0.05, 0.2)), cq.HomodyneSamples(phase, x)
    first = density(phase[:, 0], x[:, 0], ALPHA / 3, 0.8, 0.4, 0.05)
    second = density(phase[:, 1], x[:, 1], OTHER / 2, 0.6, 0.1, 0.2)
    found = detector.probabilities(samples, state(ALPHA / 3, OTHER / 2, levels=7))[0]
    np.testing.assert_allclose(found, first * second, atol=1e-5)
    assert [single for single, _ in detector.marginals([samples])] == [
        cq.Homodyne(0.8, 0.4, 0.05),
        cq.Homodyne(0.6, 0.1, 0.2),
    ]


def test_two_modes_are_drawn_and_tested_with_their_jitter():
    detector = cq.Homodyne((0.8, 0.6), phase_noise=(0.8, 0.0), dark_noise=(0.0, 0.4))
    data = cq.simulate("identity", [(0.6, 0.5j)], samples=6000, detector=detector).probes[0].data
    fields = math.sqrt(2) * (data.quadrature * np.exp(1j * data.phase)).mean(axis=0)
    np.testing.assert_allclose(fields, [0.6 * 0.8**0.5 * math.exp(-0.32), 0.5j * 0.6], atol=0.03)

    def misfit(assumed):
        cells = assumed.cells(data, state(0.6, 0.5j, levels=7))
        return np.sum(((cells.observed - cells.expected) @ cells.moments[0]) ** 2)

    assert misfit(cq.Homodyne((0.8, 0.6), dark_noise=(0.0, 0.4))) > 10 * misfit(detector)


def test_heterodyne_densities():
    def steady(field):
        return np.exp(-(np.abs(BETA - math.sqrt(0.8 * 0.9) * field) ** 2) / 1.5) / (1.5 * np.pi)

    found = cq.Heterodyne(0.8, 0.5, 0.3, 0.1).probabilities(cq.HeterodyneSamples(BETA), state(ALPHA))[0]
    np.testing.assert_allclose(found, averaged(steady, ALPHA, 0.3), atol=1e-8)


@pytest.mark.parametrize(
    ("detector", "first"),
    [
        (cq.Parity(0.9, phase_noise=0.3), lambda photons: (1 + np.exp(-2 * photons)) / 2),
        (cq.Counting(0.9, 1, phase_noise=0.3), lambda photons: np.exp(-photons)),
    ],
)
def test_displaced_detectors_predict_and_draw_it(detector, first):
    wanted = averaged(lambda field: first(0.9 * np.abs(field - BETA) ** 2), ALPHA, 0.3)
    exact = cq.simulate("identity", [ALPHA], samples=3, detector=detector, displacements=BETA, noiseless=True)
    np.testing.assert_allclose(exact.probes[0].data.counts[:, 0], wanted, atol=1e-7)
    np.testing.assert_allclose(detector.probabilities(exact.probes[0].data, state(ALPHA))[:, 0], wanted, atol=1e-7)


@pytest.mark.parametrize("detector", [cq.Homodyne(0.8, 0.5, 0.2), cq.Heterodyne(0.8, 0.3, 0.5, 0.2)])
def test_draws_have_the_distribution_of_the_closed_form(detector):
    settings = {"phases": [0.4]} if detector.kind == "homodyne" else {}
    drawn = cq.simulate("identity", [2j], samples=8000, detector=detector, **settings).probes[0].data
    outside = record(detector, np.full(8000, 2j), np.random.default_rng(1), phases=np.full(8000, 0.4))
    parts = [(lambda r: r.quadrature)] if settings else [lambda r: r.beta.real, lambda r: r.beta.imag]
    assert min(stats.ks_2samp(part(drawn), part(outside)).pvalue for part in parts) > 0.01


def test_noise_that_is_left_out_is_blamed_on_the_box():
    true, rng = cq.Homodyne(0.9, phase_noise=0.35, dark_noise=0.15), np.random.default_rng(3)
    probes = [cq.Probe(alpha=a, data=record(true, np.full(60_000, 0.8**0.5 * a), rng)) for a in (0, 0.25, 0.5, 0.75)]
    told, blind = (
        quiet_fit(cq.Experiment(probes, detector), n_max=6, phase_invariant=True)
        for detector in (true, cq.Homodyne(0.9))
    )
    coherence = [abs(result.process.apply(np.ones((2, 2)) / 2)[0, 1]) * 2 for result in (told, blind)]
    assert coherence == pytest.approx([0.8**0.5, (0.8 * 0.85) ** 0.5 * math.exp(-(0.35**2) / 2)], abs=0.03)
    assert told.fit_p_value > 0.01 and cq.Experiment(probes, true).warnings == []


@pytest.mark.parametrize("kind", [cq.Homodyne, cq.Heterodyne])
def test_the_review_knows_when_the_jitter_is_overstated(kind):
    probe = cq.Probe(alpha=2.5, data=record(kind(phase_noise=0.1), np.full(5000, 2.5), np.random.default_rng(0)))
    assert cq.Experiment([probe], kind(phase_noise=0.1)).warnings == []
    (warning,) = cq.Experiment([probe], kind(phase_noise=0.4)).warnings
    assert "Lower phase_noise" in warning


def test_a_detector_shows_only_the_noise_that_it_has():
    assert repr(cq.Homodyne(0.8, 0, 0)) == "Homodyne(efficiency=0.8)"
    assert repr(cq.Heterodyne()) == "Heterodyne(efficiency=1.0, added_noise=0.0)"
    assert repr(cq.Counting()) == "Counting(efficiency=1.0, saturation=None)"
    assert repr(cq.Parity(phase_noise=0.1)) == "Parity(efficiency=1.0, readout_error=0.0, phase_noise=0.1)"
    assert cq.Homodyne(0.8, 0.1, 0.2).with_efficiency(0.5) == cq.Homodyne(0.5, 0.1, 0.2) != cq.Homodyne(0.5)


@pytest.mark.parametrize(
    ("key", "value"), [("phase_noise", -0.1), ("phase_noise", 5), ("dark_noise", 1), ("dark_noise", -0.1)]
)
def test_impossible_noise_is_refused_by_name(key, value):
    for kind in (cq.Homodyne, cq.Heterodyne):
        with pytest.raises(cq.InputError, match=key):
            kind(**{key: value})
