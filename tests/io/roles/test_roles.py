"""A column gets a role only on evidence, and a column that has the evidence keeps it."""

import json
import re

import numpy as np
import pytest
from lab import DEGREES, GRID, LIGHT, ROWS, SWEEP, VACUUM, assert_holds, load, read, table

import csqpt_torch as cq

RNG = np.random.default_rng(3)
NO_PHASES = {
    "index": ROWS,
    "counter from 1": ROWS + 1,
    "counter that restarts": ROWS % 100,
    "heralded pulses": RNG.geometric(0.1, 1500).cumsum(),
    "seconds": ROWS * 1e-6 - 1e-3,
    "microseconds": ROWS * 0.4,
    "epoch": 1.7e9 + ROWS,
    "piezo ramp": 10.7 * SWEEP,
    "piezo triangle": 75 - abs(ROWS / 10 - 75),
    "another channel": 0.1 * VACUUM[::-1],
}


@pytest.mark.parametrize("column", NO_PHASES)
@pytest.mark.parametrize("x", [LIGHT, RNG.permutation(LIGHT)], ids=["swept", "at random phases"])
def test_position_alone_makes_no_phase(tmp_path, column, x):
    for header in (None, ",quadrature", "u,x"):
        with pytest.raises(cq.InputError, match=r"a\.csv has .* columns = \{ quadrature = <column> \}"):
            read(tmp_path, table(NO_PHASES[column], x, header=header))


@pytest.mark.parametrize(
    "header",
    [
        *("Unnamed: 0,x", "Pulse number,Voltage", "time_ms,Voltage", "Zeit [µs],Signal", "PiezoVoltage,Signal"),
        *("# time,x", "# pzt signal", "u,x\nms,V", "phase (V),x", "phase (s),x"),
    ],
)
def test_a_name_or_a_unit_rules_out_even_values_that_fit(tmp_path, header):
    with pytest.raises(cq.InputError, match=r"a\.csv"):
        read(tmp_path, table(SWEEP, LIGHT, header=header))


@pytest.mark.parametrize("column", ["index", "counter from 1", "seconds", "microseconds", "piezo ramp"])
def test_an_axis_is_no_phase_and_no_quadrature_whatever_it_is_called(tmp_path, column):
    with pytest.raises(cq.InputError, match="not taken as the phase"):
        read(tmp_path, table(NO_PHASES[column], LIGHT, header="phase,x"))
    for keys in ("", "columns = { phase = 1, quadrature = 2 }"):
        with pytest.raises(cq.InputError, match=r"counts the rows|even steps"):
            read(tmp_path, table(SWEEP, NO_PHASES[column], header="phase,x"), keys)
    with pytest.raises(cq.InputError, match=r"counts the rows|even steps"):
        read(tmp_path, table(NO_PHASES[column], LIGHT, header="x,y"), detector="kind = 'heterodyne'")
    assert_holds(read(tmp_path, table(NO_PHASES[column], SWEEP, LIGHT, header="x,theta,signal")))


def test_a_ramp_of_nearly_a_turn_is_doubted_until_columns_settles_it(tmp_path):
    text = table(ROWS * 0.004, LIGHT)
    (warning,) = read(tmp_path, text).warnings
    line = re.findall(r"columns = \{.*?\}", warning)[-1]
    assert_holds(read(tmp_path, text, line), ROWS * 0.004)


def test_columns_has_the_last_word_but_not_in_silence(tmp_path):
    experiment = read(tmp_path, table(ROWS, LIGHT), "columns = { phase = 1, quadrature = 2 }")
    assert "counts the rows" in experiment.warnings[0]
    experiment = read(tmp_path, table(RNG.permutation(SWEEP), VACUUM), "columns = { phase = 2, quadrature = 1 }")
    assert "look like phases" in experiment.warnings[0]


def test_phases_in_units_of_pi_with_no_header_are_found_out(tmp_path):
    with pytest.raises(cq.InputError, match=r"repeat every (2|1\.9|2\.0)"):
        read(tmp_path, table(SWEEP / np.pi, LIGHT))
    assert_holds(read(tmp_path, table(SWEEP / np.pi, LIGHT), detector="phase_unit = 'pi'"))


@pytest.mark.parametrize(
    ("phase", "unit"),
    [
        (SWEEP, "rad"),
        (np.linspace(-np.pi / 2, np.pi / 2, 1500), "rad"),
        (np.linspace(0, 20 * np.pi, 1500), "rad"),
        (RNG.uniform(0, 6, 1500), "rad"),
        (np.repeat([0, 0.8, 1.5, 2.4, 3], 300), "rad"),
        (ROWS % 180, "deg"),
        (np.arange(360), "deg"),
    ],
)
@pytest.mark.parametrize("header", [None, "phase,x"])
def test_real_phases_pass_with_any_state(tmp_path, phase, unit, header):
    rng, theta = np.random.default_rng(0), np.radians(phase) if unit == "deg" else phase
    fock = rng.choice([-1, 1], len(theta)) * np.sqrt(rng.gamma(1.5, size=len(theta)))
    squeezed = rng.normal(0, np.sqrt((np.cosh(2) - np.sinh(2) * np.cos(2 * theta)) / 2))
    for x in (fock, squeezed, rng.normal(12 * np.cos(theta), 0.71)):
        assert_holds(read(tmp_path, table(phase, x, header=header), detector=f"phase_unit = '{unit}'"), theta, x)


