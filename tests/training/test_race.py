"""Estimates from outside: `assess` and `compare`, and the logs that put runs side by side."""

import sys
import time
import warnings

import numpy as np
import pytest
import torch
import yaml
from events import runs
from fake_device import imitated_cuda
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from problems import AMPLITUDES, TWISTED, quiet_fit
from tensorboard import context
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.plugins import base_plugin
from tensorboard.plugins.hparams import backend_context
from trainers import EXPERIMENT, trainer

import csqpt_torch as cq
from csqpt_torch._physics.catalog import as_channel
from csqpt_torch.training import TomographyModule

pytestmark = pytest.mark.filterwarnings("ignore::csqpt_torch.TomographyWarning")


@pytest.fixture(scope="module")
def best():
    return quiet_fit(EXPERIMENT, n_max=3, tolerance=1e-4)


def test_the_truth_is_not_the_optimum_and_its_report_says_so(best, tmp_path):
    truth = as_channel(TWISTED).process(3)
    with pytest.warns(cq.TomographyWarning, match="not the optimum"):
        result = cq.assess(EXPERIMENT, truth, target=TWISTED)
    shortfall = best.log_likelihood - cq.LogLikelihood(EXPERIMENT, 3)(truth.choi).item()
    assert not result.converged and 1 < shortfall <= result.gap < shortfall + 0.021
    assert result.fit_p_value > 0.01 and result.fidelity.process_squared == pytest.approx(1, abs=1e-6)
    assert result.diagnostics.gradient_error < 1e-10 and result.diagnostics.extremal_residual > 1e-3
    torch.testing.assert_close(result.process.choi, truth.choi)
    result.save(tmp_path)
    cq.write_report(EXPERIMENT, cq.load_result(tmp_path), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "is not the optimum" in page and "We reconstructed" not in page


@pytest.mark.parametrize("form", [lambda p: p, lambda p: p.choi.numpy(), lambda p: p.kraus().to(torch.complex64)])
def test_the_optimum_is_recognised_in_any_form(best, form):
    result = cq.assess(EXPERIMENT, form(best.process))
    assert result.converged and "not-optimal" not in result.warning_codes
    assert result.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-3)


def test_on_a_device_the_gap_is_as_sharp(best):
    with imitated_cuda():
        result = cq.assess(EXPERIMENT, torch.eye(4)[None], device="cuda")
    assert 0 <= result.gap - (best.log_likelihood - result.log_likelihood) < 0.021


def test_a_heralded_estimate_and_a_wrong_one():
    experiment = cq.simulate("photon-addition:0.1", AMPLITUDES, samples=500)
    fitted = quiet_fit(experiment, n_max=4, phase_invariant=True)
    assert cq.assess(experiment, fitted.process, phase_invariant=True).converged
    wrong = cq.assess(experiment, cq.channels.photon_addition(0.05).process(4), phase_invariant=True)
    assert wrong.fit_p_value < 1e-6 and not wrong.diagnosis and {"not-optimal", "misfit"} <= {*wrong.warning_codes}


@pytest.mark.parametrize(
    ("estimate", "keywords", "words"),
    [
        ("identity", {}, "needs a cut-off"),
        (torch.eye(4)[None], {"intervals": True}, "no intervals"),
        (torch.eye(4)[None], {"n_max": 5}, "has n_max = 3"),
        (1.1 * torch.eye(4)[None], {}, "not physical enough"),
        (torch.eye(10), {}, "needs its input's cut-off"),
    ],
)
def test_what_cannot_be_assessed_is_refused(estimate, keywords, words):
    with pytest.raises(cq.InputError, match=words):
        cq.assess(EXPERIMENT, estimate, **keywords)


def test_a_race_has_one_scale_and_a_run_for_each(best, tmp_path, monkeypatch):
    now, unbiased = [0.0], torch.eye(16, dtype=torch.complex128) / 4
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    score = cq.LogLikelihood.forward
    monkeypatch.setattr(cq.LogLikelihood, "forward", lambda *given: now.append(now.pop() + 100) or score(*given))

    def halving(likelihood):
        for step in range(1, 1000):
            now[0] += 1
            yield best.process.choi + 0.5**step * (unbiased - best.process.choi)

    def lazy(likelihood):
        yield from [torch.eye(likelihood.dim_in)[None]] * 3

    estimators = {"rer": "rer", "halving": halving, "lazy/one": lazy}
    race = cq.compare(EXPERIMENT, estimators, n_max=3, target=TWISTED, logdir=tmp_path)
    assert [result.stop_reason for result in race.values()] == ["converged", "converged", "ended"]
    assert race["halving"].seconds == race["halving"].iterations < 20  # none of the scoring counts
    assert race["halving"].log_likelihood == pytest.approx(best.log_likelihood, abs=0.1)
    assert "distance" in str(race) and len(race.plot().lines) == 4
    for name, result in race.items():
        logged = runs(tmp_path / name.replace("/", "_"))["version_0"]
        assert logged.Scalars("likelihood/log")[-1].value == pytest.approx(result.log_likelihood, abs=1e-3)
        assert logged.Scalars("fidelity/process")[-1].value == pytest.approx(result.fidelity.process_squared)
        assert logged.Scalars("fit/p_value")[-1].value == pytest.approx(result.fit_p_value)


