"""The line of TOML that a message offers is pasted into the experiment file, and must then give the right numbers."""

import re

import numpy as np
import pytest
from lab import LIGHT, ROWS, SWEEP, VACUUM, load, table

import csqpt_torch as cq

WIDE = [np.roll(VACUUM, k) for k in range(10)]
# The file, its keys, the key that the message offers, and the quadratures that are then read.
CASES = {
    "a count of the rows": (table(LIGHT, header="1500"), "phase = 0", "skip_lines = 1", LIGHT),
    "pandas' numbered columns": (
        table(ROWS, SWEEP, LIGHT, *WIDE, header=",".join(["", *map(str, range(12))])),
        "",
        "columns = {",
        LIGHT,
    ),
    "numbered channels": (table(ROWS, VACUUM, LIGHT, header="x-axis,1,2"), "phase = 0", "columns = {", LIGHT),
    "a first row of data": (
        table(np.r_[0, LIGHT[1:]], np.r_[1, VACUUM[1:]]),
        "phase = [0.3, 1.5]",
        "layout = ",
        np.r_[0, LIGHT[1:], 1, VACUUM[1:]],
    ),
}


def offered(folder, probe, start, detector=""):
    with pytest.raises(cq.InputError) as refusal:
        load(folder, probe, detector)
    line = re.search(rf"{re.escape(start)}((?<={{)[^}}]*\}}( \}})?|'[^']*'|\d*)", str(refusal.value))[0]
    return line.replace("phase = <column>", "phase = 2").replace("<column>", "3")


@pytest.mark.parametrize("case", CASES)
def test_the_offered_line_reads_the_file(tmp_path, case):
    text, keys, start, quadratures = CASES[case]
    (tmp_path / "a.csv").write_text(text)
    probe = f"file = 'a.csv'\n{keys}\n"
    experiment = load(tmp_path, probe + offered(tmp_path, probe, start))
    np.testing.assert_allclose(experiment.probes[0].data.quadrature, quadratures)


def test_a_column_for_each_phase_beside_a_counter_of_any_name(tmp_path):
    (tmp_path / "a.csv").write_text(table(ROWS, LIGHT, VACUUM, header="run,0,1.5"))
    with pytest.raises(cq.InputError, match="'column-per-phase' if it numbers"):
        load(tmp_path, "file = 'a.csv'")
    data = load(tmp_path, "file = 'a.csv'\nlayout = 'column-per-phase'").probes[0].data
    np.testing.assert_allclose(data.quadrature[data.phase == 1.5], VACUUM)


def test_names_with_quotes_and_backslashes_are_valid_toml(tmp_path):
    np.savez(tmp_path / "a.npz", **{"LO's phase (deg)": SWEEP, "u": VACUUM, "w": LIGHT})
    probe = "file = 'a.npz'\n"
    line = offered(tmp_path, probe + "columns = { phase = 1 }", "columns = {")
    np.testing.assert_allclose(load(tmp_path, probe + line).probes[0].data.quadrature, LIGHT)

    (tmp_path / "data").mkdir()
    (tmp_path / "data/v.csv").write_text(table(ROWS, LIGHT, 2 * VACUUM, header="index,x_vac,vacuum"))
    line = offered(tmp_path, probe + line, "vacuum_file = {", r"vacuum_file = 'data\v.csv'")
    (tmp_path / "a.csv").write_text(table(SWEEP, LIGHT))
    assert load(tmp_path, "file = 'a.csv'", line).probes[0].data.quadrature.std() == pytest.approx(
        LIGHT.std() / 2, 0.05
    )


def test_a_vacuum_file_may_be_declared_as_samples(tmp_path):
    (tmp_path / "a.csv").write_text(table(SWEEP, LIGHT))
    (tmp_path / "v.csv").write_text(table(np.r_[0, VACUUM]))
    line = offered(tmp_path, "file = 'a.csv'", "layout = ", "vacuum_file = 'v.csv'")
    experiment = load(tmp_path, "file = 'a.csv'", f"vacuum_file = {{ file = 'v.csv', {line} }}")
    assert experiment.probes[0].data.quadrature.std() == pytest.approx(LIGHT.std(), 0.05)
