"""Declared uncertainties and references, as the errors that the intervals are given."""

import math

import numpy as np
import pytest
from references import ALPHA, COHERENT, FAULTY, GRID, outcome, record
from scipy import stats

import csqpt_torch as cq
from csqpt_torch._experiment.calibration import calibration_of

HOMODYNE = cq.Homodyne(0.75)
DATA = record(HOMODYNE, np.zeros(100), np.random.default_rng(0))
PAIR = cq.HomodyneSamples(np.zeros((5, 2)), np.ones((5, 2)))
PARITY = cq.ParityCounts([0], [5], [1])


def measured(reference, detector, uncertainty=None, **keywords):
    return cq.Experiment([cq.Probe(reference=reference, data=reference, **keywords)], detector, uncertainty)


def drawn(detector, alpha=ALPHA, count=5000, seed=0, **keywords):
    return record(detector, np.full(count, alpha), np.random.default_rng(seed), **keywords)


def true_amplitude(experiment, source):
    """At θ = 1 for the last unknown of this source."""
    errors = calibration_of(experiment)
    index = len(errors.sources) - 1 - errors.sources[::-1].index(source)
    return (experiment.probes[0].alpha + errors.shifts[index, 0, 0]) * np.exp(errors.log_amplitudes[index, 0, 0])


def test_declared_errors():
    probes = [cq.Probe(alpha=0, alpha_error=0.01, data=DATA), cq.Probe(alpha=1j, data=DATA)]
    probes.append(cq.Probe(ket=[0, 1], data=DATA))
    assert calibration_of(cq.Experiment(probes[1:], HOMODYNE)) is None
    errors = calibration_of(cq.Experiment(probes, HOMODYNE, cq.Uncertainty(0.02, 0.03, 0.006, vacuum_samples=31_250)))
    assert errors.sources == ("amplitudes",) * 3 + ("efficiency", "vacuum")
    wanted = np.zeros((4, 5, 3, 1), dtype=complex)
    wanted[0, 1:3, 0, 0] = 0.01, 0.01j
    wanted[1, 0, :2], wanted[2, 3], wanted[3, 4] = 0.02, 0.03 / 0.75, 0.01 / 2
    np.testing.assert_allclose(
        [errors.shifts, errors.log_amplitudes, errors.rates("efficiency"), errors.rates("vacuum level")], wanted
    )


def test_two_detectors_err_independently():
    probe = cq.Probe(alpha=(0.1, 0), alpha_error=(0, 0.02), data=PAIR)
    errors = calibration_of(cq.Experiment([probe], cq.Homodyne((0.5, 0.8)), cq.Uncertainty(0, 0.04, (0, 0.01))))
    assert errors.sources == ("amplitudes", "amplitudes", "efficiency", "efficiency", "vacuum")
    np.testing.assert_allclose(errors.shifts[:2, 0], [[0, 0.02], [0, 0.02j]])
    np.testing.assert_allclose(errors.rates("efficiency")[2:, 0], [[0.08, 0], [0, 0.05], [0, 0]])
    np.testing.assert_allclose(errors.rates("vacuum level")[4, 0], [0, 0.005])


def test_dark_noise_ties_the_efficiency_to_the_vacuum_level():
    uncertainty = cq.Uncertainty(vacuum_variance=0.001, dark_samples=2e6)
    errors = calibration_of(cq.Experiment([cq.Probe(alpha=1, data=DATA)], cq.Homodyne(dark_noise=0.2), uncertainty))
    louder_dark, louder_vacuum = (math.log((1 - dark) / 0.8) for dark in (0.2 * 1.001, 0.2 / 1.001))
    assert errors.rates("efficiency").ravel() == pytest.approx([-louder_dark, louder_vacuum], rel=0.01)


