"""Files that resemble another layout: a name alone must not change their numbers, nor raise a false alarm."""

import h5py
import numpy as np
import pytest
from lab import LIGHT, ROWS, SWEEP, VACUUM, assert_holds, load, read, table

import csqpt_torch as cq

AXIS = np.linspace(-3, 3, 15)
WIGNER = 2 / np.pi * np.exp(-2 * abs(AXIS[:, None] + 1j * AXIS - 0.8) ** 2)  # its rows run along re
GRID = 'kind = "wigner"\nnoise = 0.01\ndisplacement_scale = 1'
COUNTING, PARITY = 'kind = "counting"', 'kind = "parity"'
RE, IM, PHOTONS = np.repeat([0.0, 1.0], 3), np.zeros(6), np.tile(np.arange(3), 2)
TALLIES = np.array([70, 25, 5, 40, 35, 20])
SCALED = (LIGHT - VACUUM.mean()) / VACUUM.std() * np.sqrt(0.5)
EDGES = np.linspace(-5, 5, 21)
BINNED = np.histogram(VACUUM, EDGES)[0]


def warns(experiment, text):
    return any(text in warning for warning in experiment.warnings)


def assert_peak(experiment):
    data = experiment.probes[0].data
    np.testing.assert_allclose(data.value, 2 / np.pi * np.exp(-2 * abs(data.displacement - 0.8) ** 2), atol=1e-7)


@pytest.mark.parametrize("name", ["number", "num_events", "shot count", "times", "freq"])
def test_counts_are_no_numbering_of_shots(tmp_path, name):
    experiment = read(tmp_path, table(RE, IM, PHOTONS, TALLIES, header=f"re,im,n,{name}"), detector=COUNTING)
    np.testing.assert_array_equal(experiment.probes[0].data.counts[:, :3].ravel(), TALLIES)


