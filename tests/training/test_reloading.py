"""A module comes back from its checkpoint, a pickle or a copy, whatever its settings."""

import copy
import enum
import io
import pickle
import shutil
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, LearningRateMonitor, OnExceptionCheckpoint
from lightning.pytorch.loggers import CSVLogger
from problems import quiet_fit
from trainers import EXPERIMENT, trainer

import csqpt_torch as cq
from csqpt_torch import channels
from csqpt_torch._fit.settings import Settings
from csqpt_torch.training import TomographyModule

pytestmark = [
    pytest.mark.filterwarnings("ignore::csqpt_torch.TomographyWarning", "ignore:::lightning"),
    pytest.mark.usefixtures("undiagnosed"),
]
Method = enum.Enum("Method", {"ADAM": "adam"}, type=str)
TWIST = channels.attenuation(0.7).then(channels.kerr(0.4)).then(channels.displacement(0.2 + 0.1j))
ODD_SETTINGS = [
    {"n_max": np.int64(2), "n_max_in": torch.tensor(1), "keep": np.array(1), "phase_invariant": np.True_},
    {"method": np.str_("rer"), "tolerance": np.float32(0.25), "exact": np.True_, "max_iterations": 4e1},
    {"dilution": np.str_("optimal"), "rescale": Fraction(1), "target": np.str_("kerr")},
    {"method": Method.ADAM, "trusted_width": torch.tensor(0.5)},
    {"dilution": np.float64(0.5), "n_max": 1, "phase_invariant": True, "intervals": np.True_},
    {"n_max": None},
    {"code": torch.tensor([[0.6, 0.8j], [0.8j, 0.6]]), "gate": np.array([[0, 1j], [1, 0]])},
    {"input_state": np.str_("fock:1"), "target_state": np.array([0.6, 0.8j])},
]


def reloaded(folder, module, experiment=EXPERIMENT, before_loading=lambda: None):
    first = trainer(folder, max_steps=1)
    first.fit(module)
    first.save_checkpoint(folder / "a.ckpt")
    before_loading()
    return TomographyModule.load_from_checkpoint(folder / "a.ckpt", experiment=experiment, weights_only=True)


def test_the_odd_settings_cover_them_all():
    assert {name for settings in ODD_SETTINGS for name in settings} == set(Settings.__dataclass_fields__)


@pytest.mark.parametrize("settings", ODD_SETTINGS, ids=lambda settings: "-".join(settings))
def test_settings_of_other_types(tmp_path, settings):
    module = TomographyModule(EXPERIMENT, **{"n_max": 2, **settings})
    ours, theirs = reloaded(tmp_path, module).result(), module.result()
    assert ours.settings == theirs.settings and ours.gap == theirs.gap
    assert torch.equal(ours.process.choi, theirs.process.choi)
    assert {type(value) for value in ours.settings.values()} <= {int, float, str, bool, type(None)}


@pytest.mark.parametrize("kind", ["process", "kraus", "chain", "rounded name", "file", "two modes"])
def test_the_target_is_in_the_checkpoint(tmp_path, kind):
    experiment, n_max, file = EXPERIMENT, 2, tmp_path / "saved/target.npz"
    TWIST.process(5, n_max_in=1).save(file)
    own = channels.kraus(TWIST.process(6, n_max_in=3).kraus())
    targets = {"process": TWIST.process(4), "kraus": own, "chain": own.then(channels.squeezing(0.1, 1)), "file": file}
    targets["rounded name"] = channels.phase_shift(1000.004)  # its name says 1000
    if kind == "two modes":
        probes, n_max = [(0, 0), (0.3, 0), (0, 0.3j), (0.2, 0.2)], 1
        experiment = cq.simulate("beam-splitter:0.3:1", probes, samples=100)
        targets[kind] = channels.beam_splitter(0.3, 1).process(2)
    module = TomographyModule(experiment, n_max=n_max, target=targets[kind])
    loaded = reloaded(tmp_path, module, experiment, lambda: shutil.rmtree(file.parent))
    assert loaded.result().fidelity == pytest.approx(module.result().fidelity, abs=1e-7)
    assert loaded.hparams == module.hparams


def test_a_loaded_module_goes_on_and_takes_another_target(tmp_path):
    module = reloaded(tmp_path, TomographyModule(EXPERIMENT, n_max=2, method="rer", target=TWIST.process(4)))
    assert not module.result().converged
    trainer(tmp_path).fit(module)
    assert torch.equal(module.result().process.choi, quiet_fit(EXPERIMENT, n_max=2, method="rer").process.choi)
    other = TomographyModule.load_from_checkpoint(tmp_path / "a.ckpt", experiment=EXPERIMENT, target="kerr")
    assert other.result().settings["target"] == "kerr"


def test_a_loaded_module_has_no_result_for_other_data(tmp_path):
    other = cq.Experiment(EXPERIMENT.probes, cq.Homodyne(0.9))
    module = reloaded(tmp_path, TomographyModule(EXPERIMENT, n_max=2), other)
    for _ in range(2):
        with pytest.raises(cq.InputError, match="other data"):
            module.result()


def test_the_checkpoint_of_an_exception_resumes(tmp_path):
    failing = LambdaCallback(on_train_batch_end=lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        callbacks = [failing, OnExceptionCheckpoint(tmp_path)]
        trainer(tmp_path, callbacks=callbacks, enable_checkpointing=True).fit(TomographyModule(EXPERIMENT, n_max=2))
    module = TomographyModule(EXPERIMENT, n_max=2)
    trainer(tmp_path).fit(module, ckpt_path=tmp_path / "on_exception.ckpt", weights_only=True)
    assert torch.equal(module.result().process.choi, quiet_fit(EXPERIMENT, n_max=2).process.choi)


def test_a_checkpoint_with_no_learning_rate_resumes_under_its_monitor(tmp_path):
    reloaded(tmp_path, TomographyModule(EXPERIMENT, n_max=2))
    older, saved = Path(__file__).parents[1] / "release/format1/binned.ckpt", tmp_path / "a.ckpt"
    states = torch.load(older, weights_only=True)["optimizer_states"]
    torch.save({**torch.load(saved, weights_only=True), "optimizer_states": states}, saved)
    module, monitor = TomographyModule(EXPERIMENT, n_max=2), LearningRateMonitor()
    trainer(tmp_path, logger=CSVLogger(tmp_path), callbacks=[monitor]).fit(module, ckpt_path=saved, weights_only=True)
    assert module.result().converged and monitor.lrs["lr-SolverSteps"][0] == 1


def through_torch(module):
    torch.save(module, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("method", ["auto", "adam"])
def test_a_copy_has_the_result_and_goes_on_by_itself(tmp_path, method):
    settings = {"n_max": 2, "method": method, "max_iterations": 60, "tolerance": 1e-6}
    module, whole = TomographyModule(EXPERIMENT, **settings), quiet_fit(EXPERIMENT, **settings)
    unfitted = pickle.loads(pickle.dumps(module))
    trainer(tmp_path, max_steps=1, logger=CSVLogger(tmp_path)).fit(module)
    before = module.result()
    copies = [pickle.loads(pickle.dumps(module)), copy.deepcopy(module), through_torch(module)]
    for each in copies:
        assert each.result().gap == before.gap and torch.equal(each.result().process.choi, before.process.choi)
    for each in [unfitted, copies[1]]:
        trainer(tmp_path).fit(each)
        assert torch.equal(each.result().process.choi, whole.process.choi)
    torch.testing.assert_close(module.model.choi.detach(), before.process.choi)
