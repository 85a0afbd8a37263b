"""A variable's attributes count in joined groups and beside traces, as they do in a plain file."""

import numpy as np
import pytest
from lab import LIGHT, SWEEP, assert_holds, hdf5, load

import csqpt_torch as cq

MODE = np.full(16, 0.25)
HALVES = (slice(0, 750), slice(750, None))


def in_groups(folder, phase=SWEEP, of_phase=({}, {}), x=LIGHT, of_x=({}, {}), keys="", detector=""):
    arrays = {}
    for number, half in enumerate(HALVES):
        arrays[f"run{number}/phase"] = (phase[half], of_phase[number])
        arrays[f"run{number}/x"] = (x[half], of_x[number])
    hdf5(folder / "a.h5", **arrays)
    return load(folder, f"file = 'a.h5'\nvariable = 'run*'\n{keys}", detector)


def beside_traces(folder, phase, of_phase, detector=""):
    np.savetxt(folder / "mode.csv", MODE)
    hdf5(folder / "a.h5", x=LIGHT[:, None] * MODE + np.resize([0.1, -0.1], 16), phase=(phase, of_phase))
    return load(folder, "file = 'a.h5'", f"temporal_mode = 'mode.csv'\n{detector}")


def test_an_unclear_offset_in_a_later_group_is_warned_of(tmp_path):
    (warning,) = in_groups(tmp_path, of_phase=({}, {"offset": 1.0})).warnings
    assert "was read as it is stored, though it has offset = 1" in warning


def test_joined_groups_can_be_read_as_stored(tmp_path):
    packed = ({"scale_factor": 2.0},) * 2
    assert_holds(in_groups(tmp_path, of_x=packed, keys="apply_scale = false"))
    assert_holds(in_groups(tmp_path, x=LIGHT / 2, of_x=packed, keys="apply_scale = true"))
    with pytest.raises(cq.InputError, match="unclear whether the vacuum"):
        in_groups(tmp_path, of_x=packed, detector="vacuum_variance = 0.5")


def test_groups_that_are_packed_differently_have_no_common_stored_unit(tmp_path):
    packed = ({"scale_factor": 2.0}, {"scale_factor": 4.0})
    stored = LIGHT / np.repeat([2, 4], 750)
    assert_holds(in_groups(tmp_path, x=stored, of_x=packed))
    with pytest.raises(cq.InputError, match=r"packed differently.*`files`"):
        in_groups(tmp_path, x=stored, of_x=packed, keys="apply_scale = false")


def test_an_unclear_offset_beside_traces_is_warned_of(tmp_path):
    (warning,) = beside_traces(tmp_path, SWEEP, {"offset": 1.0}).warnings
    assert "'phase' was read as it is stored, though it has offset = 1" in warning


def test_degrees_are_converted_once(tmp_path):
    degrees, packed, declared = np.degrees(SWEEP), {"scale_factor": np.pi / 180}, "phase_unit = 'deg'"
    assert_holds(in_groups(tmp_path, degrees, (packed, packed), detector=declared))
    assert_holds(beside_traces(tmp_path, degrees, packed, declared))
    assert_holds(beside_traces(tmp_path, degrees, {"long_name": "phase in degrees"}))


def test_a_trace_whose_phase_is_marked_as_missing_is_left_out(tmp_path):
    experiment = beside_traces(tmp_path, np.r_[-99, SWEEP[1:]], {"_FillValue": -99.0})
    np.testing.assert_allclose(experiment.probes[0].data.quadrature, LIGHT[1:], atol=1e-7)
    assert "marks 1 sample(s) as missing" in experiment.warnings[0]
