"""Every callback and logger that Lightning exports, in a user's Trainer."""

import csv
import sys
from unittest import mock

import pytest
import torch
from events import TAGS, runs
from lightning.pytorch import callbacks as c
from lightning.pytorch import loggers
from lightning.pytorch.utilities import rank_zero_only
from problems import quiet_fit
from trainers import EXPERIMENT, trainer

import csqpt_torch as cq
from csqpt_torch.training import TomographyModule

pytestmark = [
    pytest.mark.filterwarnings("ignore::csqpt_torch.TomographyWarning", "ignore:::lightning"),
    pytest.mark.usefixtures("undiagnosed"),
]
STEPS = [*range(16), *range(16, 32, 2), *range(32, 61, 4)]  # that are logged by default, of 60
SETTINGS = {"n_max": 2, "method": "rer-plain", "max_iterations": 60, "tolerance": 1e-9}


class Freezer(c.BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.model)


class Writer(c.BasePredictionWriter):
    def write_on_batch_end(self, trainer, module, prediction, *_):
        self.written = prediction


WORKING = {
    "BasePredictionWriter": lambda folder: Writer(),
    "Callback": lambda folder: c.Callback(),
    "Checkpoint": lambda folder: c.Checkpoint(),
    "DeviceStatsMonitor": lambda folder: c.DeviceStatsMonitor(),
    "EarlyStopping": lambda folder: c.EarlyStopping("likelihood/log", mode="max"),
    "LambdaCallback": lambda folder: c.LambdaCallback(on_train_end=lambda trainer, module: module.result()),
    "LearningRateMonitor": lambda folder: c.LearningRateMonitor(log_momentum=True, log_weight_decay=True),
    "ModelCheckpoint": lambda folder: c.ModelCheckpoint(folder, monitor="likelihood/gap", save_weights_only=True),
    "ModelSummary": lambda folder: c.ModelSummary(max_depth=-1),
    "OnExceptionCheckpoint": lambda folder: c.OnExceptionCheckpoint(folder),
    "ProgressBar": lambda folder: c.ProgressBar(),
    "RichModelSummary": lambda folder: pytest.importorskip("rich") and c.RichModelSummary(),
    "RichProgressBar": lambda folder: pytest.importorskip("rich") and c.RichProgressBar(),
    "SpikeDetection": lambda folder: c.SpikeDetection(warmup=0),
    "ThroughputMonitor": lambda folder: c.ThroughputMonitor(lambda batch: 1, window_size=2),
    "Timer": lambda folder: c.Timer("00:01:00:00"),
    "TQDMProgressBar": lambda folder: c.TQDMProgressBar(),
}
REMOVED = {
    "BackboneFinetuning": c.BackboneFinetuning,
    "BaseFinetuning": Freezer,
    "BatchSizeFinder": c.BatchSizeFinder,
    "EMAWeightAveraging": lambda: c.EMAWeightAveraging(),
    "GradientAccumulationScheduler": lambda: c.GradientAccumulationScheduler({0: 2}),
    "LearningRateFinder": c.LearningRateFinder,
    "ModelPruning": lambda: c.ModelPruning("l1_unstructured"),
    "StochasticWeightAveraging": lambda: c.StochasticWeightAveraging(0.1, swa_epoch_start=1),
    "WeightAveraging": c.WeightAveraging,
}


@pytest.fixture(scope="module")
def alone():
    return quiet_fit(EXPERIMENT, **SETTINGS)


def fitted(folder, **keywords):
    module = TomographyModule(EXPERIMENT, **SETTINGS)
    trainer(folder, **keywords).fit(module)
    return module


def assert_same(module, result):
    assert torch.equal(module.result().process.choi, result.process.choi)
    assert module.result().evaluations == result.evaluations
    torch.testing.assert_close(module.model.choi.detach(), result.process.choi)


class Recorder(loggers.Logger):
    name, version = "recorder", 0

    def __init__(self):
        super().__init__()
        self.entries, self.settings = [], {}

    @rank_zero_only
    def log_metrics(self, metrics, step=None):
        self.entries += [(tag, step, value) for tag, value in metrics.items()]

    def log_hyperparams(self, params):
        self.settings = dict(params)

    def curve(self, wanted):
        return {step: value for tag, step, value in self.entries if tag == wanted}


@pytest.mark.parametrize("name", c.__all__)
def test_each_callback_leaves_the_fit_as_it_is(tmp_path, alone, name):
    if name in REMOVED:
        with pytest.warns(UserWarning, match="is removed from the Trainer"):
            module = fitted(tmp_path, max_epochs=9, callbacks=[REMOVED[name]()])
    else:
        if name == "DeviceStatsMonitor":
            pytest.importorskip("psutil")
        callback = WORKING[name](tmp_path)
        switches = {"enable_checkpointing": "Checkpoint" in name, "enable_progress_bar": "Bar" in name}
        module = fitted(tmp_path, callbacks=[callback], logger=Recorder(), log_every_n_steps=1, **switches)
        assert callback in module.trainer.callbacks
    assert_same(module, alone)


