"""Files that say more than their plainest reading: they are read as they mean, or are doubted aloud."""

import h5py
import numpy as np
import pytest
import scipy.io
from lab import LIGHT, ROWS, SWEEP, VACUUM, assert_holds, load, read, table

import csqpt_torch as cq

AXIS = np.linspace(-3, 3, 15)
BETA = AXIS[:, None] + 1j * AXIS  # its rows run along re
WIGNER = 2 / np.pi * np.exp(-2 * abs(BETA - 0.8) ** 2)
GRID, PARITY, YES_NO = 'kind = "wigner"\nnoise = 0.01', 'kind = "parity"', 'kind = "yes-no"'
RE, IM, EVEN = np.linspace(-1, 1, 8), np.zeros(8), np.arange(10, 18)


def warns(experiment, text):
    return any(text in warning for warning in experiment.warnings)


def assert_peak(experiment, scale=1.0):
    data = experiment.probes[0].data
    np.testing.assert_allclose(
        data.value, 2 / np.pi * np.exp(-2 * abs(data.displacement / scale - 0.8) ** 2), atol=1e-7
    )


def counts(experiment):
    data = experiment.probes[0].data
    return data.counts[np.argsort(data.displacement.real)]


def test_a_grid_follows_its_corner(tmp_path):
    def bordered(corner, matrix):
        return table(AXIS, *matrix.T, header=",".join([corner, *map(str, AXIS)]))

    for corner, matrix in (("re", WIGNER), ("Re\\Im", WIGNER), ("im", WIGNER.T), ("y/x", WIGNER.T)):
        assert_peak(read(tmp_path, bordered(corner, matrix), detector=GRID))
    with pytest.raises(cq.InputError, match="transpose = true if the first column holds re"):
        read(tmp_path, bordered("Re/Im", WIGNER), detector=GRID)
    assert_peak(read(tmp_path, bordered("Re/Im", WIGNER), "transpose = true", detector=GRID))


def test_a_grid_follows_its_dimensions(tmp_path):
    with scipy.io.netcdf_file(tmp_path / "a.nc", "w") as file:
        for name in "xy":
            file.createDimension(name, len(AXIS))
            file.createVariable(name, "d", (name,))[:] = AXIS
        file.createVariable("W", "d", ("x", "y"))[:] = WIGNER
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(x=AXIS, y=AXIS, W=WIGNER)
        file["x"].make_scale()
        file["W"].dims[0].attach_scale(file["x"])
    assert_peak(load(tmp_path, "file = 'a.nc'", GRID))
    assert_peak(load(tmp_path, "file = 'a.h5'", GRID))
    assert warns(load(tmp_path, "file = 'a.nc'\ntranspose = false", GRID), "the other way round")


@pytest.mark.parametrize("keys", ["", "columns = { re = 'xvec', im = 'xvec' }"])
def test_one_axis_of_quadratures(tmp_path, keys):
    np.savez(tmp_path / "a.npz", xvec=AXIS * np.sqrt(2), W=WIGNER.T)
    assert warns(load(tmp_path, f"file = 'a.npz'\n{keys}", GRID), "displacement_scale = 0.70711")
    experiment = load(tmp_path, f"file = 'a.npz'\n{keys}", f"{GRID}\ndisplacement_scale = 0.70711")
    assert_peak(experiment, 0.70711 * np.sqrt(2))
    assert not warns(experiment, "QuTiP")


def test_a_grid_in_another_unit_than_its_vacuum(tmp_path):
    re, im = BETA.real.ravel(), BETA.imag.ravel()
    vacuum = 2 / np.pi * np.exp(-2 * (re**2 + im**2))
    (tmp_path / "v.csv").write_text(table(re, im, vacuum, header="re,im,signal (V)"))
    text = table(re, im, 1000 * WIGNER.ravel(), header="re,im,signal (mV)")
    assert_peak(read(tmp_path, text, detector=f"{GRID}\nvacuum_file = 'v.csv'"))


