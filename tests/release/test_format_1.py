"""Files that format version 1 wrote. They are never rewritten."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from scipy import special

import csqpt_torch as cq
from csqpt_torch.training import TomographyModule

FOLDER = Path(__file__).parent / "format1"
TOP = -458.210  # the log-likelihood of the stored result


def many_samples():
    """Enough to be binned, and the same with any version of NumPy."""
    phase, uniform = (np.arange(1, 30_001) * step % 1 for step in (2**0.5, 3**0.5))
    means = {alpha: 2**0.5 * 0.8 * alpha * np.cos(2 * np.pi * phase - 0.4) for alpha in (0, 0.1, 0.2)}
    data = {
        a: cq.HomodyneSamples(2 * np.pi * phase, mean + special.ndtri(uniform) / 2**0.5) for a, mean in means.items()
    }
    return cq.Experiment([cq.Probe(alpha=alpha, data=record) for alpha, record in data.items()])


def test_the_result_and_its_experiment():
    result, experiment = cq.load_result(FOLDER / "result"), cq.load_experiment(FOLDER / "experiment.toml")
    assert result.converged and result.log_likelihood == pytest.approx(TOP, abs=1e-3)
    assert (result.process.n_max, result.uncropped.n_max, result.fidelity.n_max_in) == (1, 2, 0)
    assert (result.heralded, result.trusted_n_max, result.residuals[-1].setting) == (True, -1, "heralds")
    found = cq.Profile(experiment, result).transition(0, 1)  # which checks the likelihood against the files
    assert found.upper == pytest.approx(result.intervals.upper[0, 1], rel=0.01)


@pytest.mark.parametrize("method", ["rer", "rer-plain", "newton", "lbfgs", "adam", "projected"])
def test_the_commands_checkpoint_of_each_solver(csqpt, tmp_path, method, unreported):
    (tmp_path / "run").mkdir()
    shutil.copy(FOLDER / f"{method}.pt", tmp_path / "run/checkpoint.pt")
    assert csqpt("fit", FOLDER / "experiment.toml", "--out run --resume --no-log")[0] == 0
    result = cq.load_result("run")
    assert (result.settings["method"], result.history[0, 0]) == (method, 1)
    assert result.log_likelihood == pytest.approx(TOP, abs=0.1)


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("name", ["binned", "exact"])
def test_a_trainers_checkpoint(name):
    module = TomographyModule(many_samples(), n_max=3, phase_invariant=True, exact=name == "exact", tolerance=1e-3)
    trainer = Trainer(accelerator="cpu", max_epochs=-1, logger=False, enable_checkpointing=False)
    trainer.fit(module, ckpt_path=FOLDER / f"{name}.ckpt", weights_only=True)
    result = module.result()
    assert result.converged and result.binned == (name == "binned")
    loaded = TomographyModule.load_from_checkpoint(
        FOLDER / f"{name}.ckpt", experiment=many_samples(), weights_only=True
    )
    with pytest.warns(cq.TomographyWarning, match="did not converge"):
        np.testing.assert_array_equal(loaded.result().history[0], result.history[0])
    model = cq.ChoiModel(3, phase_invariant=True)
    state = torch.load(FOLDER / f"{name}.ckpt", weights_only=True)["state_dict"]
    model.load_state_dict({key.removeprefix("model."): value for key, value in state.items()})
    for process in (result.process, model.process()):
        assert process.tensor()[1, 0, 1, 0].item() == pytest.approx(0.8 * np.exp(0.4j), abs=0.02)


def bright_counts():
    """Whole ADC counts of faint outputs, for which later releases choose another cut-off and another likelihood."""
    phase, uniform = (np.arange(1, 3001) * step % 1 for step in (2**0.5, 3**0.5))
    probes = []
    for alpha in (0, 0.7, 1.4):
        x = 2**0.5 * 0.3 * alpha * np.cos(2 * np.pi * phase) + special.ndtri(uniform) / 2**0.5
        probes.append(cq.Probe(alpha=alpha, data=cq.HomodyneSamples(2 * np.pi * phase, np.round(x * 40) / 40)))
    return cq.Experiment(probes)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_trainers_checkpoint_keeps_the_method_and_cutoffs_that_were_left_open():
    module = TomographyModule(bright_counts(), phase_invariant=True)
    assert module.hparams["n_max"] == 8
    trainer = Trainer(accelerator="cpu", max_epochs=-1, logger=False, enable_checkpointing=False)
    trainer.fit(module, ckpt_path=FOLDER.parent / "format1-chosen/chosen.ckpt", weights_only=True)
    result = module.result()
    assert result.converged and (result.settings["method"], result.settings["n_max"]) == ("rer", 9)
    assert result.process.transition_table()[1, 1] == pytest.approx(0.09, abs=0.03)
