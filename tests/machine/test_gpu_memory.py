"""Caches, chunks and batches on an imitated GPU that is small or shared, and running out of memory at each stage."""

import errno
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from fake_device import imitated_cuda
from problems import AMPLITUDES, TWISTED, histogrammed, quiet_fit
from test_imitated_gpu import started, twisted

import csqpt_torch as cq
from csqpt_torch._core import batch
from csqpt_torch._core.newton.problem import NewtonProblem
from csqpt_torch._core.solvers.rer import AcceleratedRer
from csqpt_torch._fit.model import model_for
from csqpt_torch._fit.run import Run
from csqpt_torch._fit.settings import checked_settings
from csqpt_torch._inference.error_bars.bounds.solver import ProfileSolver
from csqpt_torch._inference.error_bars.threshold import Threshold
from csqpt_torch._support.limits import free_memory
from csqpt_torch._support.machine.devices import Ranks
from csqpt_torch._support.machine.shortage import explaining_shortage
from csqpt_torch._training.checkpoint import read_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::csqpt_torch.TomographyWarning", "ignore:::lightning")
GPU = torch.device("cuda:0")


def fail(*_, **__):
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")


def test_free_memory_counts_other_programs_the_pool_and_the_allowed_fraction(monkeypatch):
    with imitated_cuda(memory=10e9), monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "mem_get_info", lambda device: (3e9, 10e9))
        patch.setattr(torch.cuda, "memory_reserved", lambda device: 2e9)
        patch.setattr(torch.cuda, "memory_allocated", lambda device: 0.5e9)
        assert free_memory(GPU) == 4.5e9
        patch.setattr(torch.cuda, "get_per_process_memory_fraction", lambda device: 0.25)
        assert free_memory(GPU) == 2e9


@pytest.mark.parametrize(
    ("free", "free_later", "least_held", "most_held"),
    [(1e9, 1e9, 5e6, 5.5e6), (8e6, 8e6, 2e6, 2.8e6), (1e9, 8e6, 0, 0.5e6), (1.2e6, 1.2e6, 0, 0.45e6)],
    ids=["room for all", "room for some", "filled by others later", "no room for the samples"],
)
def test_the_cache_follows_what_others_leave_free(free, free_later, least_held, most_held):
    experiment = twisted(samples=12_000)  # 0.4 MB of samples, with 4.8 MB of features
    on_cpu = cq.ChoiModel(5, phase_invariant=True)
    with imitated_cuda(memory=24e9) as gpu:
        gpu.others = 24e9 - free
        model = cq.ChoiModel(5, phase_invariant=True, device="cuda")
        values = [model.step(experiment)]
        gpu.others = 24e9 - free_later
        values.append(model.step(experiment))
        assert least_held < gpu.allocated < most_held
    assert values == pytest.approx([on_cpu.step(experiment), on_cpu.step(experiment)], abs=1e-7)


@pytest.mark.parametrize("data", [lambda: twisted(samples=700), lambda: histogrammed(twisted(), 60, 60)])
def test_a_newton_step_fits_in_half_of_what_it_takes_when_there_is_room(data, monkeypatch):
    monkeypatch.setattr("csqpt_torch._experiment.problem.Problem.coarse_parts", lambda *_: None)
    experiment = data()

    def step():
        run = started(experiment, "cuda", n_max=4, n_max_in=0, method="newton")
        run.advance()
        return run.maximiser.log_likelihood

    with imitated_cuda() as roomy:
        expected = step()
    with imitated_cuda(memory=roomy.peak / 2):
        assert step() == pytest.approx(expected, abs=1e-6)


def test_batches_of_bounds_and_replicas_follow_the_memory(fitted, monkeypatch):
    batches, affordable = [], batch.affordable_batch
    monkeypatch.setattr(batch, "affordable_batch", lambda *given: batches.append(affordable(*given)) or batches[-1])
    replicas, bounds = [], []
    for memory in (1e10, 5e5):
        monkeypatch.setattr("csqpt_torch._support.limits.total_memory", lambda memory=memory: memory)
        replicas.append(cq.bootstrap(fitted.experiment, fitted.result, cq.Process.transition_table, replicas=3))
        threshold = Threshold(started(fitted.experiment, "cpu").unbinned, fitted.experiment.detector, 0.95)
        bounds.append(ProfileSolver(threshold).search.batch)
    assert batches == [16, 1] and bounds == [32, 1]
    np.testing.assert_allclose(*replicas, atol=1e-9)


def test_what_cannot_fit_is_refused_before_it_starts():
    with imitated_cuda() as gpu:
        gpu.others = 23.9e9
        with pytest.raises(cq.InputError, match=r"there are 0\.1 GB free on cuda:0\. Lower the cut-off.*'cpu'"):
            cq.fit(twisted(), n_max=25, device="cuda")
    assert gpu.peak == 0


def test_ranks_plan_for_the_least_memory_among_them():
    def reduce(values):  # the other rank has 0.1 MB
        if values.shape == (2,):
            values[1] += 1e5

    experiment = twisted()
    settings = checked_settings(experiment, n_max=5)
    run = Run(experiment, settings, model_for(experiment, settings, "cpu").factor, Ranks(0, 2, reduce))
    assert run.layout.memory == 1e5 and not NewtonProblem(run.unbinned).fits_in_memory


