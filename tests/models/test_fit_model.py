"""`fit_model` on data from closed forms."""

import cmath
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from fake_device import imitated_cuda
from scipy import special

import csqpt_torch as cq

LOSS = "attenuation:free,phase-shift:free"
ALPHAS, EFFICIENCY = (0.3, 0.4j), 0.8
SMALL = {"n_max": 5, "replicas": 0}
FIXTURE = Path(__file__).parents[1] / "release/format2/model.npz"


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    """The first search must do alone, and only a few further stages are tried."""
    monkeypatch.setattr("csqpt_torch._models.fitting._THOROUGH", 0.5)
    monkeypatch.setattr("csqpt_torch._models.departures._FURTHER", {"thermal-noise:free": [0.0], "kerr:free": [0.0]})


def gaussian(factor, noise=0.0, samples=2000, uncertainty=None, alphas=ALPHAS):
    """α goes to factor · α, with so many added photons."""
    rng, probes = np.random.default_rng(0), []
    for alpha in alphas:
        phase = np.resize(np.arange(6) * math.pi / 6, samples)
        mean = math.sqrt(2 * EFFICIENCY) * (factor * alpha * np.exp(-1j * phase)).real
        data = cq.HomodyneSamples(phase, rng.normal(mean, math.sqrt(0.5 + EFFICIENCY * noise)))
        probes.append(cq.Probe(alpha=alpha, data=data))
    return cq.Experiment(probes, cq.Homodyne(EFFICIENCY), uncertainty)


def least_squares(experiment):
    """The factor, the standard deviation of each of its parts, and the log-likelihood."""
    waves = np.concatenate([p.alpha * np.exp(-1j * p.data.phase) for p in experiment.probes])
    design = math.sqrt(2 * EFFICIENCY) * np.c_[waves.real, -waves.imag]
    parts, (squares,), *_ = np.linalg.lstsq(design, np.concatenate([p.data.quadrature for p in experiment.probes]))
    return complex(*parts), (2 * (design[:, 0] ** 2).sum()) ** -0.5, -squares - len(waves) * math.log(math.pi) / 2


def lossy_turn(kept, angle):
    n = torch.arange(6, dtype=torch.float64)
    binomials = torch.tensor(special.comb(np.arange(6)[:, None] + np.arange(6), np.arange(6)))
    chances = [binomials[lost, : 6 - lost] * kept ** n[: 6 - lost] * (1 - kept) ** lost for lost in range(6)]
    return [(1j * angle * n).exp()[:, None] * torch.diag(each.sqrt(), lost) for lost, each in enumerate(chances)]


@pytest.mark.parametrize(
    ("model", "keywords"),
    [(LOSS, {"replicas": 2}), (lossy_turn, {"bounds": {"kept": (0, 1), "angle": (-math.pi, math.pi)}, "replicas": 0})],
)
def test_intervals_are_the_closed_forms_and_a_phase_runs_past_pi(model, keywords):
    experiment = gaussian(0.7 * cmath.exp(3.13j))
    factor, sigma, log_likelihood = least_squares(experiment)
    fit = cq.fit_model(experiment, model, n_max=5, **keywords)
    reach = 1.95996 * sigma * np.array([-1, 0, 1])
    assert fit.parameters[0] == pytest.approx((abs(factor) + reach) ** 2, abs=1e-3)
    assert fit.parameters[1] == pytest.approx(cmath.phase(factor) + np.arcsin(reach / abs(factor)), abs=2e-3)
    assert max(map(abs, fit.parameters[1])) > math.pi
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.05)
    assert fit.process.transition_table()[1, 1] == pytest.approx(fit.parameters[0].estimate)
    assert fit.warnings == [] and (fit.p_value > 0.05 if keywords["replicas"] else math.isnan(fit.p_value))


