"""Warnings about data that contradict their conventions, and silence about data that do not."""

import math
from pathlib import Path

import numpy as np
import pytest

import csqpt_torch as cq

OUTSIDE = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_outside_data = pytest.mark.skipif(not OUTSIDE.is_dir(), reason="the outside data in ../shared/data are absent")
SWEEPS = {
    "full turn": lambda rng, n: rng.uniform(0, math.tau, n),
    "half turn": lambda rng, n: np.linspace(-math.pi / 2, math.pi / 2, n),
    "three": lambda rng, n: np.resize(np.radians([0, 60, 120]), n),
    "twelve": lambda rng, n: np.resize(np.radians(np.arange(0, 180, 15)), n),
}


def gaussian(rng, theta, alpha=0.6 - 0.5j, squeezing=0.0):
    variance = (math.cosh(2 * squeezing) - math.sinh(2 * squeezing) * np.cos(2 * theta - 0.8)) / 2
    return rng.normal(math.sqrt(2) * (alpha * np.exp(-1j * theta)).real, np.sqrt(variance))


def review(*records, detector=None):
    probes = [cq.Probe(alpha=[0] * r.modes, data=r, label=f"file{i}.csv") for i, r in enumerate(records, 1)]
    return cq.Experiment(probes, detector).warnings


def histogram(theta, x, bins=60, **conventions):
    phases, edges = np.unique(theta), np.linspace(x.min(), x.max(), bins + 1)
    return cq.HomodyneHistogram(phases, edges, [np.histogram(x[theta == p], edges)[0] for p in phases], **conventions)


@pytest.mark.parametrize("sweep", [*SWEEPS.values(), lambda rng, n: np.linspace(0, 360, n)], ids=[*SWEEPS, "unwrapped"])
def test_minimum_uncertainty_states_raise_no_doubt(sweep):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        theta = sweep(rng, [3, 25, 60, 250, 3000][seed % 5])
        if theta.max() > 100 and len(theta) < 100:
            continue  # too few to tell unwrapped radians from degrees
        records = [cq.HomodyneSamples(theta, gaussian(rng, theta, a, seed % 3 * 0.8)) for a in (0, 2 - 1j)]
        assert review(*records) == []


@pytest.mark.parametrize("bins", [1, 2, 5, 200])
def test_histograms_of_any_coarseness_raise_no_doubt(bins):
    rng = np.random.default_rng(0)
    theta = SWEEPS["twelve"](rng, 50_000)
    assert review(*(histogram(theta, gaussian(rng, theta, 0.2j, r), bins) for r in (0, 1))) == []


@pytest.mark.parametrize("noiseless", [False, True])
@pytest.mark.parametrize("process", ["identity", "photon-addition", "photon-subtraction", "squeezing:0.7:1"])
def test_simulations_raise_no_doubt(process, noiseless):
    assert cq.simulate(process, [0, 0.7j], samples=1000, noiseless=noiseless).warnings == []


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize(("alpha", "squeezing"), [(0, 0), (1 - 1j, 0), (0, 0.8)])
def test_each_wrong_declaration_gets_its_own_remedy(sweep, alpha, squeezing):
    rng = np.random.default_rng(1)
    theta = SWEEPS[sweep](rng, 1500)
    x = gaussian(rng, theta, alpha, squeezing)
    for record in [cq.HomodyneSamples, *([histogram] if sweep in ("three", "twelve") else [])]:
        (degrees,) = review(record(np.degrees(theta).round(6), x))
        assert 'phase_unit = "deg"' in degrees and "file1.csv" in degrees
        assert 'phase_unit = "rad"' in review(record(theta, x, phase_unit="deg"))[0]
        (scale,) = review(record(theta, x / (2 if squeezing and sweep == "three" else math.sqrt(2))))
        assert "vacuum_variance" in scale and "file1.csv" in scale


def test_a_wrong_scale_shows_in_many_small_records_together():
    rng = np.random.default_rng(0)
    records = [cq.HomodyneSamples(t, gaussian(rng, t) / math.sqrt(2)) for t in rng.uniform(0, 6, (20, 40))]
    (warning,) = review(*records)
    assert "vacuum_variance" in warning


@pytest.mark.parametrize(("placeholder", "every"), [(1e8, 3), (-999, 50), (9.9e37, 100_000)])
def test_placeholders_are_counted_and_kept(placeholder, every):
    rng = np.random.default_rng(0)
    theta = rng.uniform(0, math.tau, 30_000)
    x, marked = gaussian(rng, theta), np.degrees(theta)
    marked[::every] = placeholder
    record = cq.HomodyneSamples(marked, x, phase_unit="deg")
    (warning,) = review(cq.HomodyneSamples(theta, x), record)
    assert f"(file2.csv) has {len(marked[::every])} sample" in warning and "placeholder" in warning
    assert record.events == 30_000


