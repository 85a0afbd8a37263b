import dataclasses
import json

import calibration
import numpy as np
import pytest
import torch
from problems import AMPLITUDES, TWISTED, quiet_fit, random_process
from scipy import optimize, special, stats

import csqpt_torch as cq
from csqpt_torch._core.layout import make_layout
from csqpt_torch._experiment.problem import Problem

DROP = stats.chi2.ppf(0.95, 1.5) / 2


def declaring(experiment, **uncertainty):
    return cq.Experiment(experiment.probes, experiment.detector, cq.Uncertainty(**uncertainty))


def recalibrated(experiment, gain=1.0, efficiency=1.0, scale=1.0):
    """The same data, declared with other amplitudes and another efficiency, and divided by `scale`."""

    def rescaled(record):
        if isinstance(record, cq.HomodyneSamples):
            return cq.HomodyneSamples(record.phase, record.quadrature / scale)
        return record if scale == 1 else cq.HeterodyneSamples(record.beta / scale)

    probes = [
        cq.Probe(alpha=np.multiply(p.alpha, gain).tolist(), data=rescaled(p.data), trials=p.trials)
        for p in experiment.probes
    ]
    stated = np.multiply(experiment.detector.efficiency, efficiency).tolist()
    return cq.Experiment(probes, dataclasses.replace(experiment.detector, efficiency=stated))


@pytest.mark.parametrize(
    ("detector", "vacuum", "channels"),
    [
        (cq.Homodyne(0.8, phase_noise=0.1), 0.02, 1),
        (cq.Heterodyne(0.7, added_noise=0.3), 0.02, 2),
        (cq.Counting(efficiency=0.8), 0, 0),
    ],
)
def test_a_moved_calibration_is_the_experiment_declared_anew(detector, vacuum, channels):
    experiment = cq.simulate(TWISTED, AMPLITUDES, samples=150, detector=detector)
    uncertain = declaring(experiment, amplitude=0.03, efficiency=0.02, vacuum_variance=vacuum)
    layout = make_layout(3, 2, 1, False, False, torch.device("cpu"))
    operator = layout.from_dense(random_process(1, 3, 4, rank=12).choi)
    free = Problem(uncertain, layout).fine
    theta = layout.tensor(np.array([1.3, -0.9, 1.1][: len(free.sources)]))

    log_scale = 1.1 * vacuum / 2
    anew = recalibrated(experiment, np.exp(1.3 * 0.03), np.exp(-0.9 * 0.02 / detector.efficiency), np.exp(log_scale))
    expected = Problem(anew, layout).likelihood().value(operator) - channels * 900 * log_scale
    assert free.held_at(theta).value(operator) == pytest.approx(expected, abs=2e-3)
    assert abs(free.value(operator) - expected) > 0.1

    def value(at):
        return float(free.recalibrated(at).linearised(operator).log_likelihood)

    slopes = [(value(theta + step) - value(theta - step)) / 2e-4 for step in 1e-4 * torch.eye(len(theta)).double()]
    np.testing.assert_allclose(free.recalibrated(theta).linearised(operator).nuisance.force, slopes, atol=1e-5)


@pytest.mark.parametrize("theta", [-3.0, -1.5, 2.0])
def test_a_vacuum_level_behind_a_noisy_amplifier_moves_as_rescaled_samples_do(theta):
    experiment = cq.simulate(TWISTED, [0, 0.5 + 0.4j], samples=2000, detector=cq.Heterodyne(added_noise=15))
    uncertain = declaring(experiment, vacuum_variance=0.01)
    layout = make_layout(9, 4, 1, False, False, torch.device("cpu"))
    operator = layout.from_dense(cq.channels.attenuation(0.8).process(9).crop(9, n_max_in=4).choi)
    free = Problem(uncertain, layout, exact=True).fine
    log_scale = theta * 0.01 / 2
    anew = recalibrated(experiment, scale=np.exp(log_scale))
    expected = Problem(anew, layout).likelihood().value(operator) - 2 * 4000 * log_scale
    assert free.held_at(layout.tensor(np.array([theta]))).value(operator) == pytest.approx(expected, abs=0.01)
    assert not free.notices

    def at(moved):
        return free.recalibrated(layout.tensor(np.array([moved]))).linearised(operator)

    slope = (at(theta + 1e-4).log_likelihood - at(theta - 1e-4).log_likelihood) / 2e-4
    assert float(at(theta).nuisance.force) == pytest.approx(float(slope), abs=1e-4)


@pytest.mark.parametrize(
    ("detector", "uncertainty", "words"),
    [
        (cq.Homodyne(0.1), {"vacuum_variance": 0.04}, "vacuum level is too uncertain"),
        (cq.Counting(efficiency=0.3), {"efficiency": 0.06}, "more than a tenth"),
    ],
)
def test_a_calibration_too_uncertain_to_follow_is_warned_of(detector, uncertainty, words):
    experiment = declaring(cq.simulate("attenuation", [0, 0.3], samples=200, detector=detector), **uncertainty)
    result = quiet_fit(experiment, n_max=4, phase_invariant=True)
    with pytest.warns(cq.TomographyWarning, match=words):
        cq.Profile(experiment, result)


