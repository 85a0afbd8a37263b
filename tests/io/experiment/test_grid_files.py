from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from drawn_grids import KET, coherent, lossy, noisy, parities
from outside_data import DATA, needs_outside_data
from problems import quiet_fit

import csqpt_torch as cq
from csqpt_torch._detectors.grids.detector import readings_of, scale_of

X = np.array([-2.4, -1.9, -1.4, -0.9, -0.5, -0.1, 0.2, 0.6, 1.1, 1.6, 2.1, 2.7])  # uneven, and off centre
Y = np.linspace(2.2, -2.3, 10)
W = noisy(parities(KET, X, Y)).round(5)
W[0, 0] = W[4, 7] = W[9, 11] = np.nan
XX, YY = np.meshgrid(X, Y)
COLUMNS = np.stack([XX.ravel(), YY.ravel(), W.ravel()], axis=1)
AXES = "columns = { re = 'x.npy', im = 'y.txt' }"


def text(rows, header=None, separator=",", gap="nan"):
    lines = [separator.join(gap if np.isnan(cell) else f"{cell:.6g}" for cell in row) for row in rows]
    return lambda path: path.write_text("\n".join([header] * bool(header) + lines) + "\n", encoding="utf-8")


def bordered(corner, top=X, side=Y, matrix=W, **keywords):
    return text(np.column_stack([side, matrix]), ",".join([corner, *map(str, top)]), **keywords)


def hdf5(**arrays):
    def write(path):
        with h5py.File(path, "w") as file:
            file.update(arrays)

    return write


def netcdf(path):
    with scipy.io.netcdf_file(path, "w") as file:
        for name, axis in (("x", X), ("y", Y)):
            file.createDimension(name, len(axis))
            file.createVariable(name, "d", (name,))[:] = axis
        values = file.createVariable("wigner", "d", ("y", "x"))
        values[:], values._FillValue = np.nan_to_num(W, nan=-999.0), -999.0  # noqa: SLF001 (netCDF names it so)


def workbook(path):
    book = openpyxl.Workbook()
    for row in [[None, *X], *np.column_stack([Y, W])]:
        book.active.append([None if cell is None or np.isnan(cell) else float(cell) for cell in row])
    book.save(path)


def load(folder, name, write, keys="", detector="full_scale = 1\nnoise = 0.02"):
    write(folder / name)
    np.save(folder / "x.npy", X), np.savetxt(folder / "y.txt", Y[None])
    content = f"[detector]\nkind = 'wigner'\n{detector}\n[[probe]]\nalpha = 0\nfile = '{name}'\n{keys}\n"
    (folder / "e.toml").write_text(content, encoding="utf-8")
    return cq.load_experiment(folder / "e.toml")