@pytest.mark.parametrize("fits", [True, False], ids=["fewer directions", "no Newton steps"])
def test_a_checkpoint_goes_on_where_there_is_less_memory(fits, monkeypatch):
    experiment = cq.simulate(TWISTED, AMPLITUDES, samples=3000)
    run = started(experiment, "cpu", n_max=3)
    run.advance(), run.advance()
    assert run.maximiser.solver.newton.curvature.strengths.shape[-1] > 2
    if fits:
        monkeypatch.setattr("csqpt_torch._core.newton.problem._MOST_ROWS", 2 * len(AMPLITUDES))
    else:
        monkeypatch.setattr("csqpt_torch._core.newton.problem._OPERATOR_COPIES", 1e12)
    resumed = started(experiment, "cpu", run.state_dict(), n_max=3)
    while resumed.stop_reason is None:
        resumed.advance()
    assert resumed.stop_reason == "converged"
    assert resumed.maximiser.log_likelihood <= run.maximiser.upper_bound


@pytest.mark.parametrize(
    ("error", "where"),
    [
        (fail, "The GPU"),
        (RuntimeError("CUDA error: out of memory"), "The GPU"),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"), "The GPU"),
        (RuntimeError("CUSOLVER_STATUS_INTERNAL_ERROR, when calling `cusolverDnCreate(handle)`"), "The GPU"),
        (RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 8 bytes."), "This process"),
        (OSError(errno.ENOMEM, "Cannot allocate memory"), "This process"),
        (lambda: torch.empty(2**58), "This process"),
        (lambda: np.empty(2**58), "This process"),
    ],
)
def test_every_form_of_shortage_is_explained_and_is_still_caught_as_before(error, where):
    with pytest.raises(cq.InputError, match=f"^{where} ran out of memory here. Do less. Or ") as caught:  # noqa: SIM117
        with explaining_shortage("outside"), explaining_shortage("here", "Do less."):
            raise error() if callable(error) else error
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, torch.OutOfMemoryError) and isinstance(copy, MemoryError)


def test_other_errors_pass_as_they_are():
    with pytest.raises(RuntimeError, match="illegal memory access"), explaining_shortage("here"):
        raise RuntimeError("CUDA error: an illegal memory access was encountered")


@pytest.fixture(scope="module")
def fitted():
    experiment = twisted()
    return SimpleNamespace(experiment=experiment, result=quiet_fit(experiment, n_max=2, phase_invariant=True))


# What fails, and the stage that is named
STAGES = {
    "_inference.cutoffs.records_of": "while choosing the cut-offs. Set n_max",
    "_core.layout.Layout": "while setting up the fit",
    "_core.span.ProbeMap": "while setting up the fit",
    "_fit.assessment.determinacy_warnings": "while setting up the fit",
    "_core.maximise.simple_gap": "in a step of the fit",
    "_fit.run.diagnose": "in the autograd checks",
    "_core.layout.Layout.to_dense_on_host": "while writing out the process",
    "_fit.assessment.goodness_of_fit": "in the test of fit",
    "_fit.assessment.process_fidelity": "while finding the fidelities",
    "_experiment.problem.Problem.calibrated": "in the intervals",
    "_inference.error_bars.bounds.solver.ProfileSolver.highest": "in the intervals",
}


@pytest.mark.parametrize("failing", STAGES)
def test_a_fit_names_the_stage_at_which_memory_ran_out(failing, fitted, monkeypatch):
    monkeypatch.setattr(f"csqpt_torch.{failing}", fail)
    n_max = None if "cutoffs" in failing else 2
    with pytest.raises(cq.InputError, match=f"ran out of memory {STAGES[failing]}.*device 'cpu'"):
        cq.fit(fitted.experiment, n_max=n_max, phase_invariant=True, target=TWISTED, intervals=True)


def test_the_bootstrap_gives_the_remedy_and_releases_the_device(fitted, monkeypatch):
    monkeypatch.setattr(AcceleratedRer, "step", fail)
    with imitated_cuda() as gpu:
        with pytest.raises(cq.InputError, match="ran out of memory in the bootstrap") as kept_by_a_notebook:
            cq.bootstrap(fitted.experiment, fitted.result, cq.Process.transition_table, replicas=2, device="cuda")
        assert kept_by_a_notebook.tb and gpu.peak > gpu.allocated == 0


def test_a_profile_gives_the_remedy_and_works_again_afterwards(fitted, monkeypatch):
    profile = cq.Profile(fitted.experiment, fitted.result)
    expected = profile.transition(0, 0)
    with monkeypatch.context() as patch:
        patch.setattr(torch.linalg, "cholesky_ex", fail)
        for work in (lambda: profile.transition(0, 0), lambda: cq.Profile(fitted.experiment, fitted.result)):
            with pytest.raises(cq.InputError, match=r"ran out of memory in the intervals.*use bootstrap"):
                work()
    assert profile.transition(0, 0) == expected


def test_the_command_keeps_the_fit_when_the_intervals_run_out_and_the_cpu_finishes(csqpt, monkeypatch, fitted):
    cq.save_experiment(fitted.experiment, "data")
    command = "fit data --out run --n-max 2 --phase-invariant --intervals --keep 0 --no-log"
    with monkeypatch.context() as patch, imitated_cuda():
        patch.setattr("csqpt_torch._fit.intervals.ProfileSolver", fail)
        status, printed = csqpt(command, "--device cuda")
    assert status == 2 and "ran out of memory in the intervals" in printed
    steps = read_checkpoint(Path("run/checkpoint.pt"))["run"]["climb"]["iterations"]
    assert csqpt(command, "--resume")[0] == 0
    result = cq.load_result("run")
    assert result.intervals and result.iterations == steps == fitted.result.iterations
