import pytest
import torch
from events import TAGS, runs
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from problems import AMPLITUDES, TWISTED, quiet_fit
from trainers import EXPERIMENT, trainer

import csqpt_torch as cq
from csqpt_torch._core.solvers import METHODS
from csqpt_torch.training import TomographyModule

pytestmark = [
    pytest.mark.filterwarnings("ignore::csqpt_torch.TomographyWarning", "ignore:::lightning"),
    pytest.mark.usefixtures("undiagnosed"),
]


def test_a_default_trainer_ends_where_fit_does_and_logs_every_tag(tmp_path):
    module = TomographyModule(EXPERIMENT, n_max=3, target=TWISTED)
    Trainer(default_root_dir=tmp_path, accelerator="cpu").fit(module)
    result, alone = module.result(), quiet_fit(EXPERIMENT, n_max=3)
    assert result.converged and result.iterations == alone.iterations
    assert torch.equal(result.process.choi, alone.process.choi)
    torch.testing.assert_close(module.model.choi.detach(), alone.process.choi)
    (events,) = runs(tmp_path).values()
    assert TAGS | {"fidelity/process", "fidelity/worst_case"} <= set(events.Tags()["scalars"])
    for tag, value in (("likelihood/gap", result.gap), ("fidelity/worst_case", result.fidelity.worst_case_root)):
        last = events.Scalars(tag)[-1]
        assert (last.step, last.value) == (result.iterations, pytest.approx(value, rel=1e-5))
    assert events.Images("process/transition_table")[-1].width > 300
    assert b"phase_invariant" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


@pytest.mark.parametrize("method", [*METHODS, "guided", "guided auto", "thin", "thin lbfgs"])
def test_a_resumed_run_ends_exactly_where_an_unbroken_one_does(tmp_path, monkeypatch, method):
    experiment, settings, first = EXPERIMENT, {"method": method, "max_iterations": 120, "tolerance": 1e-5}, 2
    if method.startswith("thin"):
        monkeypatch.setattr("csqpt_torch._core.solvers.low_rank._SMALLEST_LOW_RANK", 0)
        monkeypatch.setattr("csqpt_torch._core.solvers.low_rank._FIRST_COLUMNS", 1)
        experiment, first = cq.simulate("thermal-noise:0.3:0.6", AMPLITUDES[1:3], samples=300), 3
        settings |= {"method": method[5:] or "rer", "max_iterations": 240, "tolerance": 1e-12}
    if method.startswith("guided"):
        experiment, settings = cq.simulate(TWISTED, AMPLITUDES, samples=4000), {"exact": True, "tolerance": 1e-3}
        settings["method"] = method[7:] or "rer"
        first = len(quiet_fit(experiment, n_max=2, **settings).history) - 1
    saver = ModelCheckpoint(tmp_path, monitor="likelihood/gap", save_last=True, every_n_epochs=1)
    stopped = TomographyModule(experiment, n_max=2, **settings)
    trainer(tmp_path, max_steps=first, callbacks=[saver], enable_checkpointing=True).fit(stopped)
    assert stopped.result().stop_reason in ("interrupted", "converged") and not stopped.result().binned
    module = TomographyModule(experiment, n_max=2, **settings)
    trainer(tmp_path).fit(module, ckpt_path=saver.last_model_path, weights_only=True)
    whole = quiet_fit(experiment, n_max=2, **settings)
    assert module.result().iterations == whole.iterations > stopped.result().iterations
    assert torch.equal(module.result().process.choi, whole.process.choi)


def test_a_checkpoint_of_other_data_or_settings_is_refused(tmp_path):
    first = trainer(tmp_path, max_steps=1)
    first.fit(TomographyModule(EXPERIMENT, n_max=2))
    first.save_checkpoint(tmp_path / "a.ckpt")
    for module, words in (
        (TomographyModule(cq.Experiment(EXPERIMENT.probes, cq.Homodyne(0.99)), n_max=2), "other data"),
        (TomographyModule(EXPERIMENT, n_max=2, method="adam"), "method = 'auto'"),
    ):
        with pytest.raises(cq.InputError, match=words):
            trainer(tmp_path).fit(module, ckpt_path=tmp_path / "a.ckpt", weights_only=True)


def test_early_stopping_other_loggers_and_double_precision(tmp_path):
    module = TomographyModule(EXPERIMENT, n_max=3, method="rer-plain", tolerance=1e-6)
    stopper = EarlyStopping("likelihood/gap", stopping_threshold=1.0)
    loggers = [CSVLogger(tmp_path), TensorBoardLogger(tmp_path, "tb")]
    trainer(tmp_path, callbacks=[stopper], logger=loggers, precision="64-true").fit(module)
    result = module.result()
    assert (result.converged, result.stop_reason) == (False, "interrupted") and result.gap < 1
    assert "autograd/gradient_error" in next(tmp_path.rglob("metrics.csv")).read_text()


def test_misuse(tmp_path):
    with pytest.raises(cq.InputError, match="Did you mean 'n_max'"):
        TomographyModule(EXPERIMENT, nmax=2)
    with pytest.raises(cq.InputError, match=r"trainer\.fit"):
        TomographyModule(EXPERIMENT, n_max=2).result()
    with pytest.raises(cq.InputError, match="cannot be cast"):
        trainer(tmp_path, precision="bf16-true").fit(TomographyModule(EXPERIMENT, n_max=2))
