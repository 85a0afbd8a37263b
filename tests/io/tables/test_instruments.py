"""Exports as instruments and programs write them."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
from lab import LIGHT, ROWS, SWEEP, VACUUM, assert_holds, hdf5, load, read, table

import csqpt_torch as cq
from csqpt_torch._io.tables.text.rows import TextRows

TIME = ROWS * 1e-6 - 5e-4
CALIBRATED = "vacuum_variance = 0.5"


def rows(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=False))


def beside(settings, blank):
    return rows("{},{:.9f},{},", [*settings, *[blank] * 1500], TIME, LIGHT)


def labview(x_column, segments=1, decimal="."):
    text = "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nTime\t15:07:04.99\n***End_of_Header***\t\n"
    for number, (time, x) in enumerate(zip(np.split(TIME, segments), np.split(LIGHT, segments), strict=True)):
        text += f"\t\nChannels\t1\t\nSamples\t{len(x)}\t\nDate\t2024/03/05\t\nTime\t15:07:0{number}.99\t\n"
        text += f"Y_Unit_Label\tVolts\t\nX_Dimension\tTime\t\nX0\t{number}.0E+0\t\nDelta_X\t1.0E-6\t\n"
        text += "***End_of_Header***\t\t\nX_Value\tUntitled\tComment\n"
        text += rows("{:.6f}\t{}", time, x) if x_column else rows("\t{}", x)
    return text.replace(".", decimal)


# Each with the column of its channel.
EXPORTS = {
    "Tektronix TDS": (beside(["Record Length,1.5e+03,", ",,", "Source,CH1,", "Vertical Units,V,"], ",,"), 5),
    "Tektronix DPO7000": (beside(['"Record Length",1500,"Points"', '"Sample Interval",1e-6,s'], ",,"), 5),
    "Tektronix MDO": (
        "Model,MDO3024\nFirmware Version,1.30\n\nHorizontal Units,s\nSample Interval,1e-06\nRecord Length,1500\n"
        "Vertical Units,V\nVertical Offset,0\n,\nLabel,\nTIME,CH1\n" + table(TIME, LIGHT),
        "'CH1'",
    ),
    "Rigol DS1000Z": (
        "X,CH1,Start,Increment,\nSequence,Volt,-5.0e-04,1.0e-06\n" + rows("{},{},", ROWS, LIGHT),
        "'CH1'",
    ),
    "Rigol DS1000E": ("X,CH1,\nSecond,Volt,\n" + rows("{:.4e},{},", TIME, LIGHT), 2),
    "Keysight InfiniiVision": ("x-axis,1\nsecond,Volt\n" + rows("{:+.6E},{:+.6E}", TIME, LIGHT), "'1'"),
    "Keysight Infiniium": (
        "Revision:,0\nPoints:,1500\nXInc:,1e-6\nXUnits:,second\nYUnits:,Volt\nDate:,5 MAR 2024\nTime:,12:00:00:00\n"
        "Data:,\n" + table(TIME, LIGHT),
        2,
    ),
    "LeCroy": (
        "LECROYWR8254,1,Waveform\nSegments,2,SegmentSize,750\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,05-Mar-2024 12:00:00,0\n#2,05-Mar-2024 12:00:00,0.1\nTime,Ampl\n" + table(np.tile(TIME[:750], 2), LIGHT),
        "'Ampl'",
    ),
    "R&S RTB": (table(TIME, LIGHT, header="in s,C1 in V"), "'C1'"),
    "R&S settings": ("Type;RTH;\nx-Unit;s;\ny-Unit;V;\nValues;1500;\n" + rows("{:.6f};{};", TIME, LIGHT), 2),
    "PicoScope": (table(TIME * 1e6, LIGHT, header="Time,Channel A\n(us),(V)\n"), "'Channel A'"),
    "Moku": (table(TIME, LIGHT, header="% Oscilloscope\n% Time (s), Channel A (V)", separator=", "), "'Channel A (V)'"),
    "LabVIEW": (labview(True), "'Untitled'"),
    "LabVIEW in segments": (labview(True, 3, ","), 2),
    "LabVIEW with no x": (labview(False, 3), 2),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_is_read_as_it_stands(tmp_path, name):
    text, column = EXPORTS[name]
    for keys in ("", f"columns = {{ quadrature = {column} }}"):
        assert_holds(read(tmp_path, text.replace("\n", "\r\n"), f"phase = 0\n{keys}", detector=CALIBRATED), 0)
    if name not in ("Tektronix DPO7000", "LeCroy"):  # which state no unit
        assert "a.csv is in V" in read(tmp_path, text, "phase = 0").warnings[0]
    with pytest.raises(cq.InputError, match="phase"):
        read(tmp_path, text, detector=CALIBRATED)
    (tmp_path / "b.csv").write_text(table(SWEEP, LIGHT))
    as_vacuum = load(tmp_path, "file = 'b.csv'", "vacuum_file = 'a.csv'")
    np.testing.assert_allclose(as_vacuum.probes[0].data.quadrature, (LIGHT - LIGHT.mean()) / LIGHT.std() / 2**0.5)


def test_two_channels_need_a_choice_and_a_piezo_channel_is_no_phase(tmp_path):
    text = table(TIME, LIGHT, VACUUM, header="x-axis,1,2\nsecond,Volt,Volt")
    with pytest.raises(cq.InputError, match="columns = "):
        read(tmp_path, text, "phase = 0")
    assert_holds(read(tmp_path, text, "phase = 0\ncolumns = { quadrature = '2' }", detector=CALIBRATED), 0, VACUUM)
    with pytest.raises(cq.InputError, match="A voltage or a time is no phase"):
        read(tmp_path, text, "columns = { phase = 3, quadrature = 2 }")


def test_a_segment_in_another_unit_and_a_second_table(tmp_path):
    before, _, after = labview(True, 2).rpartition("Volts")
    with pytest.raises(cq.InputError, match="other names or units"):
        read(tmp_path, f"{before}mV{after}", "phase = 0")
    with pytest.raises(cq.InputError, match=r"line 1501: 'Second probe' stands among"):
        read(tmp_path, table(SWEEP, LIGHT) + table(SWEEP, VACUUM, header="Second probe"))
    assert "1,500 more lines" in read(tmp_path, table(SWEEP, LIGHT) + table(VACUUM, header="Vacuum")).warnings[0]


@pytest.mark.parametrize(
    ("above", "below"),
    [
        ("gain,offset\n3,0.5\n\nphase,x\n", ""),
        ("Operator,A\nPoints,1500\nRate,1e6\n", "END\n"),
        ("phase,x\n-,-\n", ""),
        ("Daily report\n", ""),
        ("phase,x\n-----,-----\n", "\nMean,0.013\nStd,0.99\n"),
        ("".join(f"Setting {k},{k}\n" for k in range(1200)) + "phase,x\n", "1500 samples written\n"),
    ],
    ids=["table of settings", "settings", "dashes", "title", "summary", "long"],
)
def test_what_stands_above_and_below_the_numbers(tmp_path, above, below):
    assert_holds(read(tmp_path, above + table(SWEEP, LIGHT) + below))


@pytest.mark.parametrize("first", ["2024-03-05 10:00:00", "A"])
def test_a_summary_below_labelled_rows_is_no_sample(tmp_path, first):
    assert_holds(read(tmp_path, "id,phase,x\n" + rows(first + ",{},{}", SWEEP, LIGHT) + "Mean,3.14,0.01\n"))


def test_a_setting_is_no_sample_even_if_its_word_is_in_an_unused_column(tmp_path):
    for text, line in [(table(TIME, LIGHT) + "Gain,3\n", 1501), ("Gain,3\n" + rows("10:00:00,{}", LIGHT), 1)]:
        with pytest.raises(cq.InputError, match=f"line {line}: 'Gain,3'"):
            read(tmp_path, text, "phase = 0\ncolumns = { quadrature = 2 }")


def test_a_frame_as_pandas_stores_it_in_hdf5(tmp_path):
    hdf5(
        tmp_path / "a.h5",
        **{"f/axis1": ROWS, "f/block0_items": [b"x", b"phase"], "f/block0_values": np.c_[LIGHT, SWEEP]},
    )
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["f"].attrs["pandas_type"] = "frame"
    assert_holds(load(tmp_path, "file = 'a.h5'"))


def test_the_numbers_of_mathematica_and_fortran(tmp_path):
    entries = [f"{{{p}`, {x * 1000:.2f}`15.95*^-3}}" for p, x in zip(SWEEP, LIGHT, strict=True)]
    wrapped = (
        "(* saved *)\ndata = {" + ", ".join(entries).replace("`, ", "`,\n  ").replace("15.95", "15.\\\n95") + "}\n"
    )
    assert_holds(read(tmp_path, wrapped))
    with pytest.raises(cq.InputError, match="cut off"):
        read(tmp_path, wrapped[:-30])
    assert_holds(read(tmp_path, rows("{:14.7E}{:15.6E}", SWEEP, LIGHT).replace("E", "D")))
    exact = read(tmp_path, "{{0, 1.5*^-6}, {Pi/4, -0.5}, {(3*Pi)/4, 2.}, {-1/2*Pi, 1}}")
    assert_holds(exact, np.pi * np.array([0, 0.25, 0.75, -0.5]), np.array([1.5e-6, -0.5, 2, 1]))
    for text in ("1.5 + 2i\n-0.5 - 1e-1i\n3 + -4j\n", "{1.5 + 2.*I, -0.5 - 1.*^-1*I, 3 - 4*I}"):
        beta = read(tmp_path, text, detector="kind = 'heterodyne'").probes[0].data.beta
        assert beta.tolist() == [1.5 + 2j, -0.5 - 0.1j, 3 - 4j]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time,phase,x", "2024-03-05T10:00:00.25,{},{}"),
        ("phase;x;date;note", "{};{};05.03.2024 10:00;"),
        ("when,phase,x,flag", '"Tue, 5 Mar",{},{},ok'),
    ],
)
def test_unused_columns_of_text_are_not_read_cell_by_cell(tmp_path, monkeypatch, header, form):
    monkeypatch.delattr(TextRows, "_cell_by_cell")
    assert_holds(read(tmp_path, f"{header}\n" + rows(form, SWEEP, LIGHT)))


def matlab_object(name, matlab_class):
    """A variable of class 17, as MATLAB writes strings, dates and tables."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    head = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    numbers = element(14, head + element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)))
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", matlab_class))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + numbers)


