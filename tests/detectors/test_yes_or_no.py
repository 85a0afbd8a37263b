"""The yes-or-no detector against QuTiP, its files, and single shots for it and for parity."""

from pathlib import Path

import numpy as np
import pytest
from problems import quiet_fit
from scipy import stats

import csqpt_torch as cq
from csqpt_torch._inference.goodness import goodness_of_fit

GRID = np.add.outer(np.linspace(-1.2, 1.2, 5), 1j * np.linspace(-1.2, 1.2, 5)).ravel()
BETA, ASKED = np.tile(GRID, 2), np.repeat([0, 1], len(GRID))
ERRORS = (0.08, 0.02)


def chance_of_yes(alpha, beta, n, efficiency=1.0):
    exact = stats.poisson.pmf(n, efficiency * np.abs(alpha - beta) ** 2)
    return exact * (1 - ERRORS[0]) + (1 - exact) * ERRORS[1]


def counts(alpha, rng, shots=3000, efficiency=1.0):
    yes = rng.binomial(shots, chance_of_yes(alpha, BETA, ASKED, efficiency))
    return cq.YesNoCounts(BETA, ASKED, yes, shots - yes)


def lossy(detector, uncertainty=None):
    rng = np.random.default_rng(0)
    probes = [cq.Probe(alpha=a, data=counts(a * 0.7**0.5 * np.exp(0.5j), rng)) for a in (0, 0.25j)]
    return cq.Experiment(probes, detector, uncertainty)


@pytest.mark.filterwarnings("ignore")
def test_probabilities_and_simulation_agree_with_qutip():
    qutip = pytest.importorskip("qutip")
    rng, levels = np.random.default_rng(0), 40
    factor = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4))
    rho = factor @ factor.conj().T / np.linalg.norm(factor) ** 2
    detector, beta = cq.YesNo(0.8, ERRORS), [0, 0.3 - 0.7j, -1.1 + 0.4j, 0.7 + 0.3j]
    record = cq.simulate("identity", [rho], detector=detector, displacements=beta, photons=[0, 2, 5], noiseless=True)
    record = record.probes[0].data
    wanted = []
    for each, n in zip(record.displacement, record.photons, strict=True):
        shift = qutip.displace(levels, -each)
        arriving = (shift * qutip.Qobj(np.pad(rho, (0, levels - 4))) * shift.dag()).diag().real
        exact = arriving @ stats.binom.pmf(n, np.arange(levels), 0.8)
        wanted.append(exact * (1 - ERRORS[0]) + (1 - exact) * ERRORS[1])
    assert len(wanted) == 12
    np.testing.assert_allclose(detector.probabilities(record, rho)[:, 0], wanted, atol=1e-10)
    np.testing.assert_allclose(record.counts[:, 0] / record.counts.sum(axis=1), wanted, atol=1e-10)


def test_a_fit_passes_its_test_and_its_intervals_cover():
    experiment = lossy(cq.YesNo(readout_error=ERRORS), cq.Uncertainty(amplitude=0.01))
    result = quiet_fit(experiment, n_max=2, phase_invariant=True)
    assert result.fit_p_value > 0.01 and not result.diagnosis
    assert result.process.tensor()[1, 0, 1, 0].item() == pytest.approx(0.7**0.5 * np.exp(0.5j), abs=0.06)
    assert goodness_of_fit(lossy(cq.YesNo(readout_error=0.02)), result.process)[0] < 1e-6
    lower, _, upper = cq.Profile(experiment, result).transition(1, 1)
    assert lower < 0.7 < upper < lower + 0.3


def test_a_reference_gives_the_amplitude():
    record = counts(0.5 - 0.3j, np.random.default_rng(1), efficiency=0.8)
    experiment = cq.Experiment([cq.Probe(reference=record, data=record)], cq.YesNo(0.8, ERRORS))
    assert experiment.probes[0].alpha == pytest.approx(0.5 - 0.3j, abs=0.015) and experiment.warnings == []


def test_the_test_of_fit_works_where_each_shot_has_its_own_displacement():
    rng = np.random.default_rng(2)
    beta = rng.uniform(-1.5, 1.5, 3000) + 1j * rng.uniform(-1.5, 1.5, 3000)
    shots = cq.YesNoCounts(beta, 0, rng.random(3000) < chance_of_yes(0.3j, beta, 0))
    identity = cq.Process(np.outer(np.eye(4).ravel(), np.eye(4).ravel()), 4, 4)
    experiments = (cq.Experiment([cq.Probe(alpha=a, data=shots)], cq.YesNo(1, ERRORS)) for a in (0.3j, 0.0))
    right, wrong = (goodness_of_fit(experiment, identity)[0] for experiment in experiments)
    assert right > 0.05 and wrong < 1e-4