FORMS = {
    "columns": ("a.csv", text(COLUMNS, "re,im,value")),
    "columns with empty cells": ("a.csv", text(COLUMNS, "x;y;W", ";", gap="")),
    "columns in another order": ("a.csv", text(COLUMNS[:, ::-1], "Parity,Im(beta),Re(beta)", gap="N/A")),
    "columns under a comment": ("a.dat", text(COLUMNS[:, [1, 0, 2]], "# y x w", " ")),
    "bare columns": ("a.txt", text(COLUMNS, separator="\t")),
    "bare columns with empty cells": ("a.csv", text(COLUMNS, gap="")),
    "numbered columns": ("a.txt", text(COLUMNS[:, ::-1]), "columns = { re = 3, im = 2, value = 1 }"),
    "a row for each role": ("a.npy", lambda path: np.save(path, COLUMNS.T)),
    "margins": ("a.csv", bordered("")),
    "margins with empty cells": ("a.csv", bordered("", gap="")),
    "margins with a label": ("a.csv", bordered("im \\ re")),
    "margins with a 0": ("a.csv", bordered("0")),
    "margins, transposed": ("a.csv", bordered("", Y, X, W.T), "transpose = true"),
    "workbook": ("a.xlsx", workbook),
    "axes in files": ("a.npy", lambda path: np.save(path, W), AXES),
    "text with axes in files": ("a.csv", text(W.T), f"{AXES}\ntranspose = true"),
    "variables": ("a.npz", lambda path: np.savez(path, x=X, y=Y, W=W)),
    "QuTiP's names": ("a.npz", lambda path: np.savez(path, xvec=X, yvec=Y, W=W)),
    "a mesh": ("a.mat", lambda path: scipy.io.savemat(path, {"X": XX, "Y": YY, "result": W, "shots": 100})),
    "complex displacements": ("a.npz", lambda path: np.savez(path, beta=XX + 1j * YY, parity=W)),
    "named variables": (
        "a.h5",
        hdf5(u=X, v=Y, s=W.T, t=W.T),
        "columns = { re = 'u', im = 'v', value = 's' }\ntranspose = true",
    ),
    "one of several matrices": ("a.h5", hdf5(x=X, y=Y, first=0 * W, second=W), "variable = 'second'"),
    "a group": ("a.h5", hdf5(**{"g/x": X, "g/y": Y, "g/w": W, "h/x": Y}), "variable = 'g'"),
    "netCDF": ("a.nc", netcdf),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_points(tmp_path, form):
    experiment = load(tmp_path, *FORMS[form])
    grid, kept = experiment.probes[0].data, COLUMNS[~np.isnan(W.ravel())]
    found = np.column_stack([grid.displacement.real, grid.displacement.imag, grid.value]).round(6)
    np.testing.assert_allclose(np.unique(found, axis=0), np.unique(kept.round(6), axis=0), atol=1e-9)
    warnings = list(experiment.warnings)
    if form == "QuTiP's names":
        assert "displacement_scale = 0.70711" in warnings.pop(0)
    (warning,) = warnings
    assert grid.missing == 3 and "left out: 3 of Probe 1" in warning


@pytest.mark.parametrize(
    ("write", "name", "keys", "words"),
    [
        (hdf5(x=X, y=Y, w=W.T), "a.h5", "", r"a\.h5: The matrix has the shape 12 × 10.*set `transpose`"),
        (hdf5(x=X, y=Y[1:], w=W), "a.h5", "", r"a\.h5: .*does not match its axes.*belong"),
        (hdf5(x=X, y=Y, w=W.ravel()), "a.h5", "", r"a\.h5: The values have the shape \(120,\)"),
        (hdf5(x=X, y=Y, a=W, b=W), "a.h5", "", r"a\.h5.*unclear where to find value"),
        (hdf5(x=100 * X, y=Y, w=W), "a.h5", "", r"a\.h5.*photon units"),
        (text(W), "a.csv", "", r"a\.csv.*name the files of its axes"),
        (text(W[1:]), "a.csv", AXES, r"a\.csv: The matrix has the shape 9 × 12"),
        (text(W), "a.csv", AXES.replace("x.npy", "xx.npy"), r"xx\.npy does not exist"),
        (bordered("", range(12), np.arange(10)), "a.csv", "", "only number its rows"),
        (lambda path: path.write_text("re,im,value\n0,0,nan\n0,1,0.2\n1,0,0.1x\n1,1,0\n"), "a.csv", "", "line 4.*0.1x"),
        (text(np.nan_to_num(COLUMNS, nan=9.9e37), "re,im,value"), "a.csv", "", "marks an overload"),
        (text(COLUMNS, "re,im,value"), "a.csv", "trials = 1e6", "may fail"),
        (text(COLUMNS, "re,im,value"), "a.csv", "trials = 10", "may fail"),
        (text(COLUMNS, "re,im,value"), "a.csv", "layout = 'samples'", "Remove `layout`"),
    ],
)
def test_an_error_names_the_file_and_the_cause(tmp_path, write, name, keys, words):
    with pytest.raises(cq.InputError, match=words):
        load(tmp_path, name, write, keys)


@pytest.mark.parametrize(
    "key", ["efficiency = 0.9", "vacuum_variance = 0.25", "dark_file = 'x.npy'", "readout_error = 0.1"]
)
def test_keys_of_other_detectors_are_refused(tmp_path, key):
    with pytest.raises(cq.InputError, match=f"{key.split()[0]}' does not apply to a wigner"):
        load(tmp_path, *FORMS["columns"], detector=key)


def test_the_conventions_and_the_vacuum_file_have_their_twins(tmp_path):
    vacuum, sigma = 3 - 2 * noisy(coherent(0, (X - 0.1) * 0.9, (Y + 0.2) * 0.9), 0.002), 0.04 + 0 * W + XX / 100
    conventions = {"phase_sign": -1, "offset": [0.1, -0.2], "displacement_scale": 0.9}
    keys = "vacuum_file = 'a.h5'\n" + "".join(f"{key} = {value}\n" for key, value in conventions.items())
    read = load(
        tmp_path, "a.h5", hdf5(x=X, y=Y, signal=W, vacuum=vacuum, error=np.nan_to_num(sigma, nan=1)), detector=keys
    )
    twin = cq.WignerGrid(X, Y, W, sigma, **conventions)
    assert twin.displacement[0] == pytest.approx((X[1] - 0.1 - 1j * (Y[0] + 0.2)) * 0.9)
    for name in ("displacement", "value", "sigma"):
        np.testing.assert_array_equal(getattr(read.probes[0].data, name), getattr(twin, name))
    assert (read.detector.full_scale, read.detector.background) == pytest.approx((-2, 3), abs=0.01)


def test_the_stored_experiment_opens_and_is_saved_whole(tmp_path):
    stored = cq.load_experiment(Path(__file__).parents[2] / "release/format2/grids")
    again = cq.load_experiment(cq.save_experiment(stored, tmp_path))
    for experiment in (stored, again):
        assert (experiment.detector.full_scale, experiment.detector.background) == pytest.approx((-2, 3), abs=0.05)
        assert experiment.uncertainty == cq.Uncertainty(0.02, full_scale=0.01, background=0.005)
        assert experiment.probes[1].alpha == pytest.approx(0.4j, abs=0.03)
    assert scale_of(again.detector).covariance.tolist() == scale_of(stored.detector).covariance.tolist()
    for first, second in zip(stored.probes, again.probes, strict=True):
        np.testing.assert_array_equal(*(readings_of(stored.detector, probe.data) for probe in (first, second)))


def test_simulate_writes_what_inspect_reads(csqpt):
    status, printed = csqpt("simulate phase-shift:1 --detector wigner --probes 0.7j --full-scale -3 --out data")
    assert status == 0 and "points" in printed
    grid = cq.load_experiment("data").probes[0].data
    residuals = grid.value + 3 * np.exp(-2 * np.abs(grid.displacement - 0.7j * np.exp(1j)) ** 2)
    assert residuals.std() == pytest.approx(3 * np.sqrt(grid.events / 100_000), rel=0.1)
    printed = csqpt("inspect data/experiment.toml")[1]
    assert "estimated with" in printed and "No warnings" in printed


def test_the_panels_show_the_data_where_they_were_measured():
    experiment = cq.Experiment(lossy([0.6 - 0.5j], noise=0.04), cq.Wigner(1))
    panels = cq.plots.grids(experiment, quiet_fit(experiment, n_max=4, n_max_in=0))
    for panel in panels[:2]:
        mesh = panel.collections[0]
        row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
        peak = complex(*mesh.get_coordinates()[row : row + 2, column : column + 2].mean(axis=(0, 1)))
        assert abs(peak - 0.8 * np.exp(0.5j) * (0.6 - 0.5j)) < 0.19
    assert panels[2].collections[0].get_array().std() == pytest.approx(1, abs=0.15)


@needs_outside_data
@pytest.mark.parametrize(("name", "one_photon"), [("start", 0.770), ("half", 0.393)])
def test_the_cavitys_published_states(tmp_path, monkeypatch, name, one_photon):
    monkeypatch.setattr("csqpt_torch._fit.misfit._WIDEST_GAP", -1)  # spares the diagnosis
    file = (DATA / f"cavity/{name}.h5").as_posix()
    detector = f"phase_sign = -1\nvacuum_file = '{file}'"
    result = quiet_fit(load(tmp_path, file, lambda path: None, "transpose = true", detector), n_max=6, n_max_in=0)
    published = cq.Process(np.load(DATA / f"cavity/{name}_published.npy"), 1, 7)
    assert cq.process_fidelity(result.process, published) > 0.995
    assert float(result.process.transition_table()[0, 1]) == pytest.approx(one_photon, abs=0.002)


@needs_outside_data
def test_the_uncalibrated_grid_is_named_as_such(tmp_path):
    folder = (DATA / "snap-grid").as_posix()
    axes = f"columns = {{ re = '{folder}/xvector.npy', im = '{folder}/yvector.npy' }}"
    (warning,) = load(tmp_path, f"{folder}/wigner_data.npy", lambda path: None, axes, detector="").warnings
    assert "has a background" in warning and "integrates to 0.3" in warning