def test_matlab_objects_beside_the_numbers(tmp_path):
    scipy.io.savemat(
        tmp_path / "a.mat", {"m": np.c_[SWEEP, LIGHT], "notes": np.array(["a", 3.0, np.ones(4)], dtype=object)}
    )
    plain = (tmp_path / "a.mat").read_bytes() + matlab_object("taken", "datetime") + matlab_object("who", "string")
    assert_holds(read(tmp_path, plain, name="a.mat"))
    with_table = plain + matlab_object("T", "table") + matlab_object("end", "datetime")
    assert "'T' (a MATLAB table" in read(tmp_path, with_table, name="a.mat").warnings[0]
    assert_holds(read(tmp_path, with_table, "variable = 'm'", name="a.mat"))
    with pytest.raises(cq.InputError, match="table2struct"):
        read(tmp_path, with_table, "variable = 'T'", name="a.mat")


def save_cells_and_structs(path, new):
    runs = {"phase": [0.5, 1.5, 2.6], "x": np.split(VACUUM, 3)}
    if not new:
        cells, structs = np.empty(2, object), np.empty(3, [("phase", "O"), ("x", "O")])
        cells[:], structs[:] = [SWEEP, LIGHT], list(zip(*runs.values(), strict=True))
        return scipy.io.savemat(path, {"traces": cells, "runs": structs})
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, entries in {"traces": [SWEEP, LIGHT], "runs/phase": runs["phase"], "runs/x": runs["x"]}.items():
            stored = [
                file.create_dataset(f"#refs#/{name}{k}", data=np.atleast_2d(each)) for k, each in enumerate(entries)
            ]
            file[name] = np.array([[each.ref] for each in stored], dtype=h5py.ref_dtype)
        file["traces"].attrs["MATLAB_class"] = np.bytes_("cell")
    with path.open("r+b") as file:
        return file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("new", [False, True], ids=["version 7", "version 7.3"])