def with_uncertainty(detector=HOMODYNE, data=DATA, alpha=0.5, **keys):
    return cq.Experiment([cq.Probe(alpha=alpha, data=data)], detector, cq.Uncertainty(**keys))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: cq.Uncertainty(amplitude=-0.01), "'amplitude'"),
        (lambda: cq.Uncertainty(amplitude=2), "'amplitude'.*2% as 0.02"),
        (lambda: cq.Uncertainty(efficiency=math.nan), "'efficiency'"),
        (lambda: cq.Uncertainty(vacuum_variance="1%"), "'vacuum_variance'"),
        (lambda: cq.Uncertainty(vacuum_samples=0), "vacuum_samples"),
        (lambda: with_uncertainty(cq.Homodyne(0.1), efficiency=0.1), "'efficiency'.*absolute"),
        (lambda: with_uncertainty(efficiency=(0.01, 0.02)), "'efficiency' is a pair"),
        (lambda: with_uncertainty(cq.Homodyne(phase_noise=(0.1, 0.2))), "pairs of values only for two"),
        (lambda: with_uncertainty(alpha=0, amplitude=0.01), "'amplitude' scales"),
        (lambda: with_uncertainty(dark_samples=100), "'dark_samples' means nothing"),
        (lambda: with_uncertainty(cq.Parity(), PARITY, vacuum_variance=0.01), "'vacuum_variance' means nothing"),
        (lambda: with_uncertainty(cq.Povm([np.eye(2)]), cq.PovmCounts([3]), efficiency=0.01), "'efficiency' means"),
        (lambda: cq.Experiment([cq.Probe(alpha=1, data=DATA)], None, {"amplitude": 0.1}), "Uncertainty"),
        (lambda: cq.Probe(alpha=1, alpha_error=-1, data=DATA), "alpha_error"),
        (lambda: cq.Probe(alpha=1, alpha_error=(0.1, 0.1), data=DATA), "alpha_error is a pair"),
        (lambda: cq.Probe(ket=[1], alpha_error=0.1, data=DATA), "alpha_error means nothing"),
        (lambda: cq.Probe(alpha=1, reference=DATA, data=DATA), "Leave out alpha"),
        (lambda: cq.Probe(reference=[1, 2], data=DATA), "reference must be a record"),
        (lambda: cq.Experiment([cq.Probe(reference=PARITY, data=DATA)]), "reference is ParityCounts"),
        (lambda: cq.Experiment([cq.Probe(reference=PAIR, data=DATA)]), "the reference is not"),
        (lambda: measured(cq.PovmCounts([30]), cq.Povm([np.eye(2)])), "cannot measure an amplitude"),
        (lambda: measured(drawn(HOMODYNE, count=10), HOMODYNE), "too few"),
        (lambda: measured(drawn(HOMODYNE, phases=np.ones(5000)), HOMODYNE), "both parts"),
        (lambda: measured(drawn(HOMODYNE, 1e6), HOMODYNE), "Check its units"),
        (lambda: measured(cq.ParityCounts([1j, 1 + 1j, 2 + 1j], [50] * 3, [9] * 3), cq.Parity()), "on one line"),
        (lambda: measured(cq.ParityCounts(GRID, [50] * 121, [50] * 121), cq.Parity()), "more phases or displacements"),
    ],
)
def test_what_is_absurd_or_meaningless_is_named(build, words):
    with pytest.raises(cq.InputError, match=words):
        build()


@pytest.mark.parametrize("name", COHERENT)
def test_a_coherent_reference_is_measured_and_not_doubted(name):
    distance, notices = outcome(COHERENT[name], 1)
    assert distance < 12 and notices == ()


@pytest.mark.parametrize(
    ("name", "words"),
    list(zip(FAULTY, ["excess", "excess", "squeezed", "not Gaussian", "drifts", "drifts"], strict=True)),
)
def test_any_other_reference_is_doubted(name, words):
    detector, _, draw = FAULTY[name]
    (warning,) = measured(draw(np.random.default_rng(1)), detector).warnings
    assert "not a coherent state" in warning and words in warning


def test_the_error_of_a_reference_is_that_of_least_squares():
    phases = np.resize([0.2, 0.2, 0.2, 1.3], 8000)
    reference = drawn(HOMODYNE, count=8000, phases=phases)
    terms = math.sqrt(1.5) * np.stack([np.cos(phases), np.sin(phases)], axis=1)
    experiment = measured(reference, HOMODYNE)
    assert experiment.probes[0].alpha == pytest.approx(
        complex(*np.linalg.lstsq(terms, reference.quadrature)[0]), abs=1e-3
    )
    shifts = calibration_of(experiment).shifts.ravel()
    parts = np.stack([shifts.real, shifts.imag])
    np.testing.assert_allclose(parts @ parts.T, np.linalg.inv(terms.T @ terms) / 2, rtol=0.04)


def test_correlated_samples_give_a_larger_error():
    _, _, draw = COHERENT["homodyne, noise correlated over 4 samples"]
    covariance = measured(draw(np.random.default_rng(0)), HOMODYNE).probes[0].measured[0].covariance
    assert covariance.diagonal() == pytest.approx(4 * 0.5 / (0.75 * 20_000), rel=0.15)