def test_the_calibration_widens_an_interval_and_spares_a_true_model():
    uncertainty = cq.Uncertainty(amplitude=0.1, efficiency=0.04)
    experiment = gaussian(0.6 * 1.15, samples=8000, uncertainty=uncertainty)
    (transmission,) = cq.fit_model(experiment, "attenuation:free", **SMALL).parameters
    factor, sigma, _ = least_squares(experiment)
    errors = np.array([2 * sigma / abs(factor), 0.2, 0.05, 0])  # of ln T
    assert math.log(transmission.upper / transmission.lower) == pytest.approx(3.92 * math.hypot(*errors), rel=0.02)
    assert np.array(transmission.budget) / transmission.budget.amplitudes == pytest.approx(errors / 0.2, abs=0.02)
    assert cq.fit_model(experiment, "attenuation:0.36", n_max=5, replicas=2).p_value > 0.05


def test_a_false_model_is_rejected_and_mended_and_survives_a_file(tmp_path):
    with pytest.warns(cq.TomographyWarning, match="not enough.*Try adding thermal-noise:free.*would be enough"):
        fit = cq.fit_model(gaussian(0.7, noise=0.2), "attenuation:free", n_max=7, n_max_in=4, phase_invariant=True)
    assert fit.p_value < 0.01
    assert [each.noise - each.model_noise for each in fit.departures] == pytest.approx([0.2, 0.2], abs=0.07)
    assert sum(each.shortfall for each in fit.departures) == pytest.approx(fit.shortfall)
    fit.save(tmp_path / "model.npz")
    for copy in (cq.load_model(tmp_path), pickle.loads(pickle.dumps(fit))):
        assert (repr(copy), copy.departures, copy.remedies) == (repr(fit), fit.departures, fit.remedies)
        assert copy.parameters[0].budget == fit.parameters[0].budget
    assert torch.equal(cq.load_process(tmp_path / "model.npz").choi, fit.process.choi)


def test_intervals_stop_at_the_bounds():
    noise, transmission = cq.fit_model(gaussian(1.05, noise=-0.01), "thermal-noise:free:free", **SMALL).parameters
    assert noise.lower == noise.estimate == 0 < noise.upper < 0.03
    assert 0.9 < transmission.lower < transmission.estimate == transmission.upper == 1


def test_a_strong_kerr_medium_is_found_with_no_start():
    n, beta = np.arange(12), (np.arange(-3, 4) / 2 + 1j * np.arange(-3, 4)[:, None] / 2).ravel()
    poisson = np.sqrt(np.exp(-1) / special.factorial(n))
    kets = [poisson * alpha**n * np.exp(2j * n * (n - 1) - 2.5j * n) for alpha in (1, 1j)]
    measured = cq.simulate("identity", kets, samples=3000, detector=cq.Parity(), displacements=beta)
    probes = [cq.Probe(alpha=alpha, data=each.data) for alpha, each in zip((1, 1j), measured.probes, strict=True)]
    fit = cq.fit_model(cq.Experiment(probes, cq.Parity()), "kerr:free,phase-shift:free", n_max=8, replicas=0)
    assert [each.estimate for each in fit.parameters] == pytest.approx([2 - math.pi, -2.5], abs=0.06)


def test_two_modes():
    rng = np.random.default_rng(0)
    kets = np.linalg.qr(rng.normal(size=(6, 9, 9)) + 1j * rng.normal(size=(6, 9, 9))).Q
    detector = cq.Povm(kets[..., :, None] * kets[..., None, :].conj(), modes=2)
    experiment = cq.simulate("beam-splitter:0.3:2", [(0.15, 0.1j), (0, 0.15)], samples=50_000, detector=detector)
    fit = cq.fit_model(experiment, "beam-splitter:free:free", n_max=2, replicas=0)
    for found, truth in zip(fit.parameters, (0.3, 2), strict=True):
        assert abs(found.estimate - truth) < found.upper - found.lower < 0.2


