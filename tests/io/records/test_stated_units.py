"""What a file says about itself is used, or contradicts the experiment file aloud."""

import h5py
import numpy as np
import pytest
import scipy.io
from lab import LIGHT, SWEEP, VACUUM, assert_holds, hdf5, load, read, table

import csqpt_torch as cq

DEG, PI, TURNS = 180 / np.pi, 1 / np.pi, 0.5 / np.pi
HEADINGS = {
    **dict.fromkeys(["theta/2pi,x", "θ/(2π),x", "phase_turns,x", "Phase (cyc),x", "phase,x\nrev,-"], TURNS),
    **dict.fromkeys(["phase (units of π),x", "phase [pi rad],x", "phi / pi,x", "phase_over_pi,x"], PI),
    **dict.fromkeys(["PhaseMrad,x", "Phase,Quadrature\nmrad,a.u.", "# phase,x\n# units: mrad,1"], 1000),
    **dict.fromkeys(["phase in degrees,x", "# LO (deg), out", "# Phases are in degrees\nphase,x", "deg,a.u."], DEG),
    **dict.fromkeys(["phase_unit,deg\ngain,3", "Phase,X\n[°],[]\nmeasured,balanced", "phase (0-360),x"], DEG),
}


@pytest.mark.parametrize("heading", HEADINGS)
def test_the_unit_of_the_phases(tmp_path, heading):
    text = table(SWEEP * HEADINGS[heading], VACUUM, header=heading)
    assert_holds(read(tmp_path, text), x=VACUUM)
    with pytest.raises(cq.InputError, match="but \\[detector\\] has phase_unit = 'rad'"):
        read(tmp_path, text, detector="phase_unit = 'rad'")


@pytest.mark.parametrize("heading", ["phase (0.1 deg),x", "phase (π/2),x", "phase (deg),x\nrad,1", "phase,x\ngon,V"])
def test_a_unit_that_cannot_be_used_is_not_passed_over(tmp_path, heading):
    with pytest.raises(cq.InputError, match="unit"):
        read(tmp_path, table(SWEEP, VACUUM, header=heading), detector="phase_unit = 'rad'")


def test_python_takes_the_same_units():
    for unit, scale in [("pi", PI), ("turns", TURNS), ("mrad", 1000)]:
        np.testing.assert_allclose(cq.HomodyneSamples(SWEEP * scale, LIGHT, phase_unit=unit).phase, SWEEP)


def test_a_header_in_a_comment(tmp_path):
    heterodyne = "kind = 'heterodyne'"
    beta = read(tmp_path, table(VACUUM, LIGHT, header="# Q, I"), detector=heterodyne).probes[0].data.beta
    np.testing.assert_allclose(beta, LIGHT + 1j * VACUUM)
    with pytest.raises(cq.InputError, match="Q_int"):
        read(tmp_path, table(VACUUM, LIGHT, header="# Q_int, I_int"), detector=heterodyne)
    assert "'ch2', 'ch1'" in read(tmp_path, table(VACUUM, LIGHT, header="# ch2, ch1"), detector=heterodyne).warnings[0]
    text = table(VACUUM, LIGHT, SWEEP, header="% Recorder\n% ref, out A, LO")
    assert_holds(read(tmp_path, text, "columns = { phase = 'LO', quadrature = 'out A' }"))
    with pytest.raises(cq.InputError, match=r"line 1502: .*other names"):
        read(tmp_path, table(SWEEP, LIGHT, header="# phase,x") + table(LIGHT, SWEEP, header="# x,phase"))


@pytest.mark.parametrize("heading", ["phase,x (SNU)", "phase,x_snu", "phase,x [shot noise units]", "phase,x\nrad,SNU"])
def test_shot_noise_units_get_a_question(tmp_path, heading):
    text = table(SWEEP, LIGHT * 2**0.5, header=heading)
    with pytest.raises(cq.InputError, match="vacuum_variance = 1"):
        read(tmp_path, text)
    assert_holds(read(tmp_path, text, detector="vacuum_variance = 1"))
    assert "SNU" in read(tmp_path, text, detector="vacuum_variance = 0.5").warnings[0]
    assert_holds(read(tmp_path, table(SWEEP, LIGHT, header=heading), detector="vacuum_variance = 0.5"))