def test_two_modes_move_each_with_its_own_detector():
    pairs = [(0.3, 0.2j), (-0.2j, 0.25), (0.1, -0.3)]
    experiment = cq.simulate("beam-splitter:0.3:1", pairs, samples=150, detector=cq.Homodyne((0.8, 0.6)))
    uncertain = declaring(experiment, amplitude=0.03, efficiency=(0.02, 0.03))
    layout = make_layout(1, 1, 2, False, False, torch.device("cpu"))
    operator = layout.from_dense(random_process(1, 4, 4, rank=16).choi)
    free = Problem(uncertain, layout).fine
    anew = recalibrated(experiment, np.exp(0.03), np.exp([-0.02 / 0.8, 2 * 0.03 / 0.6]))
    expected = Problem(anew, layout).likelihood().value(operator)
    assert free.held_at(layout.tensor(np.array([1.0, -1, 2]))).value(operator) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("efficiency", [0.7, 0.99, 1.0])
def test_a_counter_of_uncertain_efficiency_which_cannot_exceed_one(efficiency):
    ones, zeros, error = 1500, 3500, 0.02
    probe = cq.Probe(ket=[1], data=cq.PhotonCounts([0, 0], [0, 1], [zeros, ones]))
    experiment = cq.Experiment([probe], cq.Counting(efficiency=efficiency), cq.Uncertainty(efficiency=error))
    thetas = np.linspace(-4, min(4, -np.log(efficiency) * efficiency / error), 2001)

    def excess(p):
        seen = p * efficiency * np.exp(thetas * error / efficiency)
        falls = special.rel_entr(ones, 5000 * seen) + special.rel_entr(zeros, 5000 * (1 - seen)) + thetas**2 / 2
        return falls.min() - DROP

    lower, upper = optimize.brentq(excess, 0.1, 0.3 / efficiency), optimize.brentq(excess, 0.3 / efficiency, 0.8)
    found = cq.Profile(
        experiment, quiet_fit(experiment, n_max=1, n_max_in=0, phase_invariant=True, tolerance=1e-3)
    ).transition(0, 1)
    assert (found.lower, found.upper) == pytest.approx((lower, upper), abs=0.015 * (upper - lower))
    assert found.budget.statistics == pytest.approx(np.sqrt(2 * DROP * 0.21 / 5000) / efficiency, rel=0.15)


@pytest.fixture(scope="module")
def too_bright():
    """The probes were 4% brighter than declared."""
    rng, probes = np.random.default_rng(3), []
    for alpha in (0, 0.25, 0.5):
        phase = rng.uniform(0, 2 * np.pi, 300_000)
        mean = np.sqrt(2 * 0.75 * 0.6) * 1.04 * alpha * np.cos(phase - 0.7)
        probes.append(cq.Probe(alpha=alpha, data=cq.HomodyneSamples(phase, rng.normal(mean, 0.5**0.5))))
    experiment = cq.Experiment(probes, cq.Homodyne(0.75), cq.Uncertainty(amplitude=0.04, efficiency=0.02))
    return experiment, cq.fit(experiment, n_max=4, keep=2, phase_invariant=True, intervals=True)


def test_the_declared_uncertainty_restores_the_coverage_and_is_budgeted(too_bright):
    experiment, result = too_bright
    exact = cq.Profile(declaring(experiment), result).element(1, 0, 1, 0, part="imag")
    free = cq.Profile(experiment, result).element(1, 0, 1, 0, part="imag")
    assert free.lower < 0.6**0.5 * np.sin(0.7) < exact.lower
    assert exact.budget == pytest.approx(((exact.upper - exact.lower) / 2, 0, 0, 0))

    # The data fix ηTα², so T moves by 2δα/α and by δη/η.
    budget, transmission = result.intervals.budget(1, 1), 0.6 * 1.04**2
    assert budget.amplitudes == pytest.approx(np.sqrt(2 * DROP) * transmission * 0.08, rel=0.15)
    assert budget.efficiency == pytest.approx(np.sqrt(2 * DROP) * transmission * 0.02 / 0.75, rel=0.25)
    assert 2 * np.linalg.norm(budget) == pytest.approx(result.intervals.upper[1, 1] - result.intervals.lower[1, 1])
    assert budget.largest == "amplitudes" and result.trusted_n_max == 0