def test_a_rare_herald_has_the_interval_of_a_poisson_count():
    """g a leaves |α⟩ as it is, and succeeds with g²|α|²."""
    probe = gaussian(1, samples=400, alphas=[0.2]).probes[0]
    experiment = cq.Experiment([cq.Probe(alpha=0.2, data=probe.data, trials=1e10)], cq.Homodyne(EFFICIENCY))
    fit = cq.fit_model(experiment, "photon-subtraction:free", n_max=4, phase_invariant=True, replicas=2)
    lower, estimate, upper = np.array(fit.parameters[0]) * 0.04 * 1e10
    assert estimate == pytest.approx(400, abs=0.3) and fit.p_value > 0.05
    assert special.kl_div(400, [lower, upper]) == pytest.approx(1.92, abs=0.01)


def test_what_the_data_cannot_tell_is_named():
    with pytest.warns(cq.TomographyWarning, match="cannot tell apart the transmission of stage 1 and"):
        fit = cq.fit_model(gaussian(0.7, samples=500), "attenuation:free,attenuation:free", **SMALL)
    assert fit.inseparable == [fit.names]
    assert [(each.lower < 0.5, each.upper) for each in fit.parameters] == [(True, 1), (True, 1)]
    for displacements, words, held in (([0], "do not determine", 2.5), ([-0.5, 0.5], "Separate values", 0.7)):
        data = cq.simulate("phase-shift:0.7", [0.4], samples=4000, detector=cq.Parity(), displacements=displacements)
        with pytest.warns(cq.TomographyWarning) as notices:
            (phase,) = cq.fit_model(data, "phase-shift:free", **SMALL).parameters
        assert any(words in str(each.message) for each in notices) and phase.upper - phase.lower > 2 * held


def test_a_sweep_with_no_reference_gives_no_phase_and_no_bias():
    phase, rng = np.linspace(0, 30, 4000), np.random.default_rng(0)
    sweep = cq.HomodyneSweep(rng.normal(math.sqrt(2 * 0.64) * np.cos(phase - 1), math.sqrt(0.5)))
    experiment = cq.Experiment([cq.Probe(alpha=1j, data=sweep)])
    with pytest.raises(cq.InputError, match="no reference beam, so no phase shift"):
        cq.fit_model(experiment, LOSS)
    with pytest.warns(cq.TomographyWarning, match="no reference beam"):
        fit = cq.fit_model(experiment, "attenuation:free,phase-shift:1", n_max=8, replicas=0)
    assert fit.parameters[0].estimate == pytest.approx(0.64, abs=0.05)


def test_too_low_a_cut_off_and_a_fault_beyond_physics_draw_warnings():
    with pytest.warns(cq.TomographyWarning) as notices:
        cq.fit_model(gaussian(1, noise=-0.2, alphas=[1]), "identity", n_max=3, n_max_in=8, replicas=0)
    words = " ".join(str(each.message) for each in notices)
    assert "outputs overflow the cut-off 3" in words and "do not look like draws" in words


