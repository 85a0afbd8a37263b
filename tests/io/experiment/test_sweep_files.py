"""Sweeps with no recorded phase, from files to a report. The box is a loss with a phase shift."""

import json
import math

import numpy as np
import pytest
from lab import load
from problems import quiet_fit

import csqpt_torch as cq

FACTOR = math.sqrt(0.7) * np.exp(0.6j)  # on the amplitude; ⟨1|𝓔(|1⟩⟨0|)|0⟩ too
TIME = np.arange(8000) / 8000
PHASE = 1 + 14 * TIME + 6 * TIME**2
SCAN = 'file = "a.csv"\nphase = "scan"'


def channels(alpha, seed=0, phase=PHASE):
    """The output and the reference."""
    means = math.sqrt(2) * (np.outer(np.exp(-1j * phase), [FACTOR * alpha, alpha])).real
    return np.random.default_rng(seed).normal(means, math.sqrt(0.5))


def write(path, table, header=""):
    np.savetxt(path, table, fmt="%.5f", delimiter=",", header=header, comments="")


def lab(folder, columns):
    text = ""
    for number, alpha in enumerate([0, 0.3 + 0.5j]):
        write(folder / f"{number}.csv", channels(alpha, number))
        text += f'[[probe]]\nalpha = "{alpha}"\nfile = "{number}.csv"\nphase = "scan"\ncolumns = {{ {columns} }}\n'
    (folder / "experiment.toml").write_text(text, encoding="utf-8")
    return cq.load_experiment(folder)


def test_a_reference_gives_the_phase_shift(tmp_path):
    experiment = lab(tmp_path, "quadrature = 1, reference = 2")
    result = quiet_fit(experiment, n_max=4, phase_invariant=True)
    assert (result.warnings, result.unreferenced_probes) == ([], [])
    interval = cq.Profile(experiment, result).element(1, 0, 1, 0, part="imag")
    assert interval.lower < FACTOR.imag < interval.upper < interval.lower + 0.2
    assert interval.budget.amplitudes == 0
    # The reference's noise widens the interval, beyond that of the same phases taken as exact.
    plain = [
        cq.Probe(alpha=p.alpha, data=cq.HomodyneSamples(p.data.phase, p.data.quadrature)) for p in experiment.probes
    ]
    exact = cq.Profile(cq.Experiment(plain), result).element(1, 0, 1, 0, part="imag")
    assert interval.upper - interval.lower > 1.05 * (exact.upper - exact.lower)


def test_with_no_reference_nothing_claims_the_phase_shift(csqpt, tmp_path):
    experiment = lab(tmp_path, "quadrature = 1")
    status, printed = csqpt("fit experiment.toml --out run --n-max 3 --phase-invariant --no-log --no-intervals")
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert status == 0 and "NOT measured" in printed and "NOT measured" in page and "recovered phase of each" in page
    assert json.loads((tmp_path / "run/summary.json").read_bytes())["unreferenced_probes"] == [1]
    result = cq.load_result("run")
    assert [sweep.source for sweep in result.sweeps] == [None, "own mean"]
    assert cq.plots.choi_matrix(result, part="phase").images[0].get_array().mask.all()
    profile = cq.Profile(experiment, result)
    assert profile.transition(1, 1).lower < 0.7 < profile.transition(1, 1).upper
    with pytest.raises(cq.InputError, match="not measured"):
        profile.element(1, 0, 1, 0, part="imag")
    with pytest.warns(cq.TomographyWarning, match="mean phase taken out"):
        size = profile.element(1, 0, 1, 0)
    assert size.lower < abs(FACTOR) < size.upper
    with pytest.warns(cq.TomographyWarning) as caught:  # a phase shift takes the first word out of this code
        profile.leakage([[0.5**0.5, 0, 0.5**0.5], [0, 1, 0]])
    assert any("mean phase taken out" in str(warning.message) for warning in caught)
    free = quiet_fit(experiment, n_max=3, max_iterations=1)
    assert any("unknown phase of its own" in warning for warning in free.warnings)


def test_simulate_writes_a_sweep_that_inspect_explains(csqpt):
    assert csqpt("simulate phase-shift:0.6 --scan --reference-beam --probes 0 0.8j --samples 5000 --out d")[0] == 0
    status, printed = csqpt("inspect d")
    assert status == 0 and "recovered from the reference" in printed and "No warnings" in printed
    experiment = cq.load_experiment("d")
    data = experiment.probes[1].data
    field = math.sqrt(2) * np.mean(data.quadrature * np.exp(1j * data.phase))
    assert field == pytest.approx(0.8j * np.exp(0.6j), abs=0.08)
    drawn = cq.plots.recovered_phase(experiment).lines[0].get_ydata()
    assert math.tau * drawn[[0, -1]] == pytest.approx(data.phase[[0, -1]], abs=0.05)
    assert "belongs to a sweep" in csqpt("simulate identity --reference-beam --out e")[1]


