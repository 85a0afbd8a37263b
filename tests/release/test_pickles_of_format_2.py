"""An object of every public class, as experiments/pickles.py wrote them under the release of format 2."""

from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

import csqpt_torch as cq

pytestmark = pytest.mark.filterwarnings("ignore::csqpt_torch.TomographyWarning", "ignore:::lightning")


@pytest.fixture(scope="module")
def saved():
    return torch.load(Path(__file__).parent / "format2-pickles/objects.pt", weights_only=False)


def test_each_experiment_gives_the_same_likelihood_and_can_be_saved(saved, tmp_path):
    for name, experiment in saved["experiments"].items():
        model = cq.ChoiModel(1 if name == "povm" else 3, modes=experiment.modes, heralded=experiment.heralded)
        assert model.log_likelihood(experiment).item() == pytest.approx(saved["likelihoods"][name], rel=1e-10), name
        assert isinstance(experiment.warnings, list) and repr(experiment)
        if name not in ("povm", "custom"):  # which have no experiment file
            again = cq.load_experiment(cq.save_experiment(experiment, tmp_path / name))
            assert again.events == pytest.approx(experiment.events)


def test_each_result_prints_and_saves(saved, tmp_path):
    for name, result in saved["results"].items():
        result.save(tmp_path / name)
        assert str(cq.load_result(tmp_path / name)) == str(result) and result.unfinished == []
    assert saved["results"]["misfit"].diagnosis[0].cause == "offset"
    assert saved["results"]["homodyne"].gate.fidelity.budget.largest == "statistics"


@pytest.mark.parametrize("name", ["homodyne", "wigner"])
def test_a_profile_and_an_unfinished_run_go_on(saved, name):
    lower, _, upper = interval = saved["intervals"][name]
    assert saved["profiles"][name].transition(1, 1) == pytest.approx(interval, abs=0.02 * (upper - lower))
    module = saved["modules"][name]
    first_step = module.result().history[0]
    Trainer(accelerator="cpu", max_epochs=-1, logger=False, enable_checkpointing=False).fit(module)
    assert (module.result().history[0] == first_step).all()
    assert module.result().log_likelihood == pytest.approx(saved["results"][name].log_likelihood, abs=0.1)


def test_the_others(saved, tmp_path):
    for channel, process in saved["channels"]:
        np.testing.assert_allclose(channel.process(1).choi, process.choi, atol=1e-12)
    experiment = saved["experiments"]["homodyne"]
    assert saved["model"].step(experiment) < saved["model"].step(experiment)
    saved["model fit"].save(tmp_path / "model.npz")
    assert str(cq.load_model(tmp_path / "model.npz")) == str(saved["model fit"])
    assert "Recommended probes" in str(saved["plan"]) and saved["raw traces"].events == 150
    assert [(type(each), str(each)) for each in saved["errors"]] == [
        (cq.InputError, "A cause."),
        (cq.TomographyWarning, "A doubt."),
    ]