@pytest.mark.parametrize(
    ("model", "bounds", "words"),
    [
        ("identity:free", None, "has none to fit"),
        ("kerr:free:free", None, "Write kerr:strength"),
        ("free", None, "stands for a number"),
        ("attenuation:fre", None, "Cannot read 'fre'"),
        ("atenuation:free", None, "Did you mean 'attenuation'"),
        ("thermal-noise:free:1.2", None, "transmission must be"),
        ("displacement:free*2", None, r"free\+freej"),
        ("beam-splitter:free", None, "acts on two modes"),
        ("photon-addition:free", None, "Give each probe its trials"),
        (cq.channels.identity(), None, "must be text"),
        (LOSS, {"x": (0, 1)}, "bounds are for a function"),
        (lossy_turn, None, "needs the range"),
        (lossy_turn, {"kept": (0, 1)}, "must name the function's arguments"),
        (lossy_turn, {"kept": (1, 0), "angle": (0, 1)}, "upper bound of kept"),
        (lambda x: np.eye(6), {"x": (0, 1)}, "must return torch tensors"),
        (lambda x: torch.eye(6), {"x": (0, 1)}, "too coarse"),
        (lambda x: lossy_turn(x, x.item()), {"x": (0, 1)}, "derivative by x"),
        (lambda x: lossy_turn(x, x)[0][:2, :2], {"x": (0, 1)}, "cover inputs up to 1"),
        (lambda x: x * torch.eye(6, dtype=torch.float64), {"x": (2, 3)}, "probability above 1"),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, bounds, words):
    with pytest.raises(cq.InputError, match=words):
        cq.fit_model(gaussian(1, samples=50), model, bounds=bounds, **SMALL)


def test_a_model_that_cannot_fail_is_refused_for_heralded_data():
    with pytest.raises(cq.InputError, match="always succeeds"):
        cq.fit_model(cq.simulate("photon-addition", [0], samples=10), LOSS)


def test_the_first_format_opens_and_others_are_named(tmp_path):
    fit = cq.load_model(FIXTURE)
    assert (fit.model, fit.names, fit.calibration) == ("attenuation:free", ["transmission"], ["amplitudes"])
    assert fit.p_value < 0.01 and fit.remedies[0].change == "adding phase-shift:free"
    assert fit.process.transition_table()[1, 1] == pytest.approx(fit.parameters[0].estimate)
    assert fit.parameters[0].budget.amplitudes > 0 and fit.departures[1].field[0].imag > 0.05
    arrays = dict(np.load(FIXTURE))
    text = str(arrays.pop("model"))
    changes = {
        "newer than this release": {"model": text.replace('"format_version": 1', '"format_version": 3')},
        "is corrupt": {"model": text.replace("p_value", "q_value")},
        "no fit of a model": {},
    }
    for words, change in changes.items():
        np.savez(tmp_path / "model.npz", **arrays, **change)
        with pytest.raises(cq.InputError, match=words):
            cq.load_model(tmp_path)


def test_the_command_keeps_its_model_and_refuses_a_bad_one_at_once(csqpt, monkeypatch):
    monkeypatch.setattr("csqpt_torch._cli.finishing.write_report", lambda *_, **__: None)
    cq.save_experiment(gaussian(0.7, samples=300, alphas=[0.2]), "data")
    command = "fit data/experiment.toml --out run --n-max 2 --phase-invariant --no-log --no-intervals"
    status, printed = csqpt(command, "--model identity:free")
    assert status == 2 and "none to fit" in printed and not Path("run/summary.json").exists()
    status, printed = csqpt(command, "--model attenuation:free")
    assert status == 0 and "Enough:     yes" in printed and "transmission" in printed
    first = cq.load_model("run")
    assert csqpt(command, "--resume")[0] == 0
    assert cq.load_result("run").model.parameters == first.parameters
    status, printed = csqpt(command, "--resume --model kerr:free")
    assert status == 2 and "another model" in printed


def test_a_fit_keeps_to_its_device():
    experiment = gaussian(0.7, samples=3000, alphas=[0.12], uncertainty=cq.Uncertainty(efficiency=0.02))
    settings = {"n_max": 2, "phase_invariant": True, "replicas": 0}
    expected = cq.fit_model(experiment, "thermal-noise:0.01:free,displacement:0.01j", **settings)
    with imitated_cuda():
        found = cq.fit_model(experiment, expected.model, **settings, device="cuda")
    assert found.parameters[0] == pytest.approx(expected.parameters[0]) and found.process.choi.device.type == "cpu"


def test_the_cut_off_is_no_wall_for_an_interval_behind_a_noisy_amplifier():
    """The variance of β is (1 + 15 + n) exp(θ/100), and that of these samples is exactly 16.3."""
    rng, samples = np.random.default_rng(0), 100_000
    beta = rng.normal(size=samples) + 1j * rng.normal(size=samples)
    probe = cq.Probe(alpha=0, data=cq.HeterodyneSamples(beta * np.sqrt(16.3 / np.mean(np.abs(beta) ** 2))))
    experiment = cq.Experiment([probe], cq.Heterodyne(added_noise=15), cq.Uncertainty(vacuum_variance=0.01))
    (photons,) = cq.fit_model(experiment, "thermal-noise:free", n_max_in=0, replicas=0).parameters
    upper = 16.3 * math.exp(1.96 * math.hypot(0.01, samples**-0.5)) - 16
    assert photons == pytest.approx((0, 0.3, upper), abs=0.015)
    with pytest.warns(cq.TomographyWarning, match="overflow the cut-off 10"):
        cq.fit_model(experiment, "thermal-noise:free", n_max=10, n_max_in=0, replicas=0)


def test_a_model_that_breaks_the_imposed_symmetry_is_tested_against_all_processes():
    experiment = cq.simulate("displacement:0.3,thermal-noise:0.15:1", [0, 0.3j], samples=2000)
    with pytest.warns(cq.TomographyWarning, match="is not enough"):
        fit = cq.fit_model(experiment, "displacement:free", phase_invariant=True, n_max=7, n_max_in=4, replicas=2)
    assert fit.shortfall > 10 and not fit.settings["phase_invariant"]
    assert cq.fit_model(gaussian(0.7j), LOSS, phase_invariant=True, n_max=5, replicas=1).settings["phase_invariant"]


@pytest.mark.parametrize(("seed", "holds_zero"), [(1, True), (45, False)])
def test_no_squeezing_is_judged_with_two_degrees_of_freedom(seed, holds_zero):
    rng = np.random.default_rng(seed)
    phase, x = rng.uniform(0, 2 * np.pi, 1500), rng.normal(0, 0.5**0.5, 1500)
    score = abs((np.exp(2j * phase) * (2 * x**2 - 1)).sum()) ** 2 / 1500  # χ² with two degrees, for the vacuum
    assert score > special.chdtri(1, 0.05) and (score < special.chdtri(2, 0.05)) == holds_zero
    experiment = cq.Experiment([cq.Probe(alpha=0, data=cq.HomodyneSamples(phase, x))])
    squeezing, _ = cq.fit_model(experiment, "squeezing:free:free", n_max=6, n_max_in=1, replicas=0).parameters
    assert (squeezing.lower == 0) == holds_zero


def test_a_saved_process_is_a_model_and_a_first_stage(tmp_path):
    (tmp_path / "day 1, cold").mkdir()
    saved = cq.channels.attenuation(0.64).then(cq.channels.phase_shift(0.3)).process(5, n_max_in=4)
    for name in ("day 1, cold/process.npz", "box.npz"):
        saved.save(tmp_path / name)
    experiment = gaussian(0.8 * cmath.exp(1j))
    unturned = gaussian(0.8 * cmath.exp(0.3j))
    named = cq.fit_model(unturned, "attenuation:0.64,phase-shift:0.3", **SMALL)
    alone = cq.fit_model(unturned, str(tmp_path / "day 1, cold"), **SMALL)
    assert alone.log_likelihood == pytest.approx(named.log_likelihood, abs=0.5) and not alone.warnings
    (phase,) = cq.fit_model(experiment, f"{tmp_path / 'box.npz'},phase-shift:free", **SMALL).parameters
    assert phase.lower < 0.7 < phase.upper < phase.lower + 0.3
    turned = cq.channels.attenuation(0.64).then(cq.channels.phase_shift(1)).process(4)
    assert cq.process_fidelity(turned, f"{tmp_path / 'box.npz'},phase-shift:0.7") == pytest.approx(1)
    with pytest.raises(cq.InputError, match="covers inputs up to 4 photons"):
        cq.fit_model(gaussian(0.8, alphas=[2]), str(tmp_path / "box.npz"))
    with pytest.raises(cq.InputError, match="only be the first stage"):
        cq.fit_model(experiment, f"kerr:free,{tmp_path / 'box.npz'}")
