"""The vacuum may be given in the units of a packed file's values, or in those of its stored numbers."""

import numpy as np
import pytest
from lab import LIGHT, SWEEP, VACUUM, assert_holds, hdf5, load

import csqpt_torch as cq

COUNTS = np.rint(1000 * LIGHT).astype("i2")
X = COUNTS / 1000
DARK = 1000 * (VACUUM - VACUUM.mean()) / VACUUM.std() / 2**0.5  # in counts
PACKED = {"scale_factor": 1e-5, "units": "V"}
FILE, VACUUM_FILE = "file = 'a.h5'", "vacuum_file = 'v.h5'"


@pytest.mark.parametrize(("variance", "note"), [(5e5, "read as stored"), (5e-5, "applied")])
def test_a_vacuum_variance_in_either_unit(tmp_path, variance, note):
    hdf5(tmp_path / "a.h5", phase=SWEEP, x=(COUNTS, PACKED))
    experiment = load(tmp_path, FILE, f"vacuum_variance = {variance}")
    assert_holds(experiment, x=X, atol=1e-12)
    assert note in experiment.roles[0]["notes"][-1]


@pytest.mark.parametrize("scale", [1e-5, -1e-5])
def test_only_one_of_the_data_and_the_vacuum_is_packed(tmp_path, scale):
    packed = {"scale_factor": scale, "add_offset": 0.3, "units": "V"}
    for data, vacuum in [((COUNTS + 9, packed), DARK + 9), (COUNTS + 9, (DARK + 9, packed))]:
        hdf5(tmp_path / "a.h5", phase=SWEEP, x=data)
        hdf5(tmp_path / "v.h5", x=vacuum)
        assert_holds(load(tmp_path, FILE, VACUUM_FILE), x=X)
    for data, vacuum in [((COUNTS, packed), scale * DARK + 0.3), (scale * COUNTS + 0.3, (DARK, packed))]:
        hdf5(tmp_path / "a.h5", phase=SWEEP, x=data)
        hdf5(tmp_path / "v.h5", x=vacuum)
        assert_holds(load(tmp_path, FILE, VACUUM_FILE), x=np.sign(scale) * X)


def test_two_possible_readings_get_a_question(tmp_path):
    hdf5(tmp_path / "a.h5", phase=SWEEP, x=(LIGHT, {"scale_factor": 2.0}))
    with pytest.raises(cq.InputError, match="apply_scale = true"):
        load(tmp_path, FILE)
    assert_holds(load(tmp_path, f"{FILE}\napply_scale = false"))
    assert_holds(load(tmp_path, f"{FILE}\napply_scale = true", "vacuum_variance = 2"))
    hdf5(tmp_path / "a.h5", phase=SWEEP, x=COUNTS)
    hdf5(tmp_path / "v.h5", x=(DARK, {"scale_factor": 0.5}))
    with pytest.raises(cq.InputError, match="apply_scale = true"):
        load(tmp_path, FILE, VACUUM_FILE)
    assert_holds(load(tmp_path, FILE, "vacuum_file = { file = 'v.h5', apply_scale = false }"), x=X)
    assert_holds(load(tmp_path, FILE, "vacuum_file = { file = 'v.h5', apply_scale = true }"), x=2 * X)


def test_an_offset_that_is_left_out_is_named(tmp_path):
    hdf5(tmp_path / "a.h5", phase=SWEEP, x=(COUNTS, {**PACKED, "add_offset": 0.002}))
    assert "stored 0 was taken as the vacuum's mean" in load(tmp_path, FILE, "vacuum_variance = 5e5").warnings[0]
    assert_holds(load(tmp_path, f"{FILE}\napply_scale = false", "vacuum_variance = 5e5"), x=X)


def test_counts_are_not_held_against_the_default_variance(tmp_path):
    hdf5(tmp_path / "a.h5", phase=SWEEP, x=(np.rint(10 * LIGHT).astype("i1"), {**PACKED, "scale_factor": 1e-3}))
    assert any("Set vacuum_file or vacuum_variance" in warning for warning in load(tmp_path, FILE).warnings)


def test_other_layouts_in_stored_units(tmp_path):
    hdf5(tmp_path / "a.h5", beta=(COUNTS + 1j * DARK, PACKED))
    beta = load(tmp_path, FILE, "kind = 'heterodyne'\nvacuum_variance = 5e5").probes[0].data.beta
    np.testing.assert_allclose(beta, X + 1e-3j * DARK, atol=1e-9)
    edges = np.arange(-4000, 4001, 250)
    counts = [np.histogram(half, edges)[0] for half in DARK.reshape(2, -1)]
    hdf5(tmp_path / "a.h5", phase=[0, 1.5], edges=(edges, PACKED), counts=counts)
    np.testing.assert_allclose(load(tmp_path, FILE, "vacuum_variance = 5e5").probes[0].data.edges, edges / 1000)


def test_degrees_that_the_scale_makes_radians_of(tmp_path):
    hdf5(tmp_path / "a.h5", phase=(np.degrees(SWEEP), {"scale_factor": np.pi / 180}), x=LIGHT)
    for detector in ("", "phase_unit = 'deg'"):
        assert_holds(load(tmp_path, FILE, detector))