def test_wide_rows_open_bins_and_jitter_do_not_shrink_the_amplitude():
    centres, edges = np.arange(4) * np.pi / 2, np.array([-np.inf, -1.5, 0, 0.5, 1.5, np.inf])
    turns = np.add.outer(np.linspace(-1, 1, 401)[1::2] * np.pi / 4, stats.norm.ppf(np.arange(0.5, 400) / 400, 0, 0.2))
    means = math.sqrt(2 * 0.6) * (2 * ALPHA * np.exp(-1j * np.add.outer(centres, turns.ravel()[::7]))).real
    counts = 1e4 * np.diff(stats.norm.cdf(edges, means[..., None], 0.5**0.5).mean(axis=1))
    experiment = measured(cq.HomodyneHistogram(centres, edges, counts, phase_width=np.pi / 2), cq.Homodyne(0.6, 0.2))
    assert (
        experiment.probes[0].alpha == pytest.approx(2 * ALPHA, abs=1e-3)
        and not experiment.probes[0].measured[0].notices
    )


@pytest.mark.parametrize("detector", [cq.Homodyne(0.7, 0.1, 0.2), cq.Heterodyne(0.7), cq.Counting(0.7, 1)], ids=repr)
def test_the_amplitude_moves_with_the_efficiency_as_a_new_measurement_does(detector):
    alpha = 2 + 1.9j if detector.kind == "counting" else ALPHA  # at the edge of the grid, where it matters
    reference = drawn(detector, alpha, 30_000)
    experiment = measured(reference, detector, cq.Uncertainty(efficiency=0.007))
    again = cq.Experiment(experiment.probes, detector.with_efficiency(0.707)).probes[0].alpha
    moved = again - experiment.probes[0].alpha
    assert abs(moved) > 1e-3 and abs(true_amplitude(experiment, "efficiency") - again) < 0.05 * abs(moved)


def test_the_amplitude_moves_with_the_vacuum_level_as_a_new_measurement_does():
    detector = cq.Homodyne(0.7, dark_noise=0.3)
    reference = drawn(detector, 3, 20_000)
    experiment = measured(reference, detector, cq.Uncertainty(vacuum_variance=0.04))
    rescaled = cq.HomodyneSamples(reference.phase, reference.quadrature, vacuum_variance=0.5 * math.exp(0.04))
    again = measured(rescaled, cq.Homodyne(0.7, dark_noise=0.3 * math.exp(-0.04))).probes[0].alpha
    assert true_amplitude(experiment, "vacuum") == pytest.approx(again, abs=0.002) and abs(again - 3) > 0.06


def test_a_declared_error_of_the_vacuum_level_excuses_that_much_noise():
    reference = drawn(HOMODYNE, count=50_000)
    louder = cq.HomodyneSamples(reference.phase, reference.quadrature, vacuum_variance=0.5 / 1.06)
    assert "excess noise" in measured(louder, HOMODYNE).warnings[0]
    assert measured(louder, HOMODYNE, cq.Uncertainty(vacuum_variance=0.03)).warnings == []


def test_two_modes_are_measured_each_with_its_own_detector():
    first, second = drawn(cq.Homodyne(0.9, 0.4)), drawn(cq.Homodyne(0.4), -0.5j, seed=1)
    columns = (np.stack([getattr(mode, name) for mode in (first, second)], 1) for name in ("phase", "quadrature"))
    experiment = measured(cq.HomodyneSamples(*columns), cq.Homodyne((0.9, 0.4), (0.4, 0)), cq.Uncertainty(0, 0.02))
    assert experiment.probes[0].alpha == pytest.approx((ALPHA, -0.5j), abs=0.04)
    np.testing.assert_allclose(calibration_of(experiment).log_amplitudes[4:, 0], -np.diag([0.01 / 0.9, 0.01 / 0.4]))


def test_the_users_probe_is_left_alone_and_a_shared_reference_errs_once():
    probe = cq.Probe(reference=drawn(HOMODYNE), data=DATA, trials=300)
    experiment = cq.Experiment([probe, probe], HOMODYNE)
    assert probe.alpha is None and probe.measured == () and experiment.probes[0].trials == 300
    assert experiment.probes[0].label == cq.Probe(alpha=experiment.probes[0].alpha, data=DATA).label
    shifts = calibration_of(experiment).shifts
    assert shifts.shape == (2, 2, 1) and (shifts[:, 0] == shifts[:, 1]).all()
