"""The noise of grids with fine fringes, and the padding of aborted scans."""

import functools

import numpy as np
import pytest
import qutip
from drawn_grids import IM, KET, RE, coherent, noisy, of_state, parities
from problems import quiet_fit

import csqpt_torch as cq
from csqpt_torch._compat.checkpoints import as_of_format
from csqpt_torch._detectors.grids.detector import readings_of
from csqpt_torch._detectors.grids.record import scatter_of

AXIS = np.linspace(-2.62, 2.62, 21)
SNAPS = {  # each with the displacement after it: a logical X on the binomial code
    -0.64: [-1.01, -0.17, 0.89, 1.97, -1.28, 1.83, -1.37, 1.8, -1.0],
    0.63: [-1.39, 1.51, -0.43, 0.78, -3.2, 3.04, 2.79, -2.8, 2.39],
    0.40: [-3.21, -2.37, -1.35, -0.26, 2.81, -0.39, -3.6, -0.41, -2.22],
}


@functools.cache
def after_gate(alpha):
    """A tenth of it has lost a photon."""
    ket = qutip.coherent(36, alpha - 0.41)
    for shift, angles in SNAPS.items():
        ket = qutip.displace(36, shift) * qutip.qdiags(np.exp(1j * np.pad(angles, (0, 27))), 0) * ket
    return parities(0.9 * ket.proj() + 0.1 * (qutip.destroy(36) * ket).unit().proj(), AXIS, AXIS)


def experiment_of(grids, axis=AXIS):
    return cq.Experiment([cq.Probe(alpha=0, data=cq.WignerGrid(axis, axis, grid)) for grid in grids], cq.Wigner(1))


def noises(experiment):
    return np.array([readings_of(experiment.detector, probe.data).sigma[0] for probe in experiment.probes])


def noise_warnings(experiment):
    return " ".join(warning for warning in experiment.warnings if "The noise of" in warning)


def test_every_grid_of_a_gate_has_the_noise_of_its_shots():
    side = np.linspace(-1.5, 1.5, 5)
    parity = np.array([after_gate(alpha) for alpha in np.add.outer(side, 1j * side).ravel()])
    experiment = experiment_of(np.random.default_rng(0).binomial(1000, (1 + parity) / 2) / 500 - 1)
    true = np.sqrt((1 - parity**2).mean(axis=(1, 2)) / 1000)
    np.testing.assert_allclose(noises(experiment), true, rtol=0.05)
    assert np.mean([scatter_of(probe.data).noise for probe in experiment.probes] / true) == pytest.approx(1, abs=0.02)
    assert not noise_warnings(experiment)


@pytest.mark.parametrize("noise", [0.005, 0.03, 0.15])
def test_fringes_are_not_taken_for_noise(noise):
    cat = (qutip.coherent(36, 1.2 + 1.9j) + 1j * qutip.coherent(36, -1.2 - 1.9j)).unit()
    miscalibrated = 0.2 - 0.8 * after_gate(1.5 - 0.75j) + 0.02 * AXIS
    for values in (
        after_gate(-1.5 - 1.5j),
        miscalibrated,
        *(parities(s, AXIS, AXIS) for s in (cat, qutip.fock(17, 16))),
    ):
        assert noises(experiment_of([noisy(values, noise)])) == pytest.approx(noise, rel=0.1)


def test_grids_of_unlike_noise_keep_their_own():
    levels = np.tile([0.01, 0.02, 0.04], 5)
    grids = [noisy(after_gate(1.5j), level, seed) for seed, level in enumerate(levels)]
    experiment = experiment_of(grids)
    assert all(probe.data.pooled for probe in experiment.probes)
    np.testing.assert_allclose(noises(experiment), [noises(experiment_of([grid]))[0] for grid in grids], rtol=0.04)


def test_a_small_grid_gets_a_warning_whose_remedies_work():
    axis = np.linspace(-2, 2, 11)
    grids = [noisy(coherent(0.3j, axis, axis), seed=seed) for seed in range(8)]
    assert "off by more than 10%" in noise_warnings(experiment_of(grids[:1], axis))
    assert not noise_warnings(of_state(cq.WignerGrid(axis, axis, grids[0]), cq.Wigner(1, noise=0.02)))
    assert not noise_warnings(experiment_of(grids, axis))
    np.testing.assert_allclose(noises(experiment_of(grids, axis)), 0.02, rtol=0.1)


