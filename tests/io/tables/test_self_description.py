"""What a file says about itself is used, or the file is refused."""

import warnings
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from lab import LIGHT, SWEEP, VACUUM, assert_holds, hdf5, load, read, table

import csqpt_torch as cq
from csqpt_torch._io.tables.formats import read_table
from csqpt_torch._io.tables.table import FileSpec
from csqpt_torch._io.tables.text.dialect import Dialect

GRID = "kind = 'wigner'\nfull_scale = 1\nnoise = 0.01"
HETERODYNE = "kind = 'heterodyne'"
PEAK = 0.8 - 0.4j
AXIS = np.linspace(-2.4, 2.4, 13).round(1)
BETA = AXIS[:, None] + 1j * AXIS  # its rows run along re
W = np.random.default_rng(0).normal(np.exp(-2 * abs(BETA - PEAK) ** 2), 0.01).round(5)
IM_FIRST = table(BETA.imag.ravel(), BETA.real.ravel(), W.ravel())


def peak(experiment):
    grid = experiment.probes[0].data
    return grid.displacement[grid.value.argmax()]


def warns(experiment, words):
    return any(words in warning for warning in experiment.warnings)


def netcdf(path, **variables):
    with scipy.io.netcdf_file(path, "w") as file:
        for name, (dimensions, array) in variables.items():
            for dimension, length in zip(dimensions, array.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            file.createVariable(name, array.dtype.char, tuple(dimensions))[:] = array


def scales(path, **variables):
    """As netCDF-4 stores dimensions."""
    with h5py.File(path, "w") as file:
        for name, (dimensions, array) in variables.items():
            file[name] = array
            for axis, dimension in enumerate(dimensions):
                if dimension not in file:
                    scale = file.create_dataset(dimension, array.shape[axis : axis + 1], "f")
                    scale.make_scale("This is a netCDF dimension but not a netCDF variable.")
                file[name].dims[axis].attach_scale(file[dimension])


def labels(path, **variables):
    with h5py.File(path, "w") as file:
        for name, (dimensions, array) in variables.items():
            file[name] = array
            for axis, dimension in enumerate(dimensions):
                file[name].dims[axis].label = dimension


def attribute(path, **variables):
    hdf5(path, **{name: (array, {"dims": list(dimensions)}) for name, (dimensions, array) in variables.items()})


@pytest.mark.parametrize("write", [netcdf, scales, labels, attribute])
def test_a_variable_lies_on_its_dimensions_whatever_they_are_called(tmp_path, write):
    def loaded(detector, **variables):
        write(tmp_path / "a.nc", **variables)
        return load(tmp_path, "file = 'a.nc'", detector)

    for along_re, along_im in ("ab", "ji", "yx"):
        axes = {"re": (along_re, AXIS), "im": (along_im, AXIS)}
        assert peak(loaded(GRID, **axes, wigner=(along_re + along_im, W))) == PEAK
        assert peak(loaded(GRID, **axes, wigner=(along_im + along_re, W.T))) == PEAK
    assert peak(loaded(GRID, re=("ba", BETA.real.T), im=("ab", BETA.imag), wigner=("ab", W))) == PEAK
    sigma = 0.02 + BETA.real / 1000
    grid = loaded("kind = 'wigner'", re=("a", AXIS), im=("b", AXIS), w=("ab", W), sigma=("ba", sigma.T)).probes[0].data
    np.testing.assert_allclose(grid.sigma, 0.02 + grid.displacement.real / 1000)
    with pytest.raises(cq.InputError, match="lie on the same"):
        loaded(GRID, re=("a", AXIS), im=("a", AXIS), wigner=("ab", W))
    assert warns(loaded(GRID, re=("a", AXIS), im=("b", AXIS), wigner=("ij", W)), "do not say which axis")

    phases, square = SWEEP[::50], LIGHT.reshape(30, 50)[:, :30]
    for quadrature in (("ab", square), ("ba", square.T)):
        data = loaded("", phase=("a", phases), quadrature=quadrature).probes[0].data
        np.testing.assert_array_equal(data.quadrature[data.phase == phases[7]], square[7])


def test_several_scales_on_one_axis_and_the_indices_of_nexus(tmp_path):
    hdf5(tmp_path / "a.h5", dac=AXIS * 100, re=AXIS, im=AXIS, wigner=W)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        for name in ("dac", "re"):
            file[name].make_scale()
            file["wigner"].dims[0].attach_scale(file[name])
    assert peak(load(tmp_path, "file = 'a.h5'", GRID)) == PEAK
    hdf5(tmp_path / "a.h5", re=AXIS, im=AXIS, wigner=W)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file.attrs.update(signal="wigner", re_indices=0, im_indices=1)
    assert peak(load(tmp_path, "file = 'a.h5'", GRID)) == PEAK


@pytest.mark.parametrize(
    "header",
    [
        '# disp_Q_set,disp_I_set,wigner\n# "Displacement Q","Displacement I","Wigner"\n# 13,13\n',
        "# disp_Q,disp_I,readout\n# ch1,ch2,ch3\n",
        "disp_Q,disp_I,wigner\nMeasured on Tuesday\n",
        "# Column 1:\n#\tname: disp_Q\n#\tsize: 13\n# Column 2:\n#\tname: disp_I\n# Column 3:\n#\tname: wigner\n",
    ],
)
def test_names_in_any_line_of_a_header_forbid_reading_by_position(tmp_path, header):
    with pytest.raises(cq.InputError, match="columns = "):
        read(tmp_path, header + IM_FIRST, detector=GRID)
    assert peak(read(tmp_path, header + IM_FIRST, "columns = { re = 2, im = 1, value = 3 }", detector=GRID)) == PEAK


@pytest.mark.parametrize(
    "header",
    [
        "# col 1: Im(beta)\n# col 2: Re(beta)\n# col 3: Wigner\n",
        "# the data are: im re value\n# taken on Tuesday at noon\n",
        "Q,I,value\n" + "A line of remarks\n" * 6,
    ],
)
def test_plain_names_are_used_wherever_they_stand(tmp_path, header):
    assert peak(read(tmp_path, header + IM_FIRST, detector=GRID)) == PEAK


def test_a_header_that_is_not_understood_may_still_speak_against_the_order(tmp_path):
    prose = "# first the imaginary part,\n# and then the real part of the field\n"
    assert warns(read(tmp_path, prose + IM_FIRST, detector=GRID), "read by position")
    assert warns(read(tmp_path, prose + table(VACUUM, LIGHT), detector=HETERODYNE), "read by position")


def test_texts_beside_a_matrix_name_its_columns(tmp_path):
    matrix = np.c_[VACUUM, LIGHT]
    np.savez(tmp_path / "a.npz", data=matrix, columns=["Q", "I"])
    scipy.io.savemat(tmp_path / "a.mat", {"data": matrix, "colheaders": np.array(["Q", "I"], dtype=object)})
    netcdf(tmp_path / "a.nc", data=(["shot", "part"], matrix), part=(["part", "one"], np.array([["Q"], ["I"]], "c")))
    hdf5(tmp_path / "a.h5", data=(matrix, {"dims": ["shot", "part"]}), part=[b"Q", b"I"])
    for name in ("a.npz", "a.mat", "a.nc", "a.h5"):
        outcome = load(tmp_path, f"file = '{name}'", HETERODYNE).probes[0].data.beta
        np.testing.assert_allclose(outcome, LIGHT + 1j * VACUUM)


def test_names_in_utf8(tmp_path):
    with warnings.catch_warnings(action="ignore"):  # that the format is 3.0
        np.save(tmp_path / "a.npy", np.rec.fromarrays([LIGHT, SWEEP], names=["x", "θ"]))
    netcdf(tmp_path / "a.nc", **{"θ".encode().decode("latin-1"): ("n", SWEEP), "x": ("n", LIGHT)})
    for name in ("a.npy", "a.nc"):
        assert_holds(load(tmp_path, f"file = '{name}'\ncolumns = {{ phase = 'θ' }}"))


def test_each_way_to_mark_a_missing_sample(tmp_path):
    def marked(mark):
        return np.where(np.arange(1500) == 70, mark, LIGHT)

    (tmp_path / "a.csv").write_text(table(marked(-999), header="# missing_value = -999\nx"))
    np.savez(tmp_path / "a.npz", x=marked(-999), fill_value=-999)
    np.save(tmp_path / "a.npy", np.ma.masked_equal(marked(1), 1).toflex())
    netcdf(tmp_path / "a.nc", x=("n", marked(9.969209968386869e36)))
    hdf5(tmp_path / "a.h5", x=(marked(-9.9), {"missing_value": np.float32(-9.9)}))
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["x"], file.attrs["NoDataValue"] = marked(-999), -999
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("x", data=marked(-5), fillvalue=-5).attrs["_FillValue"] = -999
    for name in ("a.csv", "a.npz", "a.npy", "a.nc", "a.h5", "b.h5", "c.h5"):
        experiment = load(tmp_path, f"file = '{name}'\nphase = 0")
        np.testing.assert_array_equal(experiment.probes[0].data.quadrature, np.delete(LIGHT, 70))
        assert warns(experiment, "marks 1 sample(s) as missing")


def test_values_that_are_named_as_another_function(tmp_path):
    columns = BETA.real.ravel(), BETA.imag.ravel(), W.ravel()
    for name in ("husimi_q", "Q(alpha)", "Qfunc", "char_func"):
        with pytest.raises(cq.InputError, match="is for Wigner functions"):
            read(tmp_path, table(*columns, header=f"re,im,{name}"), detector=GRID)
    titled = table(*columns, header="# Husimi function\nre,im,value")
    assert warns(read(tmp_path, titled, detector=GRID), "Husimi")
    assert not warns(read(tmp_path, titled.replace("Husimi", "Wigner"), detector=GRID), "Husimi")
    hdf5(tmp_path / "a.h5", re=AXIS, im=AXIS, z=(W, {"long_name": "Q function"}))
    assert warns(load(tmp_path, "file = 'a.h5'", GRID), "Husimi")


def test_a_first_row_is_a_header_or_a_sample_by_how_it_is_written(tmp_path):
    x = np.r_[0, LIGHT[1:-1], 1]
    for separator in "\n ":
        assert_holds(read(tmp_path, separator.join(f"{each:.6E}" for each in x) + "\n", "phase = 0"), 0, x)
    series = "0\n" + "".join(f"{each}\n" for each in x[1:])
    with pytest.raises(cq.InputError, match="skip_lines = 1"):
        read(tmp_path, series, "phase = 0")
    assert_holds(read(tmp_path, series, "phase = 0\nskip_lines = 1"), 0, x[1:])
    assert_holds(read(tmp_path, series, "phase = 0\nlayout = 'samples'"), 0, x)
    with pytest.raises(cq.InputError, match="skip_lines = 1"):
        read(tmp_path, "0,1,2\n" + IM_FIRST, detector=GRID)
    assert len(read(tmp_path, "0,1,2\n" + IM_FIRST, "skip_lines = 1", detector=GRID).probes[0].data.value) == W.size


def test_a_unit_that_is_joined_to_its_channel(tmp_path):
    experiment = read(tmp_path, table(np.arange(1500) * 1e-6, LIGHT, header="Time(s),CH2mV"), "phase = 0")
    np.testing.assert_array_equal(experiment.probes[0].data.quadrature, LIGHT)
    assert warns(experiment, "is in mV")


def workbook(path, rows, *edits, formatted=()):
    """`edits` replace bytes of its XML, to give it what other programs write."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in formatted:
        book.active[cell].font = openpyxl.styles.Font(bold=True)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).replace(b"<v></v>", b"<v />") for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            for old, new in edits:
                content = content.replace(old, new)
            archive.writestr(name, content)


def test_formulas_with_no_result(tmp_path):
    rows = [[phase, "=A2", x] for phase, x in zip(SWEEP[::10].tolist(), LIGHT[::10].tolist(), strict=True)]
    zeros = (b"<v />", b"<v>0</v>")
    for edits in ([], [zeros]):
        workbook(tmp_path / "a.xlsx", [["dial", "phase", "x"], *rows], *edits)
        with pytest.raises(cq.InputError, match="formulas with no saved results"):
            load(tmp_path, "file = 'a.xlsx'")
        assert_holds(load(tmp_path, "file = 'a.xlsx'\ncolumns = { phase = 'dial' }"), SWEEP[::10], LIGHT[::10])
    workbook(tmp_path / "a.xlsx", [["dial", "phase", "x"], *rows], zeros, (b'fullCalcOnLoad="1"', b""))
    assert warns(load(tmp_path, "file = 'a.xlsx'"), "saved result is 0")
    below = [["phase", "x"], *(row[::2] for row in rows), ['=""', '=""']]
    workbook(tmp_path / "a.xlsx", below, (b'"><f>', b'" t="str"><f>'))
    assert_holds(load(tmp_path, "file = 'a.xlsx'"), SWEEP[::10], LIGHT[::10])


def test_empty_cells_decide_neither_size_nor_cost(tmp_path, monkeypatch):
    split = Dialect.cells
    lengths = []
    monkeypatch.setattr(Dialect, "cells", lambda self, line: lengths.append(len(line)) or split(self, line))
    rows = [["phase", "x"], *np.c_[SWEEP, LIGHT][:100].tolist()]
    workbook(tmp_path / "a.xlsx", rows, formatted=["XFD1", "XFD50", "A1048576"])
    workbook(tmp_path / "b.xlsx", [{1: "phase", 2: "x", 16384: "a note"}, *rows[1:]])
    lines = table(SWEEP[:100], LIGHT[:100], header="phase,x")
    (tmp_path / "a.csv").write_text(lines.replace("\n", "," * 5000 + "\n") + ("," * 5000 + "\n") * 100)
    (tmp_path / "b.csv").write_text(("," * 5000 + "\n") * 100 + lines.replace("x\n", "x" + "," * 5000 + "a note\n"))
    for name in ("a.xlsx", "b.xlsx", "a.csv", "b.csv"):
        found = read_table(FileSpec(name, tmp_path / name))
        assert found.width <= 4 and max(lengths) < 200
        np.testing.assert_array_equal(found.matrix([0, 1]), rows[1:])


def test_a_second_line_of_names_that_disagrees_and_names_that_say_nothing(tmp_path):
    assert warns(read(tmp_path, "# Q,I,W\n# x,y,z\n" + IM_FIRST, detector=GRID), "the other way round")
    assert warns(read(tmp_path, "# dac2,dac1,dmm\n# 13,13\n" + IM_FIRST, detector=GRID), "read by position")
