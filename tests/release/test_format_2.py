"""Files of format version 2, which are never rewritten. The checkpoints are of the experiment of format 1."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import quiet_fit

import csqpt_torch as cq

FOLDER = Path(__file__).parent
EXPERIMENT = FOLDER / "format1/experiment.toml"


@pytest.mark.parametrize("name", ["auto", "rer", "newton", "thin"])
def test_the_commands_checkpoint(csqpt, tmp_path, name, unreported):
    (tmp_path / "run").mkdir()
    saved = torch.load(shutil.copy(FOLDER / f"format2/{name}.pt", tmp_path / "run/checkpoint.pt"), weights_only=True)
    assert saved["format_version"] == 2
    assert ("unchecked" in saved["run"]["climb"]["solver"]) == (name == "thin")
    assert csqpt("fit", EXPERIMENT, "--out run --resume --no-log")[0] == 0
    result = cq.load_result("run")
    assert tuple(result.history[0]) == saved["run"]["history"][0]
    shape = {key: result.settings[key] for key in ("n_max", "n_max_in", "phase_invariant", "tolerance")}
    fresh = quiet_fit(cq.load_experiment(EXPERIMENT), **shape)
    assert result.log_likelihood == pytest.approx(fresh.log_likelihood, abs=0.01)


def test_an_experiment_with_its_calibration():
    experiment = cq.load_experiment(FOLDER / "format2/calibrated")
    assert experiment.detector == cq.Homodyne(0.8, phase_noise=0.1, dark_noise=0.05)
    assert experiment.uncertainty == cq.Uncertainty(0.02, 0.01, 0.005, vacuum_samples=20_000, dark_samples=5000)
    declared, measured = experiment.probes
    assert (declared.alpha, declared.alpha_error) == (0.2, 0.005)
    phase, x = np.loadtxt(FOLDER / "format2/calibrated/probe2_reference.csv", delimiter=",", skiprows=1).T
    swing = np.linalg.lstsq(np.stack([np.cos(phase), np.sin(phase)], axis=1), x)[0]
    least_squares = complex(*swing) / np.sqrt(2 * 0.8 * 0.95) * np.exp(0.1**2 / 2)
    assert measured.alpha == pytest.approx(least_squares, abs=0.015)  # binning moves each part by 0.005 rms


def test_experiments_with_corrections():
    samples = cq.load_experiment(FOLDER / "format2/corrected/homodyne.toml").probes[0].data
    assert np.degrees(samples.phase) == pytest.approx([0, 90, 180])
    assert samples.quadrature == pytest.approx([0.5, -0.5, 0.5])
    counts = cq.load_experiment(FOLDER / "format2/corrected/parity.toml").probes[0].data
    assert counts.displacement == pytest.approx([0, 0.5 + 0.5j])


def test_a_result_with_the_figures_of_a_gate_and_of_an_output():
    result = cq.load_result(FOLDER / "format2/figures")
    assert result.gate.fidelity.lower < (3.9 + 2 * 0.9**0.5) / 6 < result.gate.fidelity.upper  # of its 10% loss
    assert result.gate.fidelity.budget.largest == "statistics" and result.gate.success is None
    on_code = result.process.restrict(result.settings["code"])
    assert on_code.transition_table()[1, 1] == pytest.approx(result.output.photons[1].estimate, abs=0.01)
    assert np.isnan(result.output.fidelity.lower) and "fidelity to your state" in repr(result)


def test_a_sweep_and_its_result():
    """The fixture's phase is 1 + 9t + 3t², and its box shifts the phase by 0.5."""
    sweep = cq.load_experiment(FOLDER / "format2/sweep").probes[0].data
    time = np.arange(600) / 600
    assert np.abs(np.angle(np.exp(1j * (sweep.phase - 1 - 9 * time - 3 * time**2)))).mean() < 0.1
    result = cq.load_result(FOLDER / "format2/sweep/result")
    assert [(each.probe, each.source) for each in result.sweeps] == [(0, "reference"), (1, "own mean")]
    assert result.unreferenced_probes == [1]


def test_a_result_with_an_error_budget():
    """The amplitudes are known to 5%, so a transmission of 0.8 is known to 0.08."""
    intervals = cq.load_result(FOLDER / "format2/budgets").intervals
    assert intervals.lower[1, 1] < 0.8 < intervals.upper[1, 1]
    assert intervals.budget(1, 1).largest == "amplitudes"
    assert intervals.budget(1, 1).amplitudes == pytest.approx(1.96 * 0.08, rel=0.3)
