"""Everything that takes a device, under CUDA's rules. To cover another path, add a line to CASES."""

import contextlib
import functools
import io
import re
from pathlib import Path

import numpy as np
import pytest
import torch
import torchgen
from fake_device import imitated_cuda
from problems import AMPLITUDES, QUBIT_KETS, TWISTED, Click, clicks, histogrammed, quiet_fit, random_process, with_data

import csqpt_torch as cq
from csqpt_torch._core.maximise import Certified
from csqpt_torch._core.solvers import METHODS
from csqpt_torch._detectors.base import Detector
from csqpt_torch._fit.model import model_for
from csqpt_torch._fit.run import Run
from csqpt_torch._fit.settings import checked_settings

INVARIANT = {"phase_invariant": True}
PAIRS = [(0.3, 0), (0.2, 0.2j), (0.25j, -0.2)]
LOW_RANK = {
    "csqpt_torch._core.solvers.low_rank._SMALLEST_LOW_RANK": 0,
    "csqpt_torch._core.solvers.low_rank._FIRST_COLUMNS": 1,
}
INTERVALS = {"intervals": True, "keep": 0}
LOW_RANK_BOUNDS = LOW_RANK | {
    "csqpt_torch._inference.error_bars.bounds.solver.LowRankSearch.expected_cost": lambda likelihood: 0,
    "csqpt_torch._inference.error_bars.bounds.low_rank_search._STRIDE": 3,
    "csqpt_torch._inference.error_bars.bounds.low_rank_search._MOST_STRIDES": 3,
}
# The imitation is slow, so a case takes short strides, and ends with no tight bound unless it asks for one.
TIGHT = {"csqpt_torch._core.maximise.Certified.tighten": Certified.tighten}
BRIEF = {"csqpt_torch._core.solvers.base.Solver.stride": 2, **dict.fromkeys(TIGHT, lambda maximiser: None)}


def twisted(detector=None, samples=200):
    return cq.simulate(TWISTED, AMPLITUDES[2:4], samples=samples, detector=detector or cq.Homodyne(0.8))


def heralded():
    return cq.simulate("photon-addition,kerr", AMPLITUDES[2:4], samples=200, detector=cq.Homodyne(0.7))


def many():
    return twisted(samples=10_000)


def digitised():
    return with_data(twisted(samples=2000), lambda r: cq.HomodyneSamples(r.phase, (r.quadrature * 2).round() / 2))


def qubits():
    kets = np.array(QUBIT_KETS) / np.linalg.norm(QUBIT_KETS, axis=1, keepdims=True)
    povm = cq.Povm(np.einsum("kj,kl->kjl", kets, kets.conj()).reshape(3, 2, 2, 2))
    return cq.simulate(random_process(1, dim_out=2), QUBIT_KETS, samples=300, detector=povm)


def mixed():
    return cq.simulate(TWISTED, [np.diag([0.7, 0.3]), np.array([[0.5, 0.3j], [-0.3j, 0.5]])], samples=200)


def uncertain(experiment, **more):
    return cq.Experiment(experiment.probes, experiment.detector, cq.Uncertainty(0.02, 0.01, **more))


def scattered_grids():
    beta = np.random.default_rng(0).normal(0, 0.7, (20, 2)).view(complex)
    drawn = cq.simulate(TWISTED, AMPLITUDES[2:4], detector=cq.Wigner(noise=0.1), displacements=beta)
    return cq.Experiment(drawn.probes, drawn.detector, cq.Uncertainty(full_scale=0.02, background=0.01))


def case(data, patches=None, **settings):
    """`data` makes the experiment. `patches` are constants that lead a small problem down a large one's path."""
    return data, BRIEF | (patches or {}), {"n_max": 2, "max_iterations": 3, **settings}


CASES = {
    "no symmetry": case(twisted, TIGHT),  # the test of checkpoints runs every solver on this one
    **{
        f"{method}, heralded": case(heralded, method=method, max_iterations=2, **INVARIANT)
        for method in list(METHODS)[1:]
    },
    **{f"{method}, thin": case(twisted, LOW_RANK, method=method, max_iterations=6) for method in ("rer", "lbfgs")},
    **{f"{rule} dilution": case(twisted, dilution=rule, max_iterations=1) for rule in ("optimal", "adaptive")},
    "heralded": case(heralded, TIGHT, **INVARIANT),
    "binned": case(many, target=TWISTED),
    "guided by bins": case(many, exact=True, max_iterations=None, tolerance=1, **INVARIANT),
    "histograms": case(lambda: histogrammed(twisted())),
    "digitised": case(digitised),
    "jitter and noise": case(lambda: twisted(cq.Homodyne(0.8, phase_noise=0.1, dark_noise=0.05))),
    "heterodyne": case(lambda: twisted(cq.Heterodyne())),
    "heterodyne, binned": case(lambda: twisted(cq.Heterodyne(), 10_000)),
    "parity": case(lambda: twisted(cq.Parity())),
    "counting": case(lambda: twisted(cq.Counting())),
    "characteristic": case(lambda: twisted(cq.Characteristic(noise=0.1))),
    "wigner": case(lambda: twisted(cq.Wigner(noise=0.1))),
    "wigner, scattered, intervals": case(scattered_grids, **INTERVALS, **INVARIANT),
    "yes or no": case(lambda: twisted(cq.YesNo(0.9, (0.05, 0.02)))),
    "povm": case(qubits, n_max=1),
    "a user's detector": case(lambda: clicks(TWISTED, AMPLITUDES[2:4])),
    "mixed probes": case(mixed, n_max_in=1),
    "two modes": case(lambda: cq.simulate("beam-splitter:0.3:1", PAIRS, samples=100), TIGHT, n_max=1, **INVARIANT),
    "intervals": case(heralded, n_max_in=1, rescale=2, **INTERVALS, **INVARIANT),
    "intervals, uncertain homodyne": case(lambda: uncertain(twisted(), vacuum_variance=0.02), **INTERVALS, **INVARIANT),
    "intervals, uncertain parity, thin": case(lambda: uncertain(twisted(cq.Parity(0.8))), LOW_RANK_BOUNDS, **INTERVALS),
}