def test_the_budget_is_printed_saved_and_reported(too_bright, tmp_path):
    experiment, result = too_bright
    result.save(tmp_path)
    loaded = cq.load_result(tmp_path)
    assert loaded.intervals.budget(1, 1) == result.intervals.budget(1, 1) and repr(loaded) == repr(result)
    assert "For P(1→1), first calibrate the probes' amplitudes" in repr(result) and "statistical only" not in repr(
        result
    )
    figure = json.loads((tmp_path / "summary.json").read_text())["error_budget"][1]
    assert figure["budget"] == result.intervals.budget(1, 1)._asdict() and figure["improve_first"] == "amplitudes"
    cq.write_report(experiment, result, tmp_path / "report.html")
    assert f"{figure['budget']['amplitudes']:.3f}" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("singly", [False, True])
def test_refits_carry_the_calibration_into_any_figure(monkeypatch, singly):
    if singly:
        monkeypatch.setattr("csqpt_torch._core.batch._LARGE_FOR_RER", 1)
    probe = cq.Probe(ket=[1], data=cq.PhotonCounts([0, 0], [0, 1], [35_000, 15_000]))
    experiment = cq.Experiment([probe], cq.Counting(efficiency=0.6), cq.Uncertainty(efficiency=0.03))
    result = quiet_fit(experiment, n_max=1, n_max_in=0, tolerance=1e-2)

    def logarithm(process):
        return process.transition_table()[0, 1].log()

    statistics, calibration = np.sqrt(0.7 / 15_000), 0.03 / 0.6
    budget = cq.error_budget(experiment, result, logarithm, replicas=30)
    assert budget.statistics == pytest.approx(1.96 * statistics, rel=0.3)
    assert budget[1:] == pytest.approx((0, 1.96 * calibration, 0), rel=0.02)
    assert cq.bootstrap(experiment, result, logarithm, replicas=30).std() == pytest.approx(calibration, rel=0.3)
    with pytest.raises(cq.InputError, match="single number"):
        cq.error_budget(experiment, result, cq.Process.transition_table)


def test_the_budget_of_complex_probes_is_that_of_fitting_them_anew():
    experiment = declaring(cq.simulate(TWISTED, AMPLITUDES, samples=20_000, detector=cq.Parity()), amplitude=0.1)
    result = quiet_fit(experiment, n_max=3, n_max_in=2)
    budget = cq.error_budget(experiment, result, lambda process: process.tensor()[1, 0, 1, 0].abs(), replicas=2)
    refits = [
        quiet_fit(
            cq.Experiment(
                [cq.Probe(alpha=p.alpha * gain, data=p.data) for p in experiment.probes], experiment.detector
            ),
            n_max=3,
            n_max_in=2,
            tolerance=0.01,
        )
        .process.tensor()[1, 0, 1, 0]
        .abs()
        for gain in np.exp([-0.1, 0.1])
    ]
    assert budget.amplitudes == pytest.approx(1.96 * np.ptp(refits) / 2, rel=0.05) and budget.amplitudes > 0.03


@pytest.mark.parametrize(("heralded", "amplitude"), [(False, 0), (True, 0.05)])
def test_a_thin_factor_finds_the_same_bounds(monkeypatch, heralded, amplitude):
    process = TWISTED + ",photon-addition" if heralded else TWISTED
    exact = cq.simulate(process, [0, 0.2, 0.2j, -0.15 + 0.1j, 0.1 - 0.2j], samples=20_000, detector=cq.Parity())
    experiment = declaring(exact, amplitude=amplitude)
    result = quiet_fit(experiment, n_max=2, n_max_in=1)
    element = (1, 0, 2, 1) if heralded else (1, 0, 1, 0)
    newton = cq.Profile(experiment, result).element(*element, part="imag")
    monkeypatch.setattr("csqpt_torch._core.solvers.low_rank._SMALLEST_LOW_RANK", 0)
    monkeypatch.setattr(
        "csqpt_torch._inference.error_bars.bounds.solver.LowRankSearch.expected_cost", lambda likelihood: 0
    )
    monkeypatch.setattr("csqpt_torch._inference.error_bars.bounds.solver.NewtonSearch.__init__", None)
    low_rank = cq.Profile(experiment, result).element(*element, part="imag")
    assert low_rank == pytest.approx(newton, abs=0.025 * (newton.upper - newton.lower))


def test_the_studys_closed_forms_are_the_named_processes():
    for name, process in (
        ("memory", cq.channels.thermal_noise(0.03, 0.25)),
        ("addition", cq.channels.photon_addition(0.1)),
    ):
        table = process.process(8).transition_table()[:3, :3]
        np.testing.assert_allclose(calibration.SETUPS[name].box.table(3), table, atol=1e-9)


def test_a_process_on_the_boundary_is_covered_though_noise_pulls_the_calibration_away():
    """In this run the efficiency is 1.8σ low. With no allowance for the pull, the interval ends at 0.194."""
    setup = calibration.SETUPS["addition"]
    experiment = cq.Experiment(setup.miscalibrated(2), cq.Homodyne(setup.efficiency), calibration.DECLARED)
    interval = cq.Profile(experiment, cq.fit(experiment, n_max=8, phase_invariant=True)).transition(1, 2)
    assert interval.lower < 0.2 < interval.upper < 0.215