@pytest.mark.parametrize(
    ("phases", "gap"), [([0.7], 180), ([0, math.pi / 2, math.pi], 90), (np.linspace(0.5, 1.5, 500), 123)]
)
def test_poor_coverage_is_named_and_squeezing_is_not_blamed(phases, gap):
    theta = np.resize(phases, 20_000)
    x = gaussian(np.random.default_rng(0), theta, squeezing=1)
    for record in (cq.HomodyneSamples, histogram)[: 1 + (len(phases) < 10)]:
        (warning,) = review(record(theta, x))
        assert f"{gap}°" in warning and "phase-invariant" in warning


def test_swept_rows_cover_their_width():
    counts, edges = [[20, 60, 20]] * 2, [-3, -0.6, 0.6, 3]
    assert review(cq.HomodyneHistogram([45, 135], edges, counts, phase_width=90, phase_unit="deg")) == []
    assert "80°" in review(cq.HomodyneHistogram([0, 90], edges, counts, phase_width=10, phase_unit="deg"))[0]


def test_phases_that_repeat_with_the_period_of_the_thinning_are_all_seen():
    theta = np.resize(np.arange(10) * math.pi / 10, 50_000)
    assert review(cq.HomodyneSamples(theta, gaussian(np.random.default_rng(0), theta))) == []


def test_two_modes_are_reviewed_each_and_together():
    rng = np.random.default_rng(0)
    theta = rng.uniform(0, math.tau, (3000, 2))
    x, locked = gaussian(rng, theta), theta[:, [0, 0]]
    assert review(cq.HomodyneSamples(theta, x)) == []
    for record, words in [
        (cq.HomodyneSamples(theta, x * [1, 0.7]), "mode 2 are 0."),
        (cq.HomodyneSamples(theta * [180 / math.pi, 1], x), "mode 1 reach"),
        (cq.HomodyneSamples(locked, gaussian(rng, locked)), "phase1 − phase2"),
    ]:
        (warning,) = review(record)
        assert words in warning


def test_heterodyne_noise_cannot_be_below_the_detectors_own():
    for seed in range(60):
        noise = np.random.default_rng(seed).normal(size=([5, 20, 2000][seed % 3], 2)) @ [1, 1j]
        assert review(cq.HeterodyneSamples(1j + noise * math.sqrt(0.75)), detector=cq.Heterodyne(0.5, 0.5)) == []
    for beta, added in [(noise / 2, 0), (noise * math.sqrt(0.5), 1), (noise.real, 0)]:
        (warning,) = review(cq.HeterodyneSamples(beta), detector=cq.Heterodyne(added_noise=added))
        assert "vacuum_variance" in warning and "added_noise" in warning


def test_displaced_detectors_need_a_plane_and_the_zero_counts():
    plane, counts = [0, 1, 1j], [50, 50, 50]
    assert review(cq.ParityCounts(plane, counts, counts), detector=cq.Parity()) == []
    assert "one line" in review(cq.ParityCounts([0, 1 + 1j, -2 - 2j], counts, counts), detector=cq.Parity())[0]
    assert review(cq.PhotonCounts(plane, [0, 1, 1], counts), detector=cq.Counting()) == []
    assert "photons = 0" in review(cq.PhotonCounts(plane, [1, 1, 1], counts), detector=cq.Counting())[0]


@needs_outside_data
def test_the_teleporter_data_have_only_their_placeholders():
    files = sorted((OUTSIDE / "teleporter" / "quadratures").glob("*.txt"))
    records = [cq.HomodyneSamples(*np.loadtxt(file).T, phase_sign=-1) for file in files]
    first, second = cq.Homodyne().review(records, [file.name for file in files])
    assert "Data_Canonical_H.txt has 52 sample" in first
    assert "Data_Canonical_V.txt has 38 sample" in second


@needs_outside_data
def test_the_loss_data_are_doubted_only_at_the_wrong_vacuum_variance():
    columns = [
        (np.load(folder / "phases.npy").repeat(1000), np.ravel([np.load(file) for file in sorted(folder.glob("X-*"))]))
        for folder in sorted((OUTSIDE / "loss-0.4").glob("cs-*"))
    ]
    assert review(*(cq.HomodyneSamples(*pair, vacuum_variance=0.25) for pair in columns)) == []
    (warning,) = review(*(cq.HomodyneSamples(*pair) for pair in columns))
    assert "vacuum_variance" in warning


def test_a_steady_monitor_reading_is_no_quadrature():
    rng = np.random.default_rng(0)
    data = cq.HomodyneSamples(rng.uniform(0, 2 * np.pi, 500), rng.normal(5, 0.01, 500))
    (warning,) = cq.Experiment([cq.Probe(alpha=0.5, data=data)]).warnings
    assert "hardly vary" in warning