@functools.cache
def native_functions():
    """PyTorch's own table of kernels, which a CPU build has too."""
    table = Path(torchgen.__file__).parent.joinpath("packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    return {entry.partition("(")[0]: entry for entry in table.split("\n- func: ")}


@functools.cache
def runs_on_cuda(name):
    entry = native_functions()[name]
    if re.search(r"^ +[\w, ]*\b(CUDA|Composite\w+|Generic)\b[\w, ]*:", entry, re.MULTILINE):
        return True
    delegate = re.search(r"structured_delegate: (\S+)", entry)
    return runs_on_cuda(delegate[1]) if delegate else "dispatch:" not in entry


def operators_without_cuda_kernels(gpu):
    names = {kernel.name().removeprefix("aten::") for kernel, _ in gpu.kernels}
    return {name for name in names if not runs_on_cuda(name)}


@pytest.mark.parametrize("name", CASES)
def test_a_fit_keeps_to_its_device_and_agrees_with_the_cpu(name, monkeypatch):
    data, patches, settings = CASES[name]
    for target, value in patches.items():
        monkeypatch.setattr(target, value)
    experiment = data()
    expected = quiet_fit(experiment, **settings)
    with imitated_cuda() as gpu:
        found = quiet_fit(experiment, **settings, device="cuda:1")
        assert found.process.choi.device.type == "cpu" and found.settings["device"] == "cuda:1"
    assert found.iterations == expected.iterations
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)
    torch.testing.assert_close(found.process.choi, expected.process.choi, atol=1e-7, rtol=0)
    if expected.intervals:
        np.testing.assert_allclose(found.intervals.upper, expected.intervals.upper, atol=1e-7)
    assert gpu.kernels and not operators_without_cuda_kernels(gpu)
    assert not {dtype for _, dtype in gpu.kernels} & {torch.float32, torch.complex64}


def test_every_detector_has_a_case():
    public = {each for each in map(cq.__getattr__, cq.__all__) if isinstance(each, type) and issubclass(each, Detector)}
    assert {type(data().detector) for data in {data for data, _, _ in CASES.values()}} == public - {
        cq.CustomDetector
    } | {Click}


def test_error_bars_keep_to_their_device_and_agree_with_the_cpu(monkeypatch):
    monkeypatch.setattr("csqpt_torch._core.solvers.base.Solver.stride", 2)
    monkeypatch.setattr("csqpt_torch._core.batch._STRIDE", 5)
    experiment = qubits()
    result = quiet_fit(experiment, n_max=1, tolerance=1)

    def error_bars(device):
        def resampled(replicas):
            return cq.bootstrap(experiment, result, cq.Process.transition_table, replicas=replicas, device=device)

        batched = resampled(2)
        with monkeypatch.context() as patch:
            patch.setattr("csqpt_torch._core.batch._LARGE_FOR_RER", 1)
            single = resampled(1)
        return batched, single, cq.Profile(experiment, result, device=device).element(0, 1, 0, 1, part="imag")

    expected = error_bars("cpu")
    with imitated_cuda() as gpu:
        found = error_bars("cuda:1")
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)
    assert gpu.kernels and not operators_without_cuda_kernels(gpu)


def started(experiment, device, saved=None, **settings):
    settings = checked_settings(experiment, **{"n_max": 2, **settings})
    run = Run(experiment, settings, model_for(experiment, settings, device).factor, saved=saved)
    if saved:
        run.load_state_dict(saved)
    return run


def stated_waits(row):
    """The two numbers of a row of the table in the docs: for one phase-invariant mode, and otherwise."""
    page = (Path(__file__).parents[2] / "docs/reference/machines.md").read_text(encoding="utf-8")
    return [int(number) for number in re.search(rf"^\| {row} \| (\d+) \| (\d+) \|", page, re.MULTILINE).groups()]