def test_the_calibration_beside_the_signal(tmp_path):
    scaled = (LIGHT - VACUUM.mean()) / VACUUM.std() * np.sqrt(0.5)
    text = table(SWEEP, LIGHT, VACUUM, 0.3 * VACUUM[::-1], header="phase,x,x_vac,dark")
    experiment = read(tmp_path, text, detector="vacuum_file = 'a.csv'\ndark_file = 'a.csv'")
    assert_holds(experiment, x=scaled)
    assert experiment.detector.dark_noise == pytest.approx(0.09)
    text = table(SWEEP, LIGHT, VACUUM, header="phase,x,other")
    assert warns(read(tmp_path, text, detector="vacuum_file = 'a.csv'"), "same samples as the vacuum_file")
    remedy = "vacuum_file = { file = 'a.csv', columns = { quadrature = 'other' } }"
    assert_holds(read(tmp_path, text, detector=remedy), x=scaled)
    (tmp_path / "v.csv").write_text(table(SWEEP, VACUUM, LIGHT, header="a,b,c"))
    shared = "vacuum_file = 'v.csv'\n[reading]\ncolumns = { phase = 1, quadrature = 2 }"
    assert_holds(read(tmp_path, text, detector=shared), x=scaled)
    with pytest.raises(cq.InputError, match=r'vacuum_file = \{ file = "v\.csv", columns'):
        read(tmp_path, text, detector="vacuum_file = 'v.csv'")
    (tmp_path / "v.csv").write_text(table(VACUUM))
    text = table(SWEEP, 1000 * LIGHT, header="phase,x (mV)")
    assert warns(read(tmp_path, text, detector="vacuum_file = 'v.csv'"), "differ in unit")


def test_the_reference_beside_the_signal(tmp_path):
    (tmp_path / "a.csv").write_text(table(SWEEP, VACUUM, LIGHT, header="phase,x,x_ref"))
    experiment = load(tmp_path, "file = 'a.csv'", state="reference_file = 'a.csv'")
    assert experiment.probes[0].alpha == pytest.approx(np.exp(0.7j) / np.sqrt(2), abs=0.07)


def test_a_matrix_that_does_not_repeat_one_measurement(tmp_path):
    noise = np.random.default_rng(3).normal(0, 0.71, (len(SWEEP), 8))
    for mode, is_doubted in ((np.ones(8), False), (np.hanning(8), True)):
        np.savez(tmp_path / "a.npz", phase=SWEEP, x=noise + np.outer(np.cos(SWEEP), mode))
        assert warns(load(tmp_path, "file = 'a.npz'"), "temporal_mode") == is_doubted