def test_a_faulty_estimator_is_named():
    def greedy(likelihood):
        yield 1.1 * torch.eye(3)[None]

    for estimator, words in [(greedy, "'mine'.*not physical"), (lambda _: 1, "must be a generator"), (3, "'mine'")]:
        with pytest.raises(cq.InputError, match=words):
            cq.compare(EXPERIMENT, {"mine": estimator}, n_max=2)


def logged_run(folder, experiment, **settings):
    module = TomographyModule(experiment, **settings)
    trainer(folder, max_epochs=-1, logger=TensorBoardLogger(folder.parent, "", folder.name)).fit(module)
    return module.result(), runs(folder.parent)[folder.name]


@pytest.mark.parametrize("exact", [False, True])
def test_the_log_is_of_the_samples_even_while_the_fit_is_on_bins(exact, tmp_path):
    experiment = cq.simulate(TWISTED, AMPLITUDES[:3], samples=15_000)
    settings = {"n_max": 4, "phase_invariant": True, "exact": exact}
    result, logged = logged_run(tmp_path / "run", experiment, **settings)
    values = [entry.value for entry in logged.Scalars("likelihood/log")]
    start = cq.ChoiModel(4).log_likelihood(experiment).item()
    assert values[0] == pytest.approx(start, abs=0.01) and values[-1] == pytest.approx(result.log_likelihood, abs=0.01)
    assert len(values) > 20 and max(values) < result.log_likelihood + 0.5 and result.binned != exact


@pytest.mark.parametrize("method", ["rer", "lbfgs", "auto"])
def test_log_every_sets_the_entries_and_changes_no_step(method, tmp_path):
    settings = {"n_max": 2, "method": method, "code": "fock"}
    result, logged = logged_run(tmp_path / "run", EXPERIMENT, log_every=7, **settings)
    expected = sorted({*range(0, result.iterations, 7), result.iterations})
    assert [entry.step for entry in logged.Scalars("likelihood/log")] == expected
    assert result.log_likelihood == quiet_fit(EXPERIMENT, **settings).log_likelihood
    assert (np.diff([entry.value for entry in logged.Scalars("time/seconds")]) >= 0).all()
    assert logged.Scalars("gate/fidelity")[-1].value == pytest.approx(result.gate.fidelity.estimate)


def test_the_hparams_tab_has_the_columns_of_every_run(tmp_path):
    path = cq.save_experiment(EXPERIMENT, tmp_path / "data")
    logged_run(tmp_path / "logs/a", path, n_max=1)
    logged_run(tmp_path / "logs/b", cq.load_experiment(path), n_max=2, input_state="fock:1")
    events = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(tmp_path / "logs"))
    events.Reload()
    provider = data_provider.MultiplexerDataProvider(events, str(tmp_path / "logs"))
    backend, request = backend_context.Context(base_plugin.TBContext(data_provider=provider)), context.RequestContext()
    shown = backend.experiment_from_metadata(request, "", True, backend.hparams_metadata(request, ""), None)
    assert {"likelihood/gap", "state/purity", "fit/p_value"} <= {info.name.tag for info in shown.metric_infos}
    assert shown.hparam_infos[0].name == "data" and shown.metric_infos[0].name.tag == "likelihood/log"
    first, second = (yaml.safe_load((tmp_path / "logs" / run / "hparams.yaml").read_text()) for run in "ab")
    assert first["data"] == str(path) and first["data_hash"] == second["data_hash"]


def test_lightning_cli_drives_a_module_that_loads_again_from_its_checkpoint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["run"])
    path = cq.save_experiment(EXPERIMENT, "data")
    model = [f"--model.experiment={path}", "--model.n_max=2", "--model.phase_invariant=true", "--model.log_every=5"]
    with warnings.catch_warnings(action="ignore"):
        cli = LightningCLI(TomographyModule, args=["fit", *model, "--trainer.max_epochs=-1"])
    expected = quiet_fit(EXPERIMENT, n_max=2, phase_invariant=True).log_likelihood
    assert cli.model.result().log_likelihood == pytest.approx(expected, abs=1e-6)
    again = TomographyModule.load_from_checkpoint(cli.trainer.checkpoint_callback.best_model_path)
    assert again.result().log_likelihood == pytest.approx(expected, abs=1e-6)