@pytest.mark.parametrize("invariant", [True, False])
@pytest.mark.parametrize("method", [method for method in METHODS if method != "auto"])
def test_a_step_waits_no_more_often_than_the_docs_say_and_sums_in_a_fixed_order(method, invariant):
    experiment = heralded() if invariant else twisted()
    with imitated_cuda() as gpu, torch.no_grad():
        solver = started(experiment, "cuda", method=method, phase_invariant=invariant).maximiser.solver
        solver.advance(2)  # the first steps send constants
        for remembered in (2, 3):
            gpu.waits.clear()
            solver.advance(1)
            for_history = 2 * remembered if method == "lbfgs" else 0
            assert gpu.waits.total() - for_history <= stated_waits(f"`{method}`")[not invariant], gpu.waits
    assert not gpu.unordered_sums


@pytest.mark.parametrize("invariant", [True, False])
def test_a_look_at_the_certificate_waits_no_more_often_than_the_docs_say(invariant, monkeypatch):
    monkeypatch.setattr("csqpt_torch._core.solvers.base.Solver.stride", 2)
    experiment = heralded() if invariant else twisted()
    with imitated_cuda() as gpu:
        run = started(experiment, "cuda", method="rer", phase_invariant=invariant, tolerance=1e-6)
        run.advance()
        gpu.waits.clear()
        run.advance()
    allowed = 2 * stated_waits("`rer`")[not invariant] + stated_waits("a look at the certificate")[not invariant]
    assert gpu.waits.total() <= allowed, gpu.waits
    assert not gpu.unordered_sums


@pytest.mark.parametrize("method", METHODS)
def test_a_checkpoint_goes_from_the_cpu_to_a_gpu_and_back(method, monkeypatch):
    monkeypatch.setattr("csqpt_torch._core.solvers.base.Solver.stride", 2)
    monkeypatch.setattr("csqpt_torch._core.solvers.projected.ProjectedGradient.stride", 1)
    experiment, settings = twisted(), {"method": method, "tolerance": 1e-6}
    unbroken, file = started(experiment, "cpu", **settings), None
    for device in ("cpu", "cuda:1", "cpu"):
        with contextlib.nullcontext() if device == "cpu" else imitated_cuda():
            saved = file and torch.load(io.BytesIO(file.getvalue()), map_location="cpu", weights_only=True)
            run, file = started(experiment, device, saved, **settings), io.BytesIO()
            run.advance()
            torch.save(run.state_dict(), file)
        assert (b"cuda:1" in file.getvalue()) == (device != "cpu")
        unbroken.advance()
    assert run.maximiser.iterations == unbroken.maximiser.iterations
    torch.testing.assert_close(run.process().choi, unbroken.process().choi, atol=1e-9, rtol=0)


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.inference_mode])
@pytest.mark.parametrize(
    "mistake",
    [
        lambda x, host: x + host,
        lambda x, host: np.asarray(x),
        lambda x, host: x @ host,
        lambda x, host: x + x.to("cuda:1"),
        lambda x, host: torch.randn(3, device="cuda", generator=torch.Generator()),
        lambda x, host: host[x.long()],
        lambda x, host: torch.stack([x[0], host[0]]),
        lambda x, host: x.index_select(0, host.long()),
        lambda x, host: host.sum().add_(x.sum()),
        lambda x, host: (x[1:] * 2).exp().detach().numpy(),
        lambda x, host: x.new_zeros(3) + host,
        lambda x, host: x.new_zeros(10**4),
    ],
)
def test_the_imitation_refuses_what_cuda_refuses(mistake, mode):
    with imitated_cuda(memory=1e4), mode(), pytest.raises((RuntimeError, TypeError), match=r"device|out of memory"):
        mistake(torch.ones(3, device="cuda"), torch.ones(3))


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_the_imitation_keeps_conjugates(device):
    with imitated_cuda(), torch.inference_mode():
        rows = torch.tensor([[1j, 2j]], device=device)
        assert torch.linalg.vecdot(rows, rows).item() == 5


def test_the_imitation_allows_what_cuda_allows_and_counts_waits_and_bytes():
    with imitated_cuda() as gpu:
        x, host = torch.ones(3, device="cuda"), torch.ones(3, requires_grad=True)
        assert (x * host[0]).is_cuda and x[host.long()].is_cuda
        (host.cuda()[1:] ** 2).sum().backward()
        assert host.grad.tolist() == [0, 2, 2] and not host.grad.is_cuda
        gpu.waits.clear()
        float(x[0]), x.tolist(), x.cpu(), torch.linalg.cholesky(x.diag()), torch.linalg.inv_ex(x.diag())
        assert (gpu.waits.total(), gpu.allocated) == (4, 12)
        x.index_add(0, x.long(), x)
    assert gpu.unordered_sums
    gpu.kernels.add((torch.ops.aten.histogram.bin_ct, torch.float64))
    assert operators_without_cuda_kernels(gpu) == {"histogram.bin_ct"}
