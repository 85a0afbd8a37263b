import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab import PHASE, X, assert_same, lines, read

import csqpt_torch as cq

DIALECTS = [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), ("   ", ",")]
HEADERS = [None, ("phase", "quadrature"), ("Theta", "X"), ("PHASE(rad)", "Quadrature"), ("phi", "q")]


@given(
    dialect=st.sampled_from(DIALECTS),
    header=st.sampled_from(HEADERS),
    swapped=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    preamble=st.lists(
        st.sampled_from(["# gain 3, 20 °C", "% réglage", "", "Mesure du détecteur homodyne A"]), max_size=3
    ),
    gaps=st.lists(st.integers(0, 480), max_size=3),
    trailing=st.booleans(),
    last_end=st.booleans(),
)
def test_text_as_people_save_it(dialect, header, swapped, encoding, end, preamble, gaps, trailing, last_end):
    order = slice(None, None, -1 if swapped and header else 1)
    rows = lines(*dialect, (PHASE, X)[order])
    for gap in gaps:
        rows.insert(gap, "")
    rows = [row + dialect[0] * trailing for row in ([dialect[0].join(header[order])] if header else []) + rows]
    with tempfile.TemporaryDirectory() as folder:
        assert_same(read(Path(folder), (end.join(preamble + rows) + end * last_end).encode(encoding)))


@given(st.lists(st.floats(-1e3, 1e3), min_size=3, max_size=30), st.sampled_from(["%r", "%.17e", "%+.17E", '"%r"']))
def test_every_digit_is_read(values, form):
    with tempfile.TemporaryDirectory() as folder:
        experiment = read(Path(folder), "phase,x\n" + "".join(f"0.5,{form % value}\n" for value in values))
    assert experiment.probes[0].data.quadrature.tolist() == values


@given(
    st.sampled_from(DIALECTS),
    st.integers(0, 479),
    st.integers(0, 1),
    st.sampled_from(["NaN", "inf", "oops", "#N/A", "1.2.3", "", "0x1F"]),
    st.booleans(),
)
def test_a_bad_cell_is_named_by_file_and_line(dialect, row, column, cell, header):
    rows = lines(*dialect)
    cells = rows[row].split(dialect[0])
    cells[column] = cell
    rows[row] = dialect[0].join(cells)
    text = "\n".join([dialect[0].join(["phase", "x"])] * header + rows) + "\n"
    with (
        tempfile.TemporaryDirectory() as folder,
        pytest.raises(cq.InputError, match=rf"a\.csv, line {row + 1 + header}\b"),
    ):
        read(Path(folder), text)


@given(st.binary(max_size=200) | st.text('0123456789.,;-e \t\n#"xphase', max_size=80).map(str.encode))
def test_any_bytes_are_read_or_refused_with_the_files_name(content):
    with tempfile.TemporaryDirectory() as folder:
        try:
            assert read(Path(folder), content).events > 0
        except cq.InputError as error:
            assert "a.csv" in str(error)


@pytest.mark.parametrize(
    ("text", "line"),
    [("about 4.1\t-0.7\n" + "\n".join(lines("\t")), 1), ("phase,x,count\n,-1.5,73\n0,-0.5,9\n0,0.5,4\n1,0.5,8\n", 2)],
    ids=["as a title", "as a row of phases"],
)
def test_a_damaged_first_row_is_not_mistaken(tmp_path, text, line):
    with pytest.raises(cq.InputError, match=f"line {line}:"):
        read(tmp_path, text)


def test_a_first_row_with_a_number_too_many(tmp_path):
    with pytest.raises(cq.InputError, match=r"line 3: .* has 3 cell"):
        read(tmp_path, "\n".join(["phase x", "rad a.u.", "1 2 0.5", *lines(" ")]))


def test_a_last_line_that_is_cut_off(tmp_path):
    text = "\n".join(lines())
    with pytest.raises(cq.InputError, match=r"a\.csv, line 480.*cut off"):
        read(tmp_path, text.rpartition(",")[0])
    assert "a.csv, line 480" in read(tmp_path, text[:-4]).warnings[0]


def test_a_fault_far_into_a_long_file(tmp_path):
    rows = lines() * 200
    rows[91_234] = "0.1,nan"
    with pytest.raises(cq.InputError, match="line 91235"):
        read(tmp_path, "\n".join(rows))


@pytest.mark.parametrize(
    "header", ["Phase (°);X", "theta_deg;Quadrature (a.u.)", "Angle [deg];Value", "phase;x\n°;a.u."]
)
def test_a_unit_in_the_header_is_used(tmp_path, header):
    text = "\n".join([header, *lines(";", ",", (np.degrees(PHASE), X))]) + "\n"
    assert_same(read(tmp_path, text.encode("cp1252"), name="données brutes é.csv"))
    with pytest.raises(cq.InputError, match="phase_unit"):
        read(tmp_path, text, detector="phase_unit = 'rad'")


@pytest.mark.parametrize(
    ("rows", "keys", "setting"),
    [
        (lines(",", ".", (X + 1, X, PHASE)), "columns = { phase = 3, quadrature = 2 }", "columns"),
        (["U1,U2,U3", *lines(",", ".", (X, X + 1, PHASE))], "columns = { phase = 'U3', quadrature = 'u1' }", "columns"),
        (["480", *lines()], "skip_lines = 1", "skip_lines"),
    ],
)
def test_an_ambiguous_file_names_the_setting_that_settles_it(tmp_path, rows, keys, setting):
    with pytest.raises(cq.InputError, match=setting):
        read(tmp_path, "\n".join(rows) + "\n")
    assert_same(read(tmp_path, "\n".join(rows) + "\n", keys))


def test_a_comma_that_could_mean_two_things(tmp_path):
    with pytest.raises(cq.InputError, match="decimal"):
        read(tmp_path, "1,25\n2,5\n1,75\n", "phase = 0")
    assert read(tmp_path, "1,25\n2,5\n", "phase = 0\ndecimal = ','").probes[0].data.quadrature.tolist() == [1.25, 2.5]