def test_a_stored_run_keeps_the_noise_that_it_was_made_with():
    experiment = experiment_of([noisy(after_gate(-1.5 - 1.5j), 0.03)])
    earlier = as_of_format(experiment, 2)
    assert noises(earlier) == pytest.approx(0.0457)  # what the first release of format 2 gives
    assert "Start a new fit" in noise_warnings(earlier)
    result = quiet_fit(earlier, n_max=1, n_max_in=0, max_iterations=3)
    assert cq.Profile(experiment, result).transition(0, 1).upper > 0


CLEAN = noisy(parities(KET))


def scan_ending(count, fill):
    """The last points of a scan, row by row, hold a value or a copy of the point so many places before."""
    values = CLEAN.ravel().copy()
    for index in range(len(values) - count, len(values)):
        values[index] = values[index - {"point": 1, "row": 21}[fill]] if isinstance(fill, str) else fill
    return values.reshape(CLEAN.shape)


@pytest.mark.parametrize("fill", [0, 0.37, -999, np.nan, "point", "row"])
@pytest.mark.parametrize("count", [8, 21, 116, 300])
def test_an_aborted_scan_is_named_and_left_out_at_every_edge(fill, count):
    for flipped in (scan_ending(count, fill), scan_ending(count, fill)[:, ::-1]):
        for turns in range(4):
            grid = cq.WignerGrid(RE, IM, np.rot90(flipped, turns))
            measured = CLEAN.ravel()[: -count - (fill == "point")]  # the point that was copied goes with its copies
            np.testing.assert_array_equal(np.sort(grid.value), np.sort(measured))
    assert "A scan looks aborted" in " ".join(of_state(grid, cq.Wigner(1, 0.02)).warnings)


def test_other_shapes_of_padding():
    beta = RE + 1j * IM[:, None]
    row, column = np.indices(beta.shape)
    for padded in ((row < 3) | (row > 17), (row > 16) | (column < 2), abs(beta) > 2.7):
        grid = cq.WignerGrid(RE, IM, np.where(padded, 0, CLEAN), np.where(padded, 0, 0.02))
        np.testing.assert_array_equal(grid.displacement, beta[~padded])
    assert cq.WignerGrid(RE, IM, np.where((row == 7) & (column == 9), -999, CLEAN)).events == 440

    table = np.stack([beta.real.ravel(), beta.imag.ravel(), CLEAN.ravel()])
    assert "the last 11 points" in cq.WignerGrid(*table[:, :430]).aborted[0]
    table[:, 400:] = 0  # the coordinates too
    np.testing.assert_array_equal(cq.WignerGrid(*table).value, CLEAN.ravel()[:400])


def test_the_vacuum_and_a_reference_are_checked_too():
    def padded(alpha):
        return cq.WignerGrid(RE, IM, np.where(IM[:, None] < -1.3, 0, 3 - 2 * noisy(coherent(alpha), 0.005)))

    probe = cq.Probe(reference=padded(0.5 - 0.6j), data=cq.WignerGrid(RE, IM, 3 - 2 * CLEAN))
    experiment = cq.Experiment([probe], cq.Wigner(vacuum=padded(0)))
    assert (experiment.detector.full_scale, experiment.detector.background) == pytest.approx((-2, 3), abs=0.02)
    assert experiment.probes[0].alpha == pytest.approx(0.5 - 0.6j, abs=0.01)
    of_vacuum, of_reference = experiment.warnings
    assert "of the vacuum, 105 value(s)" in of_vacuum and "of the reference of Probe 1" in of_reference


@pytest.mark.parametrize(("reach", "points"), [(2.6, 21), (4, 17), (7.5, 41)])
def test_tails_that_round_to_nothing_are_no_padding(reach, points):
    axis, rng = np.linspace(-reach, reach, points), np.random.default_rng(0)
    for exact in (coherent(0, axis, axis), coherent(1.9 - 0.8j, axis, axis), parities(KET, axis, axis)):
        rounded = (exact.round(digits) for digits in (2, 3, 6, 12))
        counted = rng.binomial(10, (1 + exact) / 2), rng.normal(exact, 0.003).round(2)
        for values in (exact, 3 - 2 * exact, exact.astype(np.float32), *rounded, *counted):
            grid = cq.WignerGrid(axis, axis, values)
            assert grid.events == points**2 and not grid.aborted
