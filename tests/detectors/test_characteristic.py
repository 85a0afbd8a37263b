"""The characteristic function, on data that QuTiP draws."""

import functools
import warnings

import numpy as np
import pytest
import qutip
from problems import quiet_fit

import csqpt_torch as cq
from csqpt_torch._detectors.grids.detector import ideal_values

LEVELS = 45
AXIS = np.linspace(-3.6, 3.6, 19)
KET = qutip.Qobj(np.pad([0.5, 0.6j, 0.3 - 0.55j], (0, LEVELS - 3))).unit()
PROBES = (0, 0.45, 0.7j, -0.6 + 0.5j, 0.95 - 0.2j)
TRANSMISSION, KERR = 0.8, 0.35


@functools.cache
def displacements(scale=1.0, shift=0j):
    return np.array([[qutip.displace(LEVELS, scale * (x + 1j * y) + shift).full() for x in AXIS] for y in AXIS])


def chi(state, **moved):
    """Rows run along Im β."""
    return np.einsum("yxmn,nm->yx", displacements(**moved), (state.proj() if state.isket else state).full())


def through_the_box(state):
    a, n = qutip.destroy(LEVELS), qutip.num(LEVELS)
    lossy = qutip.mesolve(0 * n, state, [0, -np.log(TRANSMISSION)], [a], options={"atol": 1e-11}).states[-1]
    turn = (1j * KERR * n * (n - 1)).expm()
    return turn @ lossy @ turn.dag()


@functools.cache
def output(alpha):
    return through_the_box(qutip.coherent(LEVELS, alpha))


def noisy(values, seed=0, noise=0.02):
    rng = np.random.default_rng(seed)
    return values + rng.normal(0, noise, values.shape) + 1j * rng.normal(0, noise, values.shape)


def grid(values, **keywords):
    return cq.CharacteristicGrid(AXIS, AXIS, values.real, values.imag, **keywords)


def of_state(record, detector=None, uncertainty=None):
    return cq.Experiment([cq.Probe(alpha=0, data=record)], detector or cq.Characteristic(), uncertainty)


def lossy_kerr(change=lambda values: values, **moved):
    grids = (grid(noisy(change(chi(output(alpha), **moved)), seed)) for seed, alpha in enumerate(PROBES))
    return cq.Experiment([cq.Probe(alpha=a, data=g) for a, g in zip(PROBES, grids, strict=True)], cq.Characteristic())


@pytest.mark.parametrize("jitter", [0.0, 0.3])
def test_both_parts_are_those_of_qutips_displacements(jitter):
    rho = qutip.rand_dm(6, seed=3).full()
    n = np.arange(6)
    dephased = qutip.Qobj(np.pad(rho * np.exp(-(((n[:, None] - n) * jitter) ** 2) / 2), (0, LEVELS - 6)))
    beta, detector = (AXIS + 1j * AXIS[:, None]).ravel(), cq.Characteristic(phase_noise=jitter)
    found = ideal_values(detector, beta, rho, "value_re") + 1j * ideal_values(detector, beta, rho, "value_im")
    np.testing.assert_allclose(found, chi(dephased).ravel(), atol=1e-6)