@pytest.mark.parametrize("title", ["# homodyne data", "# time series", "# run seven", "% LO out"])
def test_a_title_with_a_word_for_each_column_does_no_harm(tmp_path, title):
    assert_holds(read(tmp_path, table(SWEEP, VACUUM, header=title, separator=" ")), x=VACUUM)


@pytest.mark.parametrize("title", ["Sample 3, cooled", "Temperature 20.5 C", "[Data]\nx", "# x\n# LO power 5 mW"])
def test_a_title_above_a_single_column_does_no_harm(tmp_path, title):
    assert_holds(read(tmp_path, table(VACUUM, header=title), "phase = 0"), 0, VACUUM)


def test_a_bright_probe_vouches_for_the_same_sweep_of_the_vacuum(tmp_path):
    sweep = ROWS * 0.02
    (tmp_path / "b.csv").write_text(table(sweep, VACUUM[::-1] + np.cos(sweep)))
    with pytest.raises(cq.InputError, match="even steps"):
        read(tmp_path, table(sweep, VACUUM))
    experiment = read(tmp_path, table(sweep, VACUUM), "[[probe]]\nalpha = 0.7\nfile = 'b.csv'")
    assert_holds(experiment, sweep, VACUUM)
    assert "borne out in b.csv" in experiment.roles[0]["roles"]["phase"]["evidence"]


def test_a_variable_that_is_left_over_needs_the_data_to_bear_it_out(tmp_path):
    for arrays in (
        {"quadrature": LIGHT, "u": RNG.uniform(0, 2 * np.pi, 1500)},
        {"quadrature": LIGHT, "temperature": SWEEP},
        {"phase": SWEEP, "u": VACUUM},
        {"phase": SWEEP, "monitor": LIGHT},
    ):
        np.savez(tmp_path / "a.npz", **arrays)
        with pytest.raises(cq.InputError, match=r"has the variables .* columns = "):
            load(tmp_path, "file = 'a.npz'")
    np.savez(tmp_path / "a.npz", quadrature=LIGHT, lo=SWEEP)
    assert_holds(load(tmp_path, "file = 'a.npz'"))
    np.savez(tmp_path / "a.npz", x=3.0, trace=LIGHT, t=ROWS)
    assert_holds(load(tmp_path, "file = 'a.npz'\nphase = 0"), 0)


def test_swapped_and_polar_columns_are_refused(tmp_path):
    phase = RNG.uniform(0, 2 * np.pi, 1500)
    for columns, detector in [
        ((LIGHT, SWEEP), ""),
        ((VACUUM, phase), ""),
        ((abs(LIGHT), phase), "kind = 'heterodyne'"),
    ]:
        with pytest.raises(cq.InputError, match="column 2"):
            read(tmp_path, table(*columns), detector=detector)


@pytest.mark.parametrize(
    ("text", "keys", "detector"),
    [
        (table(LIGHT, header="0"), "phase = 0", ""),
        (table(LIGHT, header="1500"), "phase = 0", ""),
        (table(LIGHT, VACUUM, header="0,1"), "", "kind = 'heterodyne'"),
        (table(*GRID.T, header=",".join(map(str, range(1, 13)))), "", ""),
        (table(*GRID.T, header=",".join(map(str, range(12)))), f"phase = {DEGREES.tolist()}", "phase_unit = 'deg'"),
    ],
    ids=["pandas series", "count", "pandas frame", "column numbers", "column numbers and phases"],
)
def test_a_header_of_numbers_is_no_sample(tmp_path, text, keys, detector):
    with pytest.raises(cq.InputError, match=r"line 1: .*skip_lines"):
        read(tmp_path, text, keys, detector=detector)


def test_a_damaged_first_row_is_no_header_of_phases(tmp_path):
    damaged = "," + table(*GRID.T).partition(",")[2]
    with pytest.raises(cq.InputError, match="line 2: column '0°' is empty"):
        read(tmp_path, ",".join(f"{each}°" for each in DEGREES) + "\n" + damaged)
    with pytest.raises(cq.InputError, match="does not number the rows"):
        read(tmp_path, damaged)


def test_pandas_with_its_index(tmp_path):
    for header in (",phase,x", "Unnamed: 0,phase,x"):
        assert_holds(read(tmp_path, table(ROWS, SWEEP, LIGHT, header=header)))
    assert_holds(read(tmp_path, table(ROWS, LIGHT, header=",0"), "phase = 0"), 0)
    assert_holds(read(tmp_path, table(ROWS, SWEEP, LIGHT, header=",0,1"), "columns = { phase = 2, quadrature = 3 }"))


def test_numbers_in_names_that_only_count_the_files(tmp_path):
    for number, x in enumerate(np.split(LIGHT, 12)):
        np.save(tmp_path / f"q_{number}.npy", x)
    assert "only count the files" in load(tmp_path, "files = 'q_{phase}.npy'").warnings[0]


def test_each_role_is_kept_and_shown_with_its_evidence(tmp_path, csqpt):
    experiment = read(tmp_path, table(np.degrees(SWEEP), LIGHT, header="LO (deg),x"))
    (record,) = json.loads(json.dumps(experiment.roles))
    assert (record["file"], record["use"], record["probe"]) == ("a.csv", "data", 1)
    evidence = "its position, and the quadratures rise and fall with it"
    assert record["roles"] == {
        "phase": {"source": "column 'LO (deg)'", "unit": "deg", "evidence": evidence},
        "quadrature": {"source": "column 'x'", "unit": None, "evidence": "its name says so"},
    }
    assert f"phase from column 'LO (deg)', in deg: {evidence}" in csqpt("inspect e.toml")[1]
