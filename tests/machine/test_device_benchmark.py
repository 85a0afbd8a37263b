import runpy

import on_device
import pytest
from fake_device import imitated_cuda

import csqpt_torch as cq
from csqpt_torch._core.likelihood import Likelihood


@pytest.fixture
def benchmark(monkeypatch, capsys):
    """Run `benchmark.py` with these arguments, on tiny problems. Returns the exit status and all that it printed."""
    experiment = cq.simulate("displacement:0.3j", [0], samples=100)
    tiny = on_device.Case(lambda: (experiment, {"n_max": 1, "n_max_in": 0}), {"tolerance": 1})
    monkeypatch.setattr(on_device, "CASES", {"fit": tiny, "all": tiny._replace(error_bars=True)})
    monkeypatch.setattr(on_device, "_REPLICAS", 2)
    monkeypatch.setattr("csqpt_torch._core.batch._STRIDE", 3)
    monkeypatch.setattr("csqpt_torch._core.solvers.base.Solver.stride", 2)

    def run(arguments):
        monkeypatch.setattr("sys.argv", ["benchmark.py", *arguments.split()])
        with imitated_cuda(), pytest.raises(SystemExit) as stop:
            runpy.run_module("benchmark", run_name="__main__")
        return stop.value.code, "".join(capsys.readouterr())

    return run


def test_a_sound_device_agrees(benchmark):
    status, printed = benchmark("--device cuda all")
    assert status == 0 and printed.count("| yes |") == 3, printed


def test_a_device_that_computes_wrongly_is_found_out(benchmark, monkeypatch):
    evaluate = Likelihood.evaluate

    def faulty(self, operator):
        value, gradient = evaluate(self, operator)
        return value + 2 * operator.is_cuda, gradient

    monkeypatch.setattr(Likelihood, "evaluate", faulty)
    status, printed = benchmark("fit --device=cuda:1")
    assert status == 1 and "2 nats" in printed and "**NO**" in printed


def test_a_device_that_is_not_there_is_refused(benchmark):
    status, printed = benchmark("--device cuda:7")
    assert status == 2 and "not available" in printed