def test_a_vacuum_variance_in_the_file_is_held_against_the_one_used(tmp_path):
    (tmp_path / "a.csv").write_text(table(SWEEP, 2**0.5 * LIGHT, header="# vacuum variance: 1\nphase,x"))
    hdf5(tmp_path / "a.h5", phase=SWEEP, x=(2**0.5 * LIGHT, {"vacuum_variance": 1.0}))
    np.savez(tmp_path / "a.npz", phase=SWEEP, x=2**0.5 * LIGHT, vacuum_variance=1)
    for name in ("a.csv", "a.h5", "a.npz"):
        assert "set vacuum_variance = 1." in load(tmp_path, f"file = '{name}'").warnings[0]
        assert_holds(load(tmp_path, f"file = '{name}'", "vacuum_variance = 1"))


def test_millivolts_beside_a_vacuum_in_volts_and_a_power(tmp_path):
    vacuum = (VACUUM - VACUUM.mean()) / VACUUM.std() / 2**0.5
    (tmp_path / "v.csv").write_text(table(0.01 * vacuum + 0.002, header="Signal (V)"))
    assert_holds(read(tmp_path, table(SWEEP, 10 * LIGHT + 2, header="phase,x (mV)"), detector="vacuum_file = 'v.csv'"))
    with pytest.raises(cq.InputError, match="'dBm', but a quadrature is an amplitude"):
        read(tmp_path, table(SWEEP, LIGHT, header="phase,signal (dBm)"))


def test_packing_units_and_missing_values_in_hdf5_and_netcdf(tmp_path):
    phase = np.rint(np.degrees(SWEEP) * 50).astype("i2"), {"scale_factor": 0.02, "units": "degrees"}
    stored = np.rint((LIGHT - 1) * 4000).astype("i2")
    stored[[7, 900]] = -32768
    x = stored, {"scale_factor": 2.5e-4, "add_offset": 1.0, "_FillValue": np.int16(-32768)}
    hdf5(tmp_path / "a.h5", phase=phase, x=x)
    with scipy.io.netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("shot", 1500)
        for name, (values, attributes) in {"phase": phase, "x": x}.items():
            variable = file.createVariable(name, "h", ("shot",))
            variable[:] = values
            for key, value in attributes.items():
                setattr(variable, key, value)
    for name in ("a.h5", "a.nc"):
        experiment = load(tmp_path, f"file = '{name}'")
        np.testing.assert_allclose(experiment.probes[0].data.phase, np.delete(SWEEP, [7, 900]), atol=2e-4)
        np.testing.assert_allclose(experiment.probes[0].data.quadrature, np.delete(LIGHT, [7, 900]), atol=2e-4)
        (warning,) = experiment.warnings
        assert f"{name}, row 8: the file marks 2 sample(s) as missing" in warning


@pytest.mark.parametrize("attributes", [{"units": "deg"}, {"phase_units": np.bytes_("deg")}, {"note": "phase in deg"}])
def test_a_unit_on_the_group(tmp_path, attributes):
    hdf5(tmp_path / "a.h5", **{"run/phase": np.degrees(SWEEP), "run/x": VACUUM})
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["run"].attrs.update(attributes)
    assert_holds(load(tmp_path, "file = 'a.h5'"), x=VACUUM)


def test_units_of_matrices_fields_and_text_variables(tmp_path):
    degrees = np.degrees(SWEEP)
    hdf5(tmp_path / "a.h5", data=(np.c_[VACUUM, degrees], {"columns": ["x", "phase"], "units": ["1", "deg"]}))
    hdf5(tmp_path / "b.h5", data=(np.array([degrees, VACUUM]), {"units": "deg, 1"}))
    hdf5(tmp_path / "c.h5", data=(np.rec.fromarrays([degrees, VACUUM], names="phase,x"), {"phase_units": "deg"}))
    np.savez(tmp_path / "d.npz", phase=degrees, x=VACUUM, phase_unit="deg")
    scipy.io.savemat(tmp_path / "e.mat", {"run": {"phase": degrees, "x": VACUUM, "phaseUnit": "degrees"}})
    for name in ("a.h5", "b.h5", "c.h5", "d.npz", "e.mat"):
        assert_holds(load(tmp_path, f"file = '{name}'"), x=VACUUM)