def test_rows_of_several_probes(tmp_path):
    for name in ("alpha_re", "probe_id", "amplitude", "nbar", "herald"):
        assert warns(read(tmp_path, table(SWEEP, LIGHT, ROWS // 750, header=f"phase,x,{name}")), f"'{name}'")
    assert_holds(read(tmp_path, table(SWEEP, LIGHT, VACUUM, header="phase,x,amplitude")))
    rows = table(SWEEP, LIGHT).splitlines()
    labelled = [f"{row},coherent_{k // 750}" for k, row in enumerate(rows)]
    assert warns(read(tmp_path, "\n".join(["phase,x,state", *labelled, ""])), "'state' varies")
    for second, is_doubted in (("0.9", True), ("0.5", False)):
        text = "\n".join(["# alpha = 0.5", *rows[:750], f"# alpha = {second}", *rows[750:], ""])
        assert warns(read(tmp_path, text), "another probe") == is_doubted


def test_totals_and_rates(tmp_path):
    right = np.c_[EVEN, 50 - EVEN]
    for name, keys in (("shots", ""), ("n_trials", ""), ("N", "columns = { total = 'N' }")):
        text = table(RE, IM, EVEN, IM + 50, header=f"re,im,even,{name}")
        np.testing.assert_array_equal(counts(read(tmp_path, text, keys, detector=PARITY)), right)
    assert warns(read(tmp_path, table(RE, IM, EVEN, IM + 50), detector=PARITY), "number of shots")
    kept = 50 - np.array([0, 2, 1, 0, 3, 1, 0, 2])  # after some shots were discarded
    assert warns(read(tmp_path, table(RE, IM, EVEN, kept), detector=PARITY), "number of shots")
    assert not warns(read(tmp_path, table(RE, IM, EVEN, kept - EVEN), detector=PARITY), "number of shots")
    remedy = "columns = { re = 1, im = 2, even = 3, total = 4 }"
    np.testing.assert_array_equal(counts(read(tmp_path, table(RE, IM, EVEN, IM + 50), remedy, detector=PARITY)), right)
    text = table(RE, IM, IM + 50, *right.T, header="re,im,N,yes,no")
    with pytest.raises(cq.InputError, match="count the shots"):
        read(tmp_path, text, detector=YES_NO)
    np.testing.assert_array_equal(counts(read(tmp_path, text, "photons = 0", detector=YES_NO)), right)
    with pytest.raises(cq.InputError, match="percentages"):
        read(tmp_path, table(RE, IM, *right.T, header="re,im,even (%),odd (%)"), detector=PARITY)
    with pytest.raises(cq.InputError, match="number of trials"):
        read(tmp_path, table(RE, IM, EVEN, IM + 50, header="re,im,clicks,trials"), detector='kind = "counting"')
    assert warns(read(tmp_path, table(RE, IM, *right.T, header="I (mV),Q (mV),even,odd"), detector=PARITY), "1 mV")


def test_single_shots(tmp_path):
    shots = EVEN > 12
    np.savez(tmp_path / "a.npz", beta=RE + 0.1j, even=shots)
    text = "re,im,even\n" + "".join(f"{re},0,{shot}\n" for re, shot in zip(RE, shots, strict=True))
    for experiment in (load(tmp_path, "file = 'a.npz'", PARITY), read(tmp_path, text, detector=PARITY)):
        np.testing.assert_array_equal(counts(experiment), np.c_[shots, ~shots])
    with pytest.raises(cq.InputError, match="remove the key `photons`"):
        read(tmp_path, table(RE, IM, IM + 1, shots * 1), "photons = 1", detector=YES_NO)
    text = "re,im,photons,rep\n0,0,0,0\n0,0,0,1\n0,0,1,2\n1,0,1,0\n1,0,1,1\n1,0,0,2\n"
    np.testing.assert_array_equal(counts(read(tmp_path, text, detector='kind = "counting"'))[:, :2], [[2, 1], [1, 2]])


def test_one_edge_of_each_bin(tmp_path):
    edges = np.linspace(-5, 5, 21)
    tally = np.histogram(VACUUM, edges)[0]
    for corner, side in (("left edge", edges[:-1]), ("bin_right", edges[1:]), ("x to scale", edges[1:] - 0.25)):
        text = table(side, tally, tally, header=f"{corner},0°,90°")
        found = read(tmp_path, text, "layout = 'histogram-matrix'").probes[0].data.edges
        np.testing.assert_allclose(found, edges, atol=1e-12)


def test_text_that_hides_something(tmp_path):
    columns = VACUUM[:300].reshape(100, 3)
    rows = ["".join(f"{value:10.5f}" for value in row) for row in columns]
    rows[60:] = [" " * 10 + row[10:] for row in rows[60:]]
    data = read(tmp_path, "\n".join(["      0deg     60deg    120deg", *rows, ""])).probes[0].data
    np.testing.assert_allclose(data.quadrature, np.r_[columns[:60, 0], columns[:, 1], columns[:, 2]])
    assert warns(read(tmp_path, table(VACUUM, header="x") + '""\n0.5\n', "phase = 0"), "1 cell(s) are empty")
    german = "x\n" + "".join(f"{900 * value:,.0f}\n".replace(",", ".") for value in VACUUM)
    with pytest.raises(cq.InputError, match="decimals or thousands"):
        read(tmp_path, german, "phase = 0")


@pytest.mark.parametrize("form", ["{0} + {1}im", "{0} +{1} i"])
def test_complex_numbers_of_julia_and_labview(tmp_path, form):
    text = "".join(form.format(*pair) + "\n" for pair in zip(LIGHT, abs(VACUUM), strict=True))
    beta = read(tmp_path, text, detector='kind = "heterodyne"').probes[0].data.beta
    np.testing.assert_allclose(beta, LIGHT + 1j * abs(VACUUM))


def test_a_refusal_guesses_no_column(tmp_path):
    with pytest.raises(cq.InputError, match=r'phase = <column>.* kind = "heterodyne"'):
        read(tmp_path, table(LIGHT, VACUUM, header="I,Q"))
    with pytest.raises(cq.InputError, match=r"re = <column>, im = <column>.* r cos θ"):
        read(tmp_path, table(LIGHT, SWEEP, header="R,theta"), detector='kind = "heterodyne"')


def test_doubtful_phases_survive_saving(tmp_path):
    experiment = read(tmp_path, table(np.degrees(SWEEP), LIGHT))
    copy = cq.load_experiment(cq.save_experiment(experiment, tmp_path / "copy"))
    np.testing.assert_array_equal(copy.probes[0].data.phase, experiment.probes[0].data.phase)
    assert warns(copy, "phase_unit")