def test_matlab_cells_and_struct_arrays(tmp_path, new):
    save_cells_and_structs(tmp_path / "a.mat", new)
    assert_holds(load(tmp_path, "file = 'a.mat'\ncolumns = { phase = 'traces{1}', quadrature = 'traces{2}' }"))
    assert_holds(load(tmp_path, "file = 'a.mat'\nvariable = 'runs(2)'"), 1.5, VACUUM[500:1000])
    assert_holds(load(tmp_path, "file = 'a.mat'\nvariable = 'runs(:)'"), np.repeat([0.5, 1.5, 2.6], 500), VACUUM)
    with pytest.raises(cq.InputError, match=r"struct array with variable = 'runs/1'.* variable = 'runs/\*'"):
        load(tmp_path, "file = 'a.mat'")


def test_every_way_that_hdf5_names_a_dataset(tmp_path):
    hdf5(tmp_path / "raw.h5", **{"adc/0": SWEEP, "adc/1": LIGHT})
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=1024) as file:
        file["raw/u"], file["raw/w"] = SWEEP, LIGHT
        file["soft/phase"], file["soft/x"] = h5py.SoftLink("/raw/u"), h5py.SoftLink("/raw/w")
        file["hard/phase"], file["hard/x"], file["hard/loop"] = file["raw/u"], file["raw/w"], h5py.SoftLink("/hard")
        file["far/phase"], file["far/x"] = (h5py.ExternalLink("raw.h5", f"/adc/{k}") for k in (0, 1))
        file["run 1.5/table"] = np.rec.fromarrays([ROWS, LIGHT, SWEEP], names="shot,x,theta")
        file["deep/phase/value"], file["deep/quadrature/value"] = SWEEP, LIGHT
        file["latest"], file["gone"] = h5py.SoftLink("/deep"), h5py.ExternalLink("absent.h5", "/x")
        layout = h5py.VirtualLayout((1500,), float)
        layout[:] = h5py.VirtualSource("raw.h5", "adc/1", (1500,))
        file.create_virtual_dataset("virtual/x", layout)
        file["virtual/phase"] = SWEEP
    for variable in ("soft", "/hard/", "run 1.5", "deep", "latest", "virtual", "far"):
        experiment = load(tmp_path, f"file = 'a.h5'\nvariable = '{variable}'")
        assert_holds(experiment)
    assert "raw.h5" in experiment.sources
    assert_holds(load(tmp_path, "file = 'a.h5'\ncolumns = { phase = '/soft/phase', quadrature = 'raw/w' }"))
    with pytest.raises(cq.InputError, match=r"a link to absent\.h5"):
        load(tmp_path, "file = 'a.h5'\nvariable = 'gone'")