def test_a_lossy_kerr_process_is_recovered_with_its_intervals_and_its_model(tmp_path):
    experiment = lossy_kerr()
    result = cq.fit(experiment, phase_invariant=True, keep=2, intervals=True)
    assert result.converged and result.fit_p_value > 0.01 and not result.warnings
    ket = qutip.Qobj(np.pad([1, 1j, -1], (0, LEVELS - 3))).unit()
    truth = through_the_box(ket).full()[:3, :3]
    np.testing.assert_allclose(result.process.apply(ket.full()[:3, 0]), truth, atol=0.03)
    table = np.array([through_the_box(qutip.basis(LEVELS, m)).diag()[:3].real for m in range(3)])
    assert (result.intervals.lower - 1e-9 <= table).all() and (table <= result.intervals.upper + 1e-9).all()
    assert (result.intervals.upper - result.intervals.lower)[1, 1] < 0.1
    model = cq.fit_model(experiment, "attenuation:free,kerr:free", phase_invariant=True, replicas=2)
    for interval, true in zip(model.parameters, (TRANSMISSION, KERR), strict=True):
        assert interval.lower < true < interval.upper < interval.lower + 0.05
    cq.write_report(experiment, result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "sampling the characteristic function" in page


def test_the_gap_bounds_the_least_squares_that_cvxpy_finds():
    cvxpy = pytest.importorskip("cvxpy")
    values = noisy(chi(KET))
    result = quiet_fit(of_state(grid(values), cq.Characteristic(noise=0.02)), n_max=3, n_max_in=0, tolerance=0.01)
    rho, rows = cvxpy.Variable((4, 4), hermitian=True), displacements()[..., :4, :4].reshape(-1, 16)
    residuals = rows @ cvxpy.vec(rho, order="F") - values.ravel()
    misfit = cvxpy.sum_squares(cvxpy.real(residuals)) + cvxpy.sum_squares(cvxpy.imag(residuals))
    least = cvxpy.Problem(cvxpy.Minimize(misfit), [rho >> 0, cvxpy.trace(rho) == 1]).solve("CLARABEL")
    top = -least / (2 * 0.02**2) - 2 * values.size * np.log(0.02 * np.sqrt(2 * np.pi))
    assert -1e-3 < top - result.log_likelihood < result.gap + 1e-3


def test_the_cut_off_follows_a_bright_state_that_a_small_grid_shows_by_its_fringes():
    state = qutip.coherent(LEVELS, 1.7 + 1.2j)
    result = cq.fit(of_state(grid(noisy(chi(state)))), n_max_in=0, target_state=state.full()[:20, 0])
    assert result.process.n_max >= 9 and result.output.fidelity.estimate > 0.9
    with pytest.warns(cq.TomographyWarning) as caught:
        cq.fit(of_state(grid(noisy(chi(state)))), n_max=4, n_max_in=0, max_iterations=20)
    assert "data-overflow" in [each.message.code for each in caught]


def test_one_part_alone_gets_a_warning_and_intervals_that_leave_the_rest_open():
    values = noisy(chi(0.6 * KET.proj() + 0.4 * qutip.thermal_dm(LEVELS, 0.1)))
    experiment = of_state(cq.CharacteristicGrid(AXIS, AXIS, values.real))
    (warning,) = experiment.warnings
    assert "Only Re χ" in warning
    profile = cq.Profile(experiment, quiet_fit(experiment, n_max=3, n_max_in=0))
    odd, even = profile.element(0, 0, 0, 1, part="imag"), profile.element(0, 0, 0, 2, part="imag")
    assert odd.lower < -0.3 and odd.upper > 0.3 and even.upper - even.lower < 0.05
    assert "Only Im χ" in of_state(cq.CharacteristicGrid(AXIS, AXIS, value_im=values.imag)).warnings[0]
    with pytest.raises(cq.InputError, match="value_re, value_im or both"):
        cq.CharacteristicGrid(AXIS, AXIS)


def test_a_vacuum_gives_the_scale_and_a_reference_the_amplitude():
    def read(state, seed):
        return grid(noisy(-0.4 * chi(state) + (0.1 + 0.1j), seed, 0.005))

    detector = cq.Characteristic(vacuum=read(qutip.basis(LEVELS, 0), 1))
    assert (detector.full_scale, detector.background) == pytest.approx((-0.4, 0.1), abs=0.005)
    reference = read(qutip.coherent(LEVELS, 1.3 - 0.8j), 2)
    experiment = cq.Experiment([cq.Probe(reference=reference, data=read(KET, 3))], detector)
    assert experiment.probes[0].alpha == pytest.approx(1.3 - 0.8j, abs=0.02) and not experiment.warnings
    half = cq.CharacteristicGrid(AXIS, AXIS, noisy(chi(qutip.coherent(LEVELS, 1))).real)
    with pytest.raises(cq.InputError, match="cannot tell the amplitude"):
        cq.Experiment([cq.Probe(reference=half, data=half)], cq.Characteristic())


def test_an_uncertain_background_widens_an_interval_until_it_covers():
    state = 0.7 * KET.proj() + 0.3 * qutip.basis(LEVELS, 1).proj()
    record, truth = grid(noisy(chi(state) + 0.012 * (1 + 1j), noise=0.005)), state.full()[0, 0].real

    def vacuum_weight(uncertainty):
        experiment = of_state(record, cq.Characteristic(noise=0.005), uncertainty)
        result = quiet_fit(experiment, n_max=3, n_max_in=0, max_iterations=40)
        return cq.Profile(experiment, result).transition(0, 0)

    fixed, free = vacuum_weight(None), vacuum_weight(cq.Uncertainty(background=0.01))
    assert free.lower < truth < free.upper and not fixed.lower < truth < fixed.upper


@pytest.mark.parametrize(
    ("cause", "size", "fault"),
    [
        ("scale", [0.8], {"change": lambda values: 0.8 * values}),
        ("displacement scale", [1.2], {"scale": 1.2}),
        ("centre", [-0.2, 0.1], {"shift": 0.2 - 0.1j}),
    ],
)
def test_the_diagnosis_names_a_fault_and_its_size(cause, size, fault, monkeypatch):
    monkeypatch.setattr("csqpt_torch._inference.diagnosis.ranking.other_causes", lambda *_: [])
    monkeypatch.setattr("csqpt_torch._inference.diagnosis.ranking.can_be_scanned", lambda cause: False)
    change = fault.pop("change", lambda values: values)
    found = quiet_fit(of_state(grid(noisy(change(chi(KET, **fault))))), n_max=2, n_max_in=0).diagnosis[0]
    assert (found.cause, found.explains) == (cause, True) and found.size == pytest.approx(size, abs=0.03)


def test_a_wrong_scale_shows_at_the_origin_before_any_fit():
    (warning,) = of_state(grid(noisy(0.7 * chi(KET)))).warnings
    assert "χ(0) = 0.7" in warning or "χ(0) = 0.6" in warning


def loaded(folder, probe):
    (folder / "experiment.toml").write_text(f'[detector]\nkind = "characteristic"\n[[probe]]\nalpha = 0\n{probe}')
    return cq.load_experiment(folder)


def assert_holds(experiment, values):
    expected, found = grid(values).columns(), experiment.probes[0].data.columns()
    assert found.keys() == expected.keys()
    for name, column in expected.items():
        np.testing.assert_allclose(found[name], column, atol=1e-12)


VALUES = noisy(chi(KET))
RE, IM = (each.ravel() for each in np.meshgrid(AXIS, AXIS))
TABLE = np.column_stack([VALUES.imag.ravel(), RE, IM, VALUES.real.ravel()])
AXES = 're = "axis.npy", im = "axis.npy"'


@pytest.mark.parametrize(
    "probe",
    [
        'file = "named.csv"',
        'file = "spelt.csv"',
        'file = "bare.csv"\ncolumns = { re = 2, im = 3, value_re = 4, value_im = 1 }',
        'file = "parts.npz"',
        'file = "complex.npz"',
        f'file = "complex.npy"\ncolumns = {{ {AXES} }}',
        f"""files = [
            {{ file = "real.npy", columns = {{ {AXES}, value_re = "matrix" }} }},
            {{ file = "bordered.csv", columns = {{ value_im = "matrix" }} }},
        ]""",
    ],
)
def test_each_way_of_saving_a_grid_gives_the_same_numbers(probe, tmp_path):
    for name, header in [("named", "value_im,re,im,value_re"), ("spelt", "Im chi,x,y,chi_re"), ("bare", "")]:
        np.savetxt(tmp_path / f"{name}.csv", TABLE, delimiter=",", header=header, comments="")
    np.savez(tmp_path / "parts.npz", re=AXIS, im=AXIS, value_re=VALUES.real, value_im=VALUES.imag)
    np.savez(tmp_path / "complex.npz", re=AXIS, im=AXIS, chi=VALUES)
    for name, array in {"axis": AXIS, "complex": VALUES, "real": VALUES.real}.items():
        np.save(tmp_path / f"{name}.npy", array)
    np.savetxt(tmp_path / "bordered.csv", np.block([[0, AXIS], [AXIS[:, None], VALUES.imag]]), delimiter=",")
    experiment = loaded(tmp_path, probe)
    assert_holds(experiment, VALUES)
    assert not experiment.warnings


@pytest.mark.parametrize("header", ["", "value,re,im,other"])
def test_a_file_that_does_not_say_which_part_is_which_is_refused(header, tmp_path):
    np.savetxt(tmp_path / "a.csv", TABLE, delimiter=",", header=header, comments="")
    with pytest.raises(cq.InputError, match="value_re = <column>, value_im = <column>"):
        loaded(tmp_path, 'file = "a.csv"')


def test_a_saved_experiment_keeps_each_parts_own_gaps_and_claims_format_3(tmp_path):
    values = VALUES.copy()
    values.imag[3, 4] = np.nan
    detector = cq.Characteristic(vacuum=grid(noisy(chi(qutip.basis(LEVELS, 0)), 5), sigma=0.02))
    path = cq.save_experiment(of_state(grid(values, sigma=0.02), detector), tmp_path)
    again = cq.load_experiment(path)
    assert path.read_text().startswith("format_version = 3") and again.events == 2 * values.size - 1
    assert again.detector.full_scale == pytest.approx(detector.full_scale)
    np.testing.assert_equal(again.probes[0].data.columns(), grid(values, sigma=0.02).columns())


def test_the_command_simulates_inspects_and_fits(csqpt, unreported):
    csqpt("simulate attenuation:0.6 --detector characteristic --noise 0.03 --probes 0 0.5 0.8j --out lab")
    assert "Im χ from" in csqpt("inspect lab")[1]
    csqpt("fit lab --phase-invariant --no-intervals --out run")
    with warnings.catch_warnings(action="ignore"):
        assert cq.load_result("run").process.transition_table()[1, 1] == pytest.approx(0.6, abs=0.05)