@pytest.mark.parametrize(
    "keywords",
    [{"barebones": True}, {"precision": "bf16-mixed"}, {"detect_anomaly": True}, {"min_epochs": 5}],
    ids=lambda keywords: next(iter(keywords)),
)
def test_the_trainers_switches(tmp_path, alone, keywords):
    assert_same(fitted(tmp_path, **keywords), alone)


def test_prediction_gives_the_outputs(tmp_path, alone):
    writer, rho = Writer(), torch.tensor([[0.5, 0.5j, 0], [-0.5j, 0.5, 0], [0, 0, 0]], dtype=torch.complex128)
    trainer(tmp_path, callbacks=[writer]).predict(fitted(tmp_path), torch.utils.data.DataLoader([rho]))
    torch.testing.assert_close(writer.written[0], alone.process.apply(rho))


def test_a_run_of_one_stride_draws_curves_from_the_unbiased_process(tmp_path):
    module = TomographyModule(EXPERIMENT, n_max=2, max_iterations=10, target="identity")
    trainer(tmp_path, logger=loggers.TensorBoardLogger(tmp_path)).fit(module)
    (events,) = runs(tmp_path).values()
    for tag in TAGS | {"fidelity/process"}:
        is_dense = tag.startswith(("likelihood", "constraint")) and tag != "likelihood/gain"
        assert [point.step for point in events.Scalars(tag)] == (STEPS[:11] if is_dense else [0, 10]), tag
    start = float(cq.ChoiModel(2).log_likelihood(EXPERIMENT).detach())
    assert events.Scalars("likelihood/log")[0].value == pytest.approx(start, rel=1e-6)
    assert events.Scalars("likelihood/gap")[0].value >= quiet_fit(EXPERIMENT, n_max=2).log_likelihood - start


def test_a_resumed_run_logs_from_where_it_was_and_no_step_twice(tmp_path):
    fitted(tmp_path, max_steps=2).trainer.save_checkpoint(tmp_path / "a.ckpt")
    logger, module = Recorder(), TomographyModule(EXPERIMENT, **SETTINGS)
    trainer(tmp_path, logger=logger, min_epochs=6).fit(module, ckpt_path=tmp_path / "a.ckpt", weights_only=True)
    assert [step for tag, step, _ in logger.entries if tag == "likelihood/gap"] == STEPS[-6:]


def test_the_csv_file_is_current_at_every_step(tmp_path):
    logger, seen = loggers.CSVLogger(tmp_path), []

    def look(*_):
        with open(f"{logger.log_dir}/metrics.csv", newline="") as file:
            seen.append([int(row["step"]) for row in csv.DictReader(file)])

    fitted(tmp_path, logger=logger, callbacks=[c.LambdaCallback(on_train_batch_end=look)])
    assert seen == [STEPS[: STEPS.index(last) + 1] for last in (20, 40, 60)]


@pytest.mark.parametrize("name", sorted({*loggers.__all__} - {"Logger", "CSVLogger", "TensorBoardLogger"}))
def test_the_loggers_of_services_hand_the_values_to_their_clients(tmp_path, monkeypatch, alone, name):
    """Lightning's own methods run, on a stand-in for the service's client."""
    client, kind = mock.MagicMock(), getattr(loggers, name)
    entities = mock.Mock(Metric=dict, Param=dict)
    monkeypatch.setitem(sys.modules, "mlflow.entities", entities)
    client.__internal_api__log_metrics__, client.__internal_api__log_parameters__ = client.metrics, client.parameters

    class Connected(Recorder):
        experiment, run, run_id, LOGGER_JOIN_CHAR, PARAMETERS_KEY = client, client, "run", "-", "parameters"
        log_metrics, log_hyperparams = kind.log_metrics, kind.log_hyperparams

        def _require_experiment(self):
            return client

        def _construct_path_with_prefix(self, *keys):
            return "/".join(keys)

    monkeypatch.setitem(sys.modules, "neptune.utils", mock.Mock(stringify_unsupported=dict))
    monkeypatch.setitem(sys.modules, "neptune.exceptions", mock.Mock(InactiveRunException=OSError))
    logger = Connected()
    vars(logger).update(_prefix="", _wandb_init={}, _log_batch_kwargs={}, _step=0)
    fitted(tmp_path, logger=logger)
    sent = str(client.mock_calls)
    assert "rer-plain" in sent and repr(alone.history[-1, 2].item()) in sent


def test_an_independent_fit_logs_from_any_task_of_a_job(tmp_path, monkeypatch, csqpt):
    monkeypatch.setattr(rank_zero_only, "rank", 3)  # what Lightning reads from SLURM_PROCID as it loads
    logger = Recorder()
    fitted(tmp_path, logger=logger)
    assert [*logger.curve("likelihood/gap")] == STEPS
    monkeypatch.setattr(rank_zero_only, "rank", 3)
    for name, value in {"SLURM_PROCID": "3", "SLURM_NTASKS": "4", "LOCAL_RANK": "3"}.items():
        monkeypatch.setenv(name, value)
    cq.save_experiment(EXPERIMENT, "data")
    monkeypatch.setattr("csqpt_torch._cli.finishing.write_report", lambda *_, **__: None)
    assert csqpt("fit data --out run --n-max 2")[0] == 0
    assert len(runs(tmp_path / "logs")["version_0"].Scalars("likelihood/gap")) > 1
