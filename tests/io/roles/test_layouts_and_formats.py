import hashlib
import pickle

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from lab import DEGREES, GRID, PHASE, X, assert_same, hdf5, lines, load
from problems import AMPLITUDES, TWISTED, quiet_fit

import csqpt_torch as cq

TABLE = np.column_stack([PHASE, X])


def matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


FORMATS = {
    "a.npy": (lambda path: np.save(path, TABLE), ""),
    "rows.npy": (lambda path: np.save(path, TABLE.T), ""),
    "fields.npy": (lambda path: np.save(path, np.rec.fromarrays([X, PHASE], names="x,theta")), ""),
    "matrix.npy": (lambda path: np.save(path, GRID), f"phase = {DEGREES.tolist()}\nphase_unit = 'deg'"),
    "a.npz": (lambda path: np.savez(path, quadrature=X, phase=PHASE, gain=3), ""),
    "named.npz": (lambda path: np.savez(path, u=X, w=PHASE), "columns = { phase = 'w', quadrature = 'u' }"),
    "a.mat": (lambda path: scipy.io.savemat(path, {"theta": PHASE, "X": X, "note": "run 3"}), ""),
    "one.mat": (lambda path: scipy.io.savemat(path, {"good": TABLE, "bad": 2 * TABLE}), "variable = 'good'"),
    "struct.mat": (lambda path: scipy.io.savemat(path, {"run": {"phase": PHASE, "x": X}}), ""),
    "new.mat": (lambda path: matlab_73(path, data=TABLE), ""),
    "a.h5": (lambda path: hdf5(path, **{"r1/phase": PHASE, "r1/x": X, "r2/phase": X, "r2/x": X}), "variable = 'r1'"),
    "a.xlsx": (lambda path: workbook(path, run=[["Run 7"], [], ["X", "Phase"], *TABLE[:, ::-1].tolist()]), ""),
    "two.xlsx": (lambda path: workbook(path, a=[[1, 2]], b=TABLE.tolist()), "sheet = 'b'"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_samples_and_names_its_damage(tmp_path, name):
    write, keys = FORMATS[name]
    write(tmp_path / name)
    experiment, content = load(tmp_path, f"file = '{name}'\n{keys}"), (tmp_path / name).read_bytes()
    assert_same(experiment)
    assert experiment.sources[name] == hashlib.sha256(content).hexdigest()
    if keys:
        with pytest.raises(cq.InputError, match=r"`?(columns|variable|sheet|phase)"):
            load(tmp_path, f"file = '{name}'")
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(cq.InputError, match=f"{name} is corrupt"):
        load(tmp_path, f"file = '{name}'\n{keys}")


def test_one_file_for_each_phase(tmp_path):
    for degrees, x in zip(DEGREES, GRID.T, strict=True):
        np.save(tmp_path / f"quad_{-degrees}deg.npy", x)
    assert_same(load(tmp_path, "files = 'quad_{phase}deg.npy'", "phase_sign = -1"))
    listed = ", ".join(f"{{ file = 'quad_{-degrees}deg.npy', phase = {degrees} }}" for degrees in DEGREES)
    assert_same(load(tmp_path, f"files = [{listed}]", "phase_unit = 'deg'"))
    with pytest.raises(cq.InputError, match="No file matches"):
        load(tmp_path, "files = 'quad{phase}.npy'")


@pytest.mark.parametrize("form", ["{:03}", "{}°", "theta={}"])
def test_one_column_for_each_phase(tmp_path, form):
    rows = [",".join(map(form.format, DEGREES)), *lines(columns=GRID.T)]
    (tmp_path / "a.csv").write_text("\n".join(rows) + "\n", encoding="utf-8")
    assert_same(load(tmp_path, "file = 'a.csv'", "phase_unit = 'deg'"))


def test_histograms_in_rows_as_a_matrix_and_as_variables(tmp_path):
    edges = np.linspace(-4, 4, 17)
    counts, centres = np.array([np.histogram(x, edges)[0] for x in GRID.T]), (edges[1:] + edges[:-1]) / 2
    long = lines(columns=(np.repeat(DEGREES, 16), np.tile(centres, 12), counts.ravel()))
    (tmp_path / "long.csv").write_text("\n".join(["phase,x,count", *long, ""]))
    (tmp_path / "wide.csv").write_text(
        "\n".join([",".join(["x", *map(str, DEGREES)]), *lines(columns=(centres, *counts)), ""])
    )
    np.savez(tmp_path / "a.npz", phase=DEGREES, edges=edges, counts=counts)
    for name in ("long.csv", "wide.csv", "a.npz"):
        data = load(tmp_path, f"file = '{name}'", "phase_unit = 'deg'\nvacuum_variance = 0.125").probes[0].data
        np.testing.assert_array_equal(data.counts, counts)
        np.testing.assert_allclose([*data.edges, *data.phase], [*2 * edges, *np.radians(DEGREES)], atol=1e-12)


@pytest.mark.parametrize(
    ("detector", "phase", "scale", "offset"),
    [
        ("vacuum_variance = 0.25", 1, 0.5**0.5, 0),
        ("vacuum_variance = 1\nphase_unit = 'deg'", 180 / np.pi, 2**0.5, 0),
        ("phase_sign = -1", -1, 1, 0),
        ("vacuum_file = 'shot noise.txt'", 1, 0.013, 0.4),
    ],
)
def test_every_convention_gives_the_same_operator(tmp_path, detector, phase, scale, offset):
    experiment = cq.simulate(TWISTED, AMPLITUDES, samples=200)
    vacuum = np.random.default_rng(0).normal(size=2000)
    np.savetxt(tmp_path / "shot noise.txt", offset + scale * (vacuum - vacuum.mean()) / vacuum.std() / 2**0.5)
    text = f"[detector]\n{detector}\n"
    for number, probe in enumerate(experiment.probes):
        np.savetxt(tmp_path / f"{number}.txt", np.c_[phase * probe.data.phase, offset + scale * probe.data.quadrature])
        text += f"[[probe]]\nalpha = '{probe.alpha}'\nfile = '{number}.txt'\n"
    (tmp_path / "experiment.toml").write_text(text)
    direct, read = (quiet_fit(each, n_max=2) for each in (experiment, cq.load_experiment(tmp_path)))
    np.testing.assert_allclose(read.process.choi, direct.process.choi, atol=1e-8)
    assert read.log_likelihood == pytest.approx(direct.log_likelihood, abs=1e-6)


@pytest.mark.parametrize(
    ("detector", "rows", "attribute", "expected"),
    [
        (
            "kind = 'heterodyne'\nvacuum_variance = 2\nphase_sign = -1",
            "1.0,0.5\n-2.0,3.5",
            "beta",
            [0.5 - 0.25j, -1 - 1.75j],
        ),
        ("kind = 'parity'", "0.1,0.2,70,30\n0.3,-0.4,5,9", "counts", [[70, 30], [5, 9]]),
        ("kind = 'parity'", "odd,even,im,re\n30,70,0.2,0.1\n9,5,-0.4,0.3", "displacement", [0.1 + 0.2j, 0.3 - 0.4j]),
        ("kind = 'counting'", "0.1,0.2,0,70\n0.1,0.2,2,9\n0.3,0,1,4", "counts", [[70, 0, 9], [0, 4, 0]]),
        ("efficiency = [0.5, 0.6]", "0.1,0.2,0.3,0.4\n0.5,0.6,0.7,0.8", "quadrature", [[0.2, 0.4], [0.6, 0.8]]),
    ],
)
def test_the_columns_of_other_detectors(tmp_path, detector, rows, attribute, expected):
    (tmp_path / "a.csv").write_text(rows + "\n")
    state = "alpha = ['0.3+0.1j', 0.5]" if "[" in detector else "ket = [1, '0+1j']"
    np.testing.assert_allclose(
        getattr(load(tmp_path, "file = 'a.csv'", detector, state).probes[0].data, attribute), expected
    )


@pytest.mark.parametrize(
    ("process", "keywords"),
    [
        ("photon-subtraction", {"probes": [0, 0.3j, [1, 1j]]}),
        ("kerr", {"noiseless": True}),
        ("kerr", {"detector": cq.Heterodyne(0.9, 0.5)}),
        ("kerr", {"detector": cq.Heterodyne(), "noiseless": True}),
        ("kerr", {"detector": cq.Parity(0.9, (0.01, 0.02))}),
        ("kerr", {"detector": cq.Counting(0.5, 2)}),
        ("beam-splitter", {"probes": [(0.1, 0.2j)], "detector": cq.Homodyne((0.5, 0.7))}),
    ],
)
def test_a_saved_experiment_reads_back_whole(tmp_path, process, keywords):
    experiment = cq.simulate(process, **{"probes": [0.1, -0.4j], **keywords}, samples=300)
    read = cq.load_experiment(cq.save_experiment(experiment, tmp_path))
    assert read.detector == experiment.detector
    before, after = (quiet_fit(each, n_max=5 // each.modes, max_iterations=3) for each in (experiment, read))
    np.testing.assert_allclose(after.process.choi, before.process.choi, atol=1e-10)
    with pytest.raises(cq.InputError, match="exists already"):
        cq.save_experiment(experiment, tmp_path)


@pytest.mark.parametrize(
    ("detector", "probe", "words"),
    [
        ("efficency = 0.5", "file = 'a.npy'", "Did you mean 'efficiency'"),
        ("", "file = 'a.npy'\ntrails = 1000", "Did you mean 'trials'"),
        ("", "file = 'a.npy'\nefficiency = 0.5", r"Move it to \[detector\]"),
        ("efficiency = 75", "file = 'a.npy'", r"efficiency must be .* \(0, 1\]"),
        ("efficiency = 0,75", "file = 'a.npy'", "decimals with a point"),
        ("saturation = 1", "file = 'a.npy'", "does not apply to a homodyne"),
        ("", "file = 'a.npy'\ntrials = 10", "fewer trials"),
        ("", "file = 'a.npy'\nket = [1]", "exactly one of"),
        ("", "file = 'A.npy'", "Did you mean 'a.npy'"),
        ("", "", "`file` or `files`"),
        ("vacuum_variance = 1\nvacuum_file = 'a.npy'", "file = 'a.npy'", "not both"),
    ],
)
def test_mistakes_in_the_experiment_file(tmp_path, detector, probe, words):
    np.save(tmp_path / "a.npy", TABLE)
    with pytest.raises(cq.InputError, match=words):
        load(tmp_path, probe, detector)


def test_a_newer_experiment_file_and_an_oversized_data_file(tmp_path, monkeypatch):
    (tmp_path / "experiment.toml").write_text("format_version = 4\n")
    with pytest.raises(cq.InputError, match="newer"):
        cq.load_experiment(tmp_path)
    np.save(tmp_path / "a.npy", TABLE)
    monkeypatch.setattr("csqpt_torch._io.experiment.folder.MAX_FILE_BYTES", 1000)
    with pytest.raises(cq.InputError, match="exceeds the limit"):
        load(tmp_path, "file = 'a.npy'")


def test_pickles_are_refused_unread(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    payload = np.array([Marker()], dtype=object)
    np.save(tmp_path / "a.npy", payload)
    np.savez(tmp_path / "a.npz", x=payload)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(Marker()))
    for name in ("a.npy", "a.npz", "a.pkl"):
        with pytest.raises(cq.InputError, match="pickle"):
            load(tmp_path, f"file = '{name}'")
    assert not (tmp_path / "ran").exists()