def test_a_round_trip_keeps_files_trials_sign_and_references(tmp_path):
    sawtooth = 1 + 11 * (2 * TIME % 1)
    for number, name in enumerate(("a1", "a2", "in")):
        write(tmp_path / f"{name}.csv", 3 * channels(1, number, sawtooth), "x,ref")
    write(tmp_path / "b.csv", np.column_stack([PHASE, 3 * channels(1)[:, 0]]), "phase,x")
    probes = 'file = "a*.csv"\nphase = "scan"\ntrials = 50000\n[[probe]]\nalpha = 1\nfile = "b.csv"\ntrials = 9000'
    first = load(tmp_path, probes, "phase_sign = -1\nvacuum_variance = 4.5", 'reference_file = "in.csv"')
    # The bypassed record is against the same beam as the data, and here it is the same light.
    sweep = first.probes[0].data
    assert first.probes[0].alpha == pytest.approx(FACTOR.conjugate(), abs=0.05)
    assert math.sqrt(2) * np.mean(sweep.quadrature * np.exp(1j * sweep.phase)) == pytest.approx(
        FACTOR.conjugate(), abs=0.12
    )
    second = cq.load_experiment(cq.save_experiment(first, tmp_path / "saved"))
    for old, new in zip(first.probes, second.probes, strict=True):
        assert (new.alpha, new.trials) == pytest.approx((old.alpha, old.trials), rel=1e-9)
        np.testing.assert_allclose(new.data.phase, old.data.phase, atol=1e-9)
        np.testing.assert_allclose(new.data.quadrature, old.data.quadrature, atol=1e-12)


@pytest.mark.parametrize(
    ("header", "table", "keys"),
    [
        ("", channels(0.8)[:, 0], ""),
        ("", channels(4.0)[:, 0], ""),
        ("Time (s),CH1", np.column_stack([TIME, channels(0.8)[:, 0]]), ""),
        ("", np.column_stack([channels(0.8)[:, 0], np.cos(PHASE)]), "columns = { quadrature = 1, reference = 2 }"),
        ("reference,x", channels(0.8)[:, ::-1], ""),
    ],
)
def test_no_check_of_roles_or_damage_objects(tmp_path, header, table, keys):
    write(tmp_path / "a.csv", table, header)
    experiment = load(tmp_path, f"{SCAN}\n{keys}")
    assert [warning for warning in experiment.warnings if "no reference beam" not in warning] == []
    assert np.ptp(experiment.probes[0].data.phase) == pytest.approx(np.ptp(PHASE), abs=0.5)


@pytest.mark.parametrize(
    ("header", "table", "keys", "words"),
    [
        ("", channels(0.8), SCAN, "reference = <column>"),
        ("phase,x", np.column_stack([PHASE, channels(0.8)[:, 0]]), SCAN, "its own phases"),
        ("x,ref", np.column_stack([channels(0.8)[:, 0], TIME]), SCAN, "a.csv.*piezo's voltage"),
        ("x", channels(0.01)[:, 0], SCAN, "Probe 1.*too weak"),
        ("x", channels(0.8)[:, 0], SCAN + "\ndrift = { phase = [0, 1] }", "Remove phase from"),
        ("x", channels(0.8)[:, 0], SCAN + '\nlayout = "histogram"', "time order"),
        ("x", channels(0.8)[:, 0], 'file = "a.csv"\nphase = "sweep"', "scan"),
        ("x", channels(0.8)[:, 0], 'file = "a.csv"', 'phase = "scan"'),
    ],
)
def test_mistakes_are_named(tmp_path, header, table, keys, words):
    write(tmp_path / "a.csv", table, header)
    with pytest.raises(cq.InputError, match=words):
        load(tmp_path, keys)


def test_traces_become_quadratures_before_the_phase_is_looked_at(csqpt, tmp_path):
    mode, rng = np.array([1, 3, 4, 2, 1, 0, 0, 0]) / math.sqrt(31), np.random.default_rng(5)
    vacuum, *noises = rng.normal(0, math.sqrt(0.5), (3, len(TIME), len(mode)))
    output, beam = (n + np.outer(x - n @ mode, mode) for n, x in zip(noises, channels(0.8j).T, strict=True))
    np.savez(tmp_path / "a.npz", ch1=output, ch2=beam)
    np.save(tmp_path / "vacuum.npy", vacuum)
    keys = 'file = "a.npz"\nphase = "scan"\ncolumns = { quadrature = "ch1", reference = "ch2" }'
    from_files = load(tmp_path, keys, 'temporal_mode = "auto"\nvacuum_file = "vacuum.npy"', 'alpha = "0.8j"')
    probe = cq.Probe(alpha=0.8j, data=cq.HomodyneTraces("scan", output, reference=beam))
    flags = "--scan --reference-beam --trace-points 8 --probes 0.8j --samples 4000 --out d"
    assert csqpt("simulate attenuation:0.7,phase-shift:0.6", flags)[0] == 0
    for experiment in (from_files, cq.weigh_traces([probe], mode, vacuum), cq.load_experiment("d")):
        data = experiment.probes[0].data
        field = math.sqrt(2) * np.mean(data.quadrature * np.exp(1j * data.phase))
        assert (data.source, field) == ("reference", pytest.approx(0.8j * FACTOR, abs=0.08))
