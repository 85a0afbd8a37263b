"""Real processes. The ranks talk over gloo on the loopback interface."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
import torch
from problems import AMPLITUDES, TWISTED, quiet_fit

import csqpt_torch as cq
from csqpt_torch._inference.error_bars.table import TableSolver

SETTINGS = {"n_max": 3, "method": "rer-plain", "tolerance": 1e-3}
FIT = "fit data --out run --n-max 3 --method rer-plain --tolerance 1e-3 --checkpoint-every 0"
COMMAND = [sys.executable, "-m", "csqpt_torch"]


@pytest.fixture(scope="module")
def experiment():
    return cq.simulate(TWISTED + ",photon-addition", AMPLITUDES, samples=[301, 1, 250, 123, 77, 200])


@pytest.fixture(scope="module")
def whole(experiment):
    return quiet_fit(experiment, **SETTINGS)


@pytest.fixture
def start(experiment, tmp_path):
    cq.save_experiment(experiment, tmp_path / "data")
    started = []

    def launch(command, **environment):
        environment = {**os.environ, "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1], **environment}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


def wait_for_checkpoint(folder, process):
    deadline = time.monotonic() + 120
    while not (folder / "run/checkpoint.pt").exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)


def two_ranks(start, command):
    """Started as torchrun starts them, but with no agent to clean up after them."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    return [start(command, **shared, RANK=r, LOCAL_RANK=r, GROUP_RANK="0", TORCHELASTIC_RUN_ID="test") for r in "01"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
def test_resume_after_a_signal_ends_where_an_unbroken_run_does(start, csqpt, tmp_path, whole, number):
    process = start([*COMMAND, *FIT.split()])
    wait_for_checkpoint(tmp_path, process)
    process.send_signal(number)
    text, _ = process.communicate(timeout=60)
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number), text
    assert "Traceback" not in text and not (tmp_path / "run/summary.json").exists()
    assert csqpt(FIT, "--resume --checkpoint-every 60 --no-log")[0] == 0
    result = cq.load_result("run")
    assert result.iterations == whole.iterations and torch.equal(result.process.choi, whole.process.choi)


def test_a_signal_during_the_intervals_keeps_the_bounds_found(csqpt, monkeypatch):
    csqpt("simulate attenuation --out data --samples 300 --probes 0 0.1 0.2")
    monkeypatch.setattr("csqpt_torch._inference.error_bars.bounds.newton_search._LARGEST_BATCH", 3)
    advance, calls = TableSolver.advance, []

    def counted(self, watch):
        calls.append(self.solved)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGTERM)
        advance(self, watch)

    monkeypatch.setattr(TableSolver, "advance", counted)
    fit = "fit data --out run --n-max 2 --phase-invariant --no-log"
    status, text = csqpt(fit)
    assert status == 143 and "The fit is saved in run, without intervals" in text
    assert cq.load_result("run").converged and cq.load_result("run").intervals is None
    status, text = csqpt(fit, "--resume")
    assert status == 0 and calls[:5] == [0, 3, 6, 6, 9]  # only the batch that was cut short is solved again
    assert re.search(r"intervals: 100%.* (\d+)/\1 bounds \[\d\d:\d\d, about 00:00 left", text)
    whole = cq.fit(cq.load_experiment("data"), n_max=2, phase_invariant=True, intervals=True)
    for end in ("lower", "upper"):
        np.testing.assert_array_equal(getattr(cq.load_result("run").intervals, end), getattr(whole.intervals, end))


def test_two_ranks_with_an_uneven_split_give_the_one_process_result(start, tmp_path, experiment):
    """Started as pip's launcher for Windows starts it, among settings and files that could stop a process loading."""
    with zipfile.ZipFile(tmp_path / "csqpt.exe", "w") as launcher:
        launcher.writestr("__main__.py", "import sys\nfrom csqpt_torch._cli.main import main\nsys.exit(main())")
    (tmp_path / "argparse.py").write_text("raise SystemExit('a script of the lab was run')")
    (tmp_path / "matplotlibrc").write_text("# Größe\ntext.usetex: True", encoding="cp1252")
    command = [sys.executable, "csqpt.exe", "fit", "data", "--out", "run", "--n-max", "3", "--devices", "2"]
    process = start(command, PYTHONIOENCODING="ascii", MPLBACKEND="absent")
    text, _ = process.communicate(timeout=180)
    assert process.returncode == 0 and text.count("Converged:") == 1 and "P(m->k)" in text, text
    result, alone = cq.load_result(tmp_path / "run"), quiet_fit(experiment, n_max=3)
    assert (result.settings["ranks"], result.iterations) == (2, alone.iterations)
    assert result.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-7)
    np.testing.assert_allclose(result.process.choi, alone.process.choi, atol=1e-7)
    assert result.diagnostics.gradient_error < 1e-12
    assert len({path.parent for path in (tmp_path / "logs").rglob("events.out.*")}) == 1


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM], ids=lambda number: number.name)
def test_what_befalls_one_rank_ends_the_run_with_a_usable_checkpoint(start, csqpt, tmp_path, whole, number):
    leader, other = two_ranks(start, [*COMMAND, *FIT.split()])
    wait_for_checkpoint(tmp_path, leader)
    other.send_signal(number)
    text, _ = leader.communicate(timeout=60)
    assert (leader.returncode, "a rank has failed" in text) == ((1, True) if number == signal.SIGKILL else (143, False))
    assert csqpt(FIT, "--resume --checkpoint-every 60 --no-log")[0] == 0
    np.testing.assert_allclose(cq.load_result("run").process.choi, whole.process.choi, atol=1e-7)


def test_bootstrap_replicas_spread_over_ranks(start, tmp_path, experiment):
    result = quiet_fit(experiment, n_max=2, phase_invariant=True)
    result.save(tmp_path / "run")
    script = """if True:
        import numpy as np, torch.distributed as dist, csqpt_torch as cq
        dist.init_process_group("gloo")
        calls = []
        statistic = lambda process: calls.append(1) or process.transition_table()[1]
        values = cq.bootstrap(cq.load_experiment("data"), cq.load_result("run"), statistic, replicas=3)
        data = cq.load_experiment("data")
        parts = [cq.Experiment(data.probes[:count]) for count in (1, 2, 2)]
        many = [result.log_likelihood for result in cq.fit_many(parts, n_max=2, phase_invariant=True)]
        np.savez(f"rank{dist.get_rank()}.npz", values=values, calls=len(calls), many=many)
        dist.destroy_process_group()
    """
    ranks = two_ranks(start, [sys.executable, "-c", script])
    alone = cq.bootstrap(experiment, result, lambda process: process.transition_table()[1], replicas=3)
    parts = [cq.Experiment(experiment.probes[:count]) for count in (1, 2, 2)]
    fitted = [quiet_fit(part, n_max=2, phase_invariant=True).log_likelihood for part in parts]
    for rank, process in enumerate(ranks):
        assert process.wait(120) == 0
        with np.load(tmp_path / f"rank{rank}.npz") as saved:
            np.testing.assert_allclose(saved["values"], alone, atol=1e-7)
            np.testing.assert_allclose(saved["many"], fitted, atol=0.1)
            assert saved["calls"] == 2 - rank