def test_a_scale_that_follows_no_convention_is_named(tmp_path):
    hdf5(tmp_path / "a.h5", phase=SWEEP, x=(LIGHT, {"scale": 2.0}))
    assert "scale = 2" in load(tmp_path, "file = 'a.h5'").warnings[0]
    hdf5(tmp_path / "a.h5", phase=SWEEP, x=LIGHT)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file.attrs["scale_factor"] = 2.0
    assert "scale_factor on the group" in load(tmp_path, "file = 'a.h5'").warnings[0]


@pytest.mark.parametrize(
    ("comment", "scale"),
    [
        *[(text, PI) for text in ("phi in units of pi", "phase: units of pi", "θ: multiples of π")],
        *[(text, DEG) for text in ("phase: degrees", "units: phase=deg, x=arb", "LO phase was saved in degrees")],
        *[
            (text, 1)
            for text in ("waveplate angle in degrees", "angle in deg = 22.5", "phase = pi", "pump phase (deg)")
        ],
    ],
)
def test_a_comment_above_or_below_gives_the_unit_unless_it_is_a_setting(tmp_path, comment, scale):
    text = table(SWEEP * scale, VACUUM, header="phase,x")
    assert_holds(read(tmp_path, f"# {comment}\n{text}"), x=VACUUM)
    assert_holds(read(tmp_path, f"{text}# {comment}\n"), x=VACUUM)


def test_per_cent_are_no_radians_and_channel_a_is_no_current(tmp_path):
    with pytest.raises(cq.InputError, match="'%'"):
        read(tmp_path, table(100 * SWEEP * TURNS, VACUUM, header="phase (%),x"))
    assert_holds(read(tmp_path, table(VACUUM, header="A"), "phase = 0"), phase=0, x=VACUUM)


@pytest.mark.parametrize("comment", ["quadratures in shot-noise units", "units: SNU", "normalised to shot noise"])
def test_shot_noise_units_in_a_comment(tmp_path, comment):
    text = table(SWEEP, LIGHT * 2**0.5, header=f"# {comment}\nphase,x")
    assert "vacuum_variance = 1" in read(tmp_path, text).warnings[0]
    assert_holds(read(tmp_path, text, detector="vacuum_variance = 1"))
    assert_holds(read(tmp_path, table(SWEEP, LIGHT, header=f"# {comment}\nphase,x")))


def test_quadratures_that_contradict_the_declared_unit(tmp_path):
    for scale, declared, right in [(DEG, "rad", "deg"), (1, "deg", "rad")]:
        text = table(SWEEP * scale, LIGHT)
        with pytest.raises(cq.InputError, match=f'seems to need phase_unit = "{right}"'):
            read(tmp_path, text, detector=f"phase_unit = '{declared}'")
        assert_holds(read(tmp_path, text, detector=f"phase_unit = '{right}'"))


def test_the_number_of_a_segment_is_not_silently_radians(tmp_path):
    text = table(np.arange(1500) // 125, VACUUM)
    assert "number of a segment" in read(tmp_path, text).warnings[0]


@pytest.mark.parametrize("attributes", [{"description": "in units of pi"}, {"unit_string": "pi"}])
def test_a_description_holds_for_its_own_dataset_alone(tmp_path, attributes):
    hdf5(tmp_path / "a.h5", phase=(SWEEP * PI, attributes), x=VACUUM)
    assert_holds(load(tmp_path, "file = 'a.h5'"), x=VACUUM)
    hdf5(tmp_path / "a.h5", phase=SWEEP, x=VACUUM, setpoint=(SWEEP * DEG, {"long_name": "phase in degrees"}))
    assert_holds(load(tmp_path, "file = 'a.h5'"), x=VACUUM)


def test_a_struct_of_units(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"theta": SWEEP * PI, "x": VACUUM, "units": {"theta": "pi"}})
    assert_holds(load(tmp_path, "file = 'a.mat'"), x=VACUUM)
