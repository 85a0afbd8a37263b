"""Damage is named by file and line in every kind of file, and sound data are left in peace."""

import re

import numpy as np
import pytest
from lab import DEGREES, GRID, LIGHT, SWEEP, VACUUM, load, read, table

import csqpt_torch as cq


def changed(values, where, value):
    values = values.copy()
    values[where] = value
    return values


DAMAGE = {
    "padded end": (lambda x: changed(x, slice(1400, None), 0), "line 1401: from here, 100 values .* padding"),
    "padded start": (lambda x: changed(x, slice(5), 0), "line 1: from here, 5 values .* padding"),
    "stuck": (lambda x: changed(x, slice(300, 330), 0.31), "line 301: from here, 30 values .* stuck"),
    "dropouts": (lambda x: changed(x, slice(9, None, 20), 0), "line 10: .* exactly 0 here and in 74 more"),
    "glitch": (lambda x: changed(x, 100, 14), "line 101: .* glitch"),
    "clipped": (lambda x: x.clip(None, 1.5), r"line \d+: .* clipped at 1.5"),
    "clipped counts": (lambda x: np.rint(40 * x).clip(-50, 49), r"line \d+: .* clipped at -50 and 49"),
    "padded counts": (lambda x: changed(np.rint(6 * x), slice(1400, None), 0), r"line 140\d: .* padding"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_in_data_and_in_the_vacuum(tmp_path, kind):
    spoil, words = DAMAGE[kind]
    (tmp_path / "v.txt").write_text(table(spoil(VACUUM)))
    warnings = read(tmp_path, table(SWEEP, spoil(LIGHT)), detector="vacuum_file = 'v.txt'").warnings
    for name in ("a.csv", "v.txt"):
        (warning,) = [each for each in warnings if each.startswith(name)]
        assert re.match(f"{name}, {words}", warning)


@pytest.mark.parametrize("value", [9.9e37, -9.91e37, 100, -999])
def test_what_cannot_be_a_measurement_is_refused(tmp_path, value):
    spoilt = changed(VACUUM, slice(100, None, 25), value)
    np.save(tmp_path / "v.npy", spoilt)
    with pytest.raises(cq.InputError, match=r"a\.csv, line 102: the quadrature is"):
        read(tmp_path, table(SWEEP, spoilt, header="phase,x"))
    with pytest.raises(cq.InputError, match=r"a\.csv, line 101: the im is"):
        read(tmp_path, table(LIGHT, spoilt), detector="kind = 'heterodyne'")
    with pytest.raises(cq.InputError, match=r"v\.npy, row 101"):
        read(tmp_path, table(SWEEP, LIGHT), detector="vacuum_file = 'v.npy'")


def test_the_place_in_other_layouts(tmp_path):
    spoilt = changed(GRID, (6, 2), 9.9e37)
    with pytest.raises(cq.InputError, match="line 8, column '30°'"):
        read(tmp_path, table(*spoilt.T, header=",".join(f"{each}°" for each in DEGREES)))
    np.savez(tmp_path / "a.npz", phase=np.radians(DEGREES), x=spoilt)
    with pytest.raises(cq.InputError, match="row 7, column 3"):
        load(tmp_path, "file = 'a.npz'")
    with pytest.raises(cq.InputError, match=r"line 2: the even is 9\.9e"):
        read(tmp_path, "0,0,5,5\n1,0,9.9e37,4\n", detector="kind = 'parity'")


@pytest.mark.parametrize(
    ("phases", "words"),
    [
        (changed(SWEEP, slice(1300, None), 0), "p.txt, line 1301: from here, 200 values of the phase"),
        (changed(SWEEP, slice(50, 90), 0.2), "p.txt, line 51: from here, 40 values of the phase"),
        (changed(SWEEP, 70, 9.9e37), "The first is at p.txt, line 71."),
    ],
)
def test_damage_in_a_phase_file(tmp_path, phases, words):
    (tmp_path / "p.txt").write_text(table(phases))
    (warning,) = read(tmp_path, table(LIGHT), "phase_file = 'p.txt'").warnings
    assert words in warning


def test_a_short_list_of_phases_that_ends_in_zeros(tmp_path):
    (tmp_path / "p.txt").write_text(table(changed(np.radians(DEGREES), slice(9, None), 0)))
    assert "p.txt, line 10: from here, 3 values" in read(tmp_path, table(*GRID.T), "phase_file = 'p.txt'").warnings[0]


@pytest.mark.parametrize("entry", ["9.9e37", "7.0", "0.3"])
def test_damage_in_a_state_file(tmp_path, entry):
    (tmp_path / "rho.txt").write_text(f"0.5 0.1 0\n0.1 0.5 0\n0 {entry} 0\n")
    (tmp_path / "a.csv").write_text(table(SWEEP, LIGHT))
    with pytest.raises(cq.InputError, match=r"rho\.txt, line 3"):
        load(tmp_path, "file = 'a.csv'", state="rho_file = 'rho.txt'")


def test_a_clipped_histogram(tmp_path):
    edges = np.linspace(-1.5, 4, 23)
    counts = np.histogram(np.clip(2 * VACUUM, -1.5, None), edges)[0]
    text = table(edges[1:] - 0.125, counts, header="x,count")
    assert "line 2: the outer bin at -1.375" in read(tmp_path, text, "phase = 0").warnings[0]


@pytest.mark.parametrize("counts_per_sigma", [0.5, 1, 3, 8, 30, 1000])
def test_whole_counts_are_no_damage(tmp_path, counts_per_sigma):
    rng = np.random.default_rng(0)
    theta = np.linspace(0, 2 * np.pi, 20_000)
    noise = rng.normal(size=20_000)
    states = {
        "vacuum": noise,
        "bright": noise + 15 * np.cos(theta),
        "squeezed": noise * np.sqrt(np.cosh(2.3) - np.sinh(2.3) * np.cos(2 * theta)),
        "single photon": np.sign(noise) * np.sqrt(2 * rng.gamma(1.5, size=20_000)),
        "oversampled": np.convolve(noise, np.ones(9) / 3, "same"),
    }
    for name, x in states.items():
        np.savez(tmp_path / "a.npz", phase=theta, x=np.rint(counts_per_sigma * x).astype("i2"))
        experiment = load(tmp_path, "file = 'a.npz'", f"vacuum_variance = {counts_per_sigma**2}")
        assert [warning for warning in experiment.warnings if "a.npz," in warning] == [], name


def test_a_channel_may_be_empty_at_its_ends_but_not_between(tmp_path):
    def export(empty):
        rows = (f"{2e-9 * row:+.6E},{'' if row in empty else x}\n" for row, x in enumerate(LIGHT))
        return "x-axis,1\nsecond,Volt\n" + "".join(rows)

    np.savetxt(tmp_path / "p.txt", SWEEP)
    experiment = read(tmp_path, export({0, 1, 1499}), "phase_file = 'p.txt'", detector="vacuum_variance = 0.5")
    np.testing.assert_allclose(experiment.probes[0].data.phase, SWEEP[2:-1])
    np.testing.assert_allclose(experiment.probes[0].data.quadrature, LIGHT[2:-1])
    assert "line 3: the file marks 3 sample(s) as missing" in experiment.warnings[0]
    with pytest.raises(cq.InputError, match=r"line 73: .* is empty"):
        read(tmp_path, export({70}), "phase = 0")