def load(folder, content, keys="", kind="yes-no", detector=""):
    (folder / "a.csv").write_text(content.replace(" ", "\n") + "\n")
    (folder / "e.toml").write_text(
        f'[detector]\nkind = "{kind}"\n{detector}\n[[probe]]\nalpha = 0\nfile = "a.csv"\n{keys}'
    )
    return cq.load_experiment(folder / "e.toml")


@pytest.mark.parametrize(
    ("content", "keys", "kind"),
    [
        ("re,im,n,yes,no 0.5,0.25,2,2,1 1.5,0,2,0,1", "", "yes-no"),
        ("0.5,0.25,2,2,1 1.5,0,2,0,1", "", "yes-no"),
        ("0.5,0.25,2,1 1.5,0,0,1", "photons = 2", "yes-no"),
        ("re,im,photons,yes 0.5,0.25,2,1 1.5,0,2,0 0.5,0.25,2,0 0.5,0.25,2,1", "", "yes-no"),
        ("0.5,0.25,2,1 1.5,0,2,0 0.5,0.25,2,0 0.5,0.25,2,1", "", "yes-no"),
        ("outcome,re,im 1,0.5,0.25 0,1.5,0 0,0.5,0.25 1,0.5,0.25", "photons = 2", "yes-no"),
        ("re,im,g 0.5,0.25,0 1.5,0,1 0.5,0.25,1 0.5,0.25,0", "photons = 2\ncolumns = { no = 'g' }", "yes-no"),
        ("re,im,parity 0.5,0.25,1 1.5,0,-1 0.5,0.25,-1 0.5,0.25,1", "", "parity"),
        ("0.5,0.25,1 1.5,0,-1 0.5,0.25,-1 0.5,0.25,1", "", "parity"),
        ("re,im,odd 0.5,0.25,0 1.5,0,1 0.5,0.25,1 0.5,0.25,0", "", "parity"),
        ("re,im,even,rest 0.5,0.25,2,1 1.5,0,0,1", "", "parity"),
    ],
)
def test_counts_and_shots_in_files(tmp_path, content, keys, kind):
    experiment = load(tmp_path, content, keys, kind, "phase_sign = -1\ndisplacement_scale = 2")
    for each in (experiment, cq.load_experiment(cq.save_experiment(experiment, tmp_path / "saved"))):
        data = each.probes[0].data
        assert (data.displacement.tolist(), data.counts.tolist()) == ([1 - 0.5j, 3], [[2, 1], [0, 1]])
        assert kind == "parity" or data.photons.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("content", "keys", "kind", "words"),
    [
        ("re,im,yes,no 0.5,0.25,2,1", "", "yes-no", "which photon number"),
        ("0.5,0.25,0,1 1.5,0,1,0", "", "yes-no", "which photon number"),
        ("0.5,0.25,20,10 1.5,0,5,25", "", "yes-no", "line 1.*single shot is 1 or 0"),
        ("re,im,n,yes,no 0.5,0.25,1,2,1", "photons = 1", "yes-no", "its own photon numbers"),
        ("re,im,parity 0.5,0.25,1 1.5,0,0", "", "parity", "line 3.*Say what a 1 stands for"),
        ("re,im,parity 0.5,0.25,0.3", "", "parity", "For averages"),
        ("re,im,even,odd 0.5,0.25,3,1", "photons = 1", "parity", "no use for `photons`"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, content, keys, kind, words):
    with pytest.raises(cq.InputError, match=words):
        load(tmp_path, content, keys, kind)


@pytest.mark.parametrize("kind", ["yes-no", "parity"])
def test_simulated_shots_add_up_to_the_simulated_counts(csqpt, kind):
    for flags in ("--out counts", "--out shots --single-shots"):
        assert csqpt(f"simulate kerr:0.3 --detector {kind} --probes 0.3+0.2j --samples 500 {flags}")[0] == 0
    summed, single = (cq.load_experiment(name).probes[0].data for name in ("counts", "shots"))
    np.testing.assert_array_equal(summed.counts, single.counts)
    assert "single shots" in csqpt("inspect shots/experiment.toml")[1]


def test_the_stored_file_of_format_2(tmp_path):
    stored = Path(__file__).parents[1] / "release/format2/yes-no"
    experiment = cq.load_experiment(stored)
    data = experiment.probes[0].data
    assert experiment.detector == cq.YesNo(0.9, ERRORS)
    assert (data.displacement.tolist(), data.photons.tolist()) == ([0.5 - 0.25j, 1j], [0, 2])
    assert data.counts.tolist() == [[7, 3], [1, 9]]
    assert "format_version = 2" in cq.save_experiment(experiment, tmp_path).read_text()
