"""Whole ADC counts stand for the steps around them. The data are drawn from closed forms."""

import json

import numpy as np
import pytest
from problems import quiet_fit
from scipy import stats

import csqpt_torch as cq
from csqpt_torch._compat.checkpoints import as_of_format
from csqpt_torch._detectors.recording.lattice import find_lattice

pytestmark = pytest.mark.usefixtures("undiagnosed")
SIGMA = 0.5**0.5
GAIN = 0.6**0.5 * np.exp(0.4j)  # of the amplitude
ALPHAS = (0, 0.3, 0.6j)


def counts(values, per_sigma, offset=0.3):
    return np.round(values * per_sigma / SIGMA + offset)


def rounded(values, per_sigma):
    """In the project's units, on levels that do not include zero."""
    return (counts(values, per_sigma) - 0.3) * SIGMA / per_sigma


def homodyne(rng, alpha, size, phases=None):
    phase = rng.uniform(0, 2 * np.pi, size) if phases is None else rng.choice(phases, size)
    return phase, rng.normal(2**0.5 * (GAIN * alpha * np.exp(-1j * phase)).real, SIGMA)


@pytest.mark.parametrize("per_sigma", [1, 8, 300])
@pytest.mark.parametrize("digits", [4, 17])
def test_the_step_is_found_even_in_rounded_volts_and_beside_a_glitch(per_sigma, digits):
    volts = (counts(np.random.default_rng(0).normal(0, SIGMA, 30_000), per_sigma) * 0.0039063 + 0.011).round(digits)
    volts[10] = 1e4
    lattice = find_lattice(volts)
    assert lattice.step == pytest.approx(0.0039063, rel=2e-3)
    assert abs(np.sin(np.pi * (lattice.origin - 0.011) / 0.0039063)) < 0.1


def test_continuous_values_have_no_step_even_if_they_repeat():
    values = np.random.default_rng(0).normal(size=3000)
    assert [find_lattice(each) for each in (values, values.astype(np.float32), np.tile(values[:100], 9))] == [None] * 3


def test_a_count_has_the_probability_of_its_step():
    phase, x = homodyne(np.random.default_rng(0), 0, 400)
    x, step = rounded(x, 1), SIGMA
    expected = np.log((stats.norm.cdf(x + step / 2, 0, SIGMA) - stats.norm.cdf(x - step / 2, 0, SIGMA)) / step).sum()
    for detector, record, alpha, channels in (
        (cq.Homodyne(), cq.HomodyneSamples(phase, x), 0, 1),
        (cq.Heterodyne(), cq.HeterodyneSamples(x + 1j * x[::-1]), 0, 2),
        (cq.Homodyne(), cq.HomodyneSamples(np.stack([phase] * 2, 1), np.stack([x, x[::-1]], 1)), (0, 0), 2),
    ):
        experiment = cq.Experiment([cq.Probe(alpha=alpha, data=record)], detector)
        vacuum = cq.ChoiModel(0, modes=experiment.modes)
        assert vacuum.log_likelihood(experiment).item() == pytest.approx(channels * expected, abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "per_sigma", "exact"),
    [("swept", 8, False), ("swept", 1.5, False), ("swept", 1.5, True), ("fixed", 3, False), ("heterodyne", 2, False)],
)
def test_a_right_process_passes_the_test_of_fit(kind, per_sigma, exact):
    rng, probes = np.random.default_rng(1), []
    for alpha in ALPHAS:
        phase, x = homodyne(rng, alpha, 30_000, np.arange(6) * np.pi / 6 if kind == "fixed" else None)
        data = cq.HomodyneSamples(phase, rounded(x, per_sigma))
        if kind == "heterodyne":
            re, im = (rng.normal(part, SIGMA, 30_000) for part in ((GAIN * alpha).real, (GAIN * alpha).imag))
            data = cq.HeterodyneSamples(rounded(re, per_sigma) + 1j * rounded(im, per_sigma))
        probes.append(cq.Probe(alpha=alpha, data=data))
    experiment = cq.Experiment(probes, cq.Heterodyne() if kind == "heterodyne" else cq.Homodyne())
    result = cq.fit(experiment, n_max=5, phase_invariant=True, exact=exact)
    assert result.fit_p_value > 0.05 and result.process.transition_table()[0, 0] > 0.992
    assert result.process.tensor()[1, 0, 1, 0].item() == pytest.approx(GAIN, abs=0.04)  # three standard errors


def test_a_coarse_vacuum_file_loses_its_rounding_and_earlier_results_still_match(tmp_path):
    rng = np.random.default_rng(2)
    np.save(tmp_path / "vacuum.npy", counts(rng.normal(0, SIGMA, 400_000), 1.5))
    text = "[detector]\nvacuum_file = 'vacuum.npy'\n"
    for number, alpha in enumerate(ALPHAS):
        phase, x = homodyne(rng, alpha, 3000)
        np.savez(tmp_path / f"{number}.npz", phase=phase, quadrature=counts(x, 1.5))
        text += f"[[probe]]\nalpha = '{alpha}'\nfile = '{number}.npz'\n"
    (tmp_path / "experiment.toml").write_text(text)
    experiment = cq.load_experiment(tmp_path)
    assert np.diff(np.unique(experiment.probes[0].data.quadrature)) == pytest.approx(SIGMA / 1.5, rel=4e-3)

    vacuum, earlier = np.load(tmp_path / "vacuum.npy"), as_of_format(experiment, 1)
    plain = (np.load(tmp_path / "0.npz")["quadrature"] - vacuum.mean()) / vacuum.std() * SIGMA
    np.testing.assert_allclose(earlier.probes[0].data.quadrature, plain, atol=1e-12)
    old, new = (quiet_fit(each, n_max=4, phase_invariant=True) for each in (earlier, experiment))
    assert old.fit_p_value < 1e-6 and new.warnings == []
    assert cq.Profile(experiment, old).transition(1, 1) == cq.Profile(earlier, old).transition(1, 1)

    new.save(tmp_path / "run")
    roles = json.loads((tmp_path / "run/summary.json").read_text())["roles"]
    assert roles == experiment.roles == cq.load_result(tmp_path / "run").roles
    assert [reading["file"] for reading in roles] == ["vacuum.npy", "0.npz", "1.npz", "2.npz"]
    assert "name" in roles[1]["roles"]["phase"]["evidence"]