def test_shots_repeat_their_outcomes(tmp_path):
    with pytest.raises(cq.InputError, match="with no count"):
        read(tmp_path, table(RE, IM, PHOTONS, header="re,im,n"), detector=COUNTING)
    text = table(RE, IM, PHOTONS // 2, PHOTONS, header="re,im,n,number")
    np.testing.assert_array_equal(read(tmp_path, text, detector=COUNTING).probes[0].data.counts[:, :2], [[2, 1]] * 2)


@pytest.mark.parametrize(("name", "is_total"), [("shots_minus", False), ("shots_1", False), ("n_meas", True)])
def test_a_total_names_no_outcome(tmp_path, name, is_total):
    text = table(AXIS[:6], IM, TALLIES, TALLIES + PHOTONS, header=f"re,im,even,{name}")
    odd = read(tmp_path, text, detector=PARITY).probes[0].data.counts[:, 1]
    np.testing.assert_array_equal(odd, PHOTONS if is_total else TALLIES + PHOTONS)


@pytest.mark.parametrize("header", ["in phase,out of phase", "re,quadrature phase", "beta_r,im"])
def test_parts_that_are_not_polar(tmp_path, header):
    experiment = read(tmp_path, table(LIGHT, VACUUM, header=header), detector='kind = "heterodyne"')
    np.testing.assert_allclose(experiment.probes[0].data.beta, LIGHT + 1j * VACUUM)
    assert not warns(experiment, "magnitude")


def test_a_monitor_beside_the_vacuum(tmp_path):
    text = table(SWEEP, LIGHT, header="phase,x")
    for name, is_doubted in (("shot_noise", True), ("vacuum (mbar)", False)):
        (tmp_path / "v.csv").write_text(table(VACUUM, 1 + VACUUM[::-1] / 100, header=f"x,{name}"))
        experiment = read(tmp_path, text, detector="vacuum_file = 'v.csv'")
        np.testing.assert_allclose(experiment.probes[0].data.quadrature, SCALED)
        assert warns(experiment, "Say which it is") == is_doubted


def test_the_vacuum_in_a_file_that_a_pattern_matches(tmp_path):
    (tmp_path / "a1.csv").write_text(table(SWEEP, LIGHT, VACUUM, header="phase,x,vacuum"))
    experiment = load(tmp_path, "files = 'a*.csv'", "vacuum_file = 'a1.csv'")
    np.testing.assert_allclose(experiment.probes[0].data.quadrature, SCALED)


def test_a_vacuum_from_another_channel_than_the_data(tmp_path):
    (tmp_path / "v.csv").write_text(table(SWEEP, VACUUM[::-1], VACUUM, header="phase,x,ch2"))
    text = table(SWEEP, VACUUM, LIGHT, header="phase,x,ch2")
    keys = "[reading]\ncolumns = { quadrature = 'ch2' }"
    assert warns(read(tmp_path, text, keys, detector="vacuum_file = 'v.csv'"), "[reading] names 'ch2'")
    remedy = "vacuum_file = { file = 'v.csv', columns = { quadrature = 'ch2' } }"
    assert_holds(read(tmp_path, text, keys, detector=remedy), x=SCALED)


@pytest.mark.parametrize(("ket", "is_doubted"), [("[1, 0]", False), ("[0, 1]", True)])
def test_a_ket_may_be_the_vacuum(tmp_path, ket, is_doubted):
    (tmp_path / "a.csv").write_text(table(SWEEP, VACUUM, header="phase,x"))
    experiment = load(tmp_path, "file = 'a.csv'", "vacuum_file = 'a.csv'", state=f"ket = {ket}")
    assert warns(experiment, "same samples") == is_doubted


def test_the_apparatus_is_no_probe(tmp_path):
    for name in ("LO_amplitude", "piezo_amp", "lock state"):
        assert_holds(read(tmp_path, table(SWEEP, LIGHT, ROWS // 300, header=f"phase,x,{name}")))
    rows = table(SWEEP, LIGHT).splitlines()
    assert_holds(read(tmp_path, "\n".join([*rows[:750], "# LO amplitude: 5.02", *rows[750:], ""])))


def test_decimals_among_whole_numbers(tmp_path):
    degrees = np.resize(np.r_[np.arange(0, 90, 7.5), np.arange(90, 360, 15)], len(VACUUM))
    assert_holds(read(tmp_path, table(degrees, VACUUM, header="phase (deg),x")), np.radians(degrees), VACUUM)


def test_booleans_beside_a_table(tmp_path):
    np.savez(tmp_path / "a.npz", data=np.c_[SWEEP, LIGHT], results=ROWS > 5)
    assert_holds(load(tmp_path, "file = 'a.npz'"))


def test_a_square_matrix_of_samples(tmp_path):
    phase, matrix = SWEEP[::50], VACUUM[:900].reshape(30, 30)
    for transpose, stored in (("true", matrix.T), ("false", matrix)):
        np.savez(tmp_path / "a.npz", phase=phase, x=stored)
        data = load(tmp_path, f"file = 'a.npz'\ntranspose = {transpose}").probes[0].data
        np.testing.assert_allclose(data.quadrature[data.phase == phase[3]], matrix[:, 3])


def test_traces_beside_a_phase_file(tmp_path):
    noise = np.random.default_rng(3).normal(0, 0.71, (len(SWEEP), 8))
    np.save(tmp_path / "p.npy", SWEEP)
    for mode, is_doubted in ((np.ones(8), False), (np.hanning(8), True)):
        np.save(tmp_path / "a.npy", noise + np.outer(np.cos(SWEEP), mode))
        assert warns(load(tmp_path, "file = 'a.npy'\nphase_file = 'p.npy'"), "temporal_mode") == is_doubted


def test_a_sweep_there_and_back_is_no_repetition(tmp_path):
    phase = np.tile(np.r_[0:3:10j, 3:0:10j], (75, 1))
    np.savez(tmp_path / "a.npz", phase=phase, x=np.cos(phase) + VACUUM.reshape(75, 20))
    assert not warns(load(tmp_path, "file = 'a.npz'"), "pooled")


def test_left_edges(tmp_path):
    np.savez(tmp_path / "a.npz", phase=[0, 1.5], left=EDGES[:-1], counts=[BINNED, BINNED])
    indexed = table(ROWS[:20], EDGES[:-1], BINNED, header=",left,count")
    for experiment in (load(tmp_path, "file = 'a.npz'"), read(tmp_path, indexed, "phase = 0")):
        np.testing.assert_allclose(experiment.probes[0].data.edges, EDGES, atol=1e-12)
    assert warns(load(tmp_path, "file = 'a.npz'\ncolumns = { quadrature = 'left' }"), "that of an edge")
    uneven = table(np.delete(EDGES[:-1], 1), np.delete(BINNED, 1), header="left,count")
    assert warns(read(tmp_path, uneven, "phase = 0"), "unevenly spaced")


def test_corners(tmp_path):
    def bordered(corner, matrix):
        return table(AXIS, *matrix.T, header="\t".join([corner, *map(str, AXIS)]), separator="\t")

    for corner, matrix in (("Re \\ Im", WIGNER), ("q\\p", WIGNER), ("beta_im\\beta_re", WIGNER.T), ("Q", WIGNER.T)):
        assert_peak(read(tmp_path, bordered(corner, matrix), detector=GRID))
    with pytest.raises(cq.InputError, match="transpose = true if that is re"):
        read(tmp_path, bordered("q", WIGNER), detector=GRID)
    assert warns(read(tmp_path, bordered("dx", WIGNER), detector=GRID), "which axis is which")
    for corner in ("q", "dx"):
        experiment = read(tmp_path, bordered(corner, WIGNER), "transpose = true", detector=GRID)
        assert_peak(experiment)
        assert not warns(experiment, "corner")


def test_the_axes_of_a_nexus_group(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"data/re": AXIS, "data/im": AXIS, "data/W": WIGNER})
        file["data"].attrs.update(signal="W", axes=["re", "im"])
    assert_peak(load(tmp_path, "file = 'a.h5'", GRID))


def test_the_frequency_of_a_cavity_is_no_count(tmp_path):
    with pytest.raises(cq.InputError, match="where to find count"):
        read(tmp_path, table(RE, IM, PHOTONS, 5e9 + TALLIES, header="re,im,n,freq"), detector=COUNTING)


@pytest.mark.parametrize("key", ["alpha", "ket"])
def test_a_ragged_state_is_refused(tmp_path, key):
    (tmp_path / "a.csv").write_text(table(SWEEP, LIGHT, header="phase,x"))
    with pytest.raises(cq.InputError, match=r"e\.toml"):
        load(tmp_path, "file = 'a.csv'", state=f"{key} = [[1], [0, 1]]")
