"""Full disks, failing reports, two runs in one folder, and the user's Matplotlib settings."""

import contextlib
import errno
import os
import shutil
import sys
import threading
from pathlib import Path

import matplotlib
import pytest
import torch
from problems import quiet_fit
from trainers import EXPERIMENT

import csqpt_torch as cq
from csqpt_torch._cli import finishing, fitting
from csqpt_torch._support import storage as _storage
from csqpt_torch._training.command_log import CommandLog

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
FIT = "fit data --out run --n-max 2 --method rer --checkpoint-every 0"
FULL = OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture(autouse=True)
def data(csqpt, monkeypatch):
    """Also skips the report, which takes longer than these fits."""
    cq.save_experiment(EXPERIMENT, "data")
    monkeypatch.setattr(finishing, "write_report", lambda *_, **__: None)


@pytest.fixture
def fill_disk(monkeypatch):
    """Fails the writes of the files with this name, after so many have passed."""

    def fill(name, after=0):
        real, passed = Path.open, []

        def opened(path, mode="r", *args, **keywords):
            if "w" in mode and name in path.name:
                passed.append(path)
                if len(passed) > after:
                    raise FULL
            return real(path, mode, *args, **keywords)

        monkeypatch.setattr(Path, "open", opened)
        return lambda: monkeypatch.setattr(Path, "open", real)

    return fill


@contextlib.contextmanager
def files_no_larger_than(size):
    """The system itself refuses the write, wherever in a library that happens."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).iterdir()}


def test_a_fit_with_no_room_for_its_first_checkpoint_stops_at_once(csqpt):
    with files_no_larger_than(2000):
        status, text = csqpt(FIT, "--no-log")
    assert status == 2 and "Cannot write run/checkpoint.pt: File too large. Free some space" in text
    assert not Path("run").exists()


def test_a_later_checkpoint_that_fails_costs_neither_the_fit_nor_the_earlier_one(csqpt, fill_disk):
    fill_disk("checkpoint", after=1)
    status, text = csqpt(FIT, "--no-log")
    assert status == 0 and text.count("No space left") == 1 and cq.load_result("run").iterations > 20
    assert torch.load("run/checkpoint.pt", weights_only=True)["run"]["climb"]["iterations"] == 20


@pytest.mark.parametrize("size", [0, 100, 3000])
def test_logs_that_fail_end_only_the_logging(capsys, size):
    log = CommandLog(Path("logs"), "run")
    with files_no_larger_than(size):
        for step in range(200):
            log.log_metrics({"gap": 1.0}, step)
            log.save()
        log.finalize("success")
        for thread in threading.enumerate():
            if getattr(thread, "exception", None):
                thread.join()
    assert capsys.readouterr().err.count("Cannot write the logs in logs/run: File too large") == 1


def test_a_fit_outlives_its_logs_and_its_stderr(csqpt, monkeypatch):
    def fail(*_, **__):
        raise FULL

    monkeypatch.setattr("torch.utils.tensorboard.SummaryWriter.add_scalar", fail)
    monkeypatch.setattr(sys.stderr, "write", fail)
    status, text = csqpt(FIT)
    assert status == 0 and "tensorboard" not in text and cq.load_result("run").converged


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_stdout_comes_after_the_result(csqpt, monkeypatch):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        status, text = csqpt(FIT, "--no-log")
    assert status == 2 and "Cannot write the output: No space" in text and cq.load_result("run").converged


@pytest.mark.parametrize("name", ["process.npz", "uncropped.npz", "summary.json"])
def test_a_result_that_fails_to_save_leaves_the_old_one_and_can_be_saved_later(csqpt, fill_disk, name):
    quiet_fit(EXPERIMENT, n_max=1).save("run")
    before, free = contents("run"), fill_disk(name)
    status, text = csqpt(FIT, "--no-log --keep 1 --overwrite")
    assert status == 2 and f"Cannot write run/{name}: No space" in text and "--resume" in text and "Converged:" in text
    assert before.items() < contents("run").items()
    free()
    assert csqpt(FIT, "--no-log --overwrite --resume")[0] == 0 and cq.load_result("run").uncropped.n_max == 2


def test_a_failing_report_keeps_the_result(csqpt, monkeypatch):
    monkeypatch.setattr(finishing, "write_report", lambda *_, **__: 1 / 0)
    status, text = csqpt(FIT, "--no-log")
    assert status == 2 and "saved in run, but its report failed. ZeroDivisionError" in text and "Converged:" in text
    assert cq.load_result("run").converged


def test_a_comparison_whose_plot_fails_still_prints_its_table(csqpt, fill_disk):
    fill_disk("convergence.png")
    status, text = csqpt("compare data --n-max 1 --methods rer --no-log")
    assert status == 2 and "shortfall" in text and "No space" in text


def test_a_second_run_is_refused_while_the_first_holds_the_folder(csqpt, monkeypatch):
    train, others = fitting.train, []

    def with_intruders(*arguments):
        monkeypatch.setattr(fitting, "train", train)
        others.extend(csqpt(FIT, flags) for flags in ("", "--resume", "--overwrite"))
        others.append(csqpt("compare data --out run"))
        train(*arguments)

    monkeypatch.setattr(fitting, "train", with_intruders)
    assert csqpt(FIT, "--no-log")[0] == 0
    assert [(status, "Another run is writing to run" in text) for status, text in others] == [(2, True)] * 4
    assert sorted(os.listdir("run")) == ["checkpoint.pt", "intervals.npz", "process.npz", "summary.json"]


def test_resuming_replaces_no_result_of_another_run(csqpt):
    assert csqpt(FIT, "--no-log")[0] == csqpt(FIT, "--no-log --out other --tolerance 5")[0] == 0
    shutil.copy("other/checkpoint.pt", "run")  # as a run with --overwrite leaves it, if it is interrupted
    before = contents("run")
    status, text = csqpt(FIT, "--no-log --resume")
    assert status == 2 and "from another run" in text and contents("run") == before
    assert csqpt(FIT, "--no-log --resume --overwrite")[0] == 0 and cq.load_result("run").settings["tolerance"] == 5


def test_of_two_results_saved_at_once_the_first_stays_whole(monkeypatch):
    first, second, link = quiet_fit(EXPERIMENT, n_max=1), quiet_fit(EXPERIMENT, n_max=2), os.link

    def overtaken(source, target):
        if target.parent.name == "run":
            monkeypatch.setattr(os, "link", link)
            first.save("run")
        link(source, target)

    monkeypatch.setattr(os, "link", overtaken)
    with pytest.raises(cq.InputError, match="exists already"):
        second.save("run")
    assert cq.load_result("run").process.n_max == 1


def test_a_file_system_without_links_or_locks(csqpt, monkeypatch):
    def unsupported(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(_storage.os, "link", unsupported)
    monkeypatch.setattr("filelock.FileLock.acquire", unsupported)
    assert csqpt(FIT, "--no-log")[0] == 0 and cq.load_result("run").converged


def test_runs_that_start_together_log_apart():
    assert [CommandLog(Path("logs"), "run").version for _ in range(2)] == ["version_0", "version_1"]


def test_the_users_matplotlib_settings_change_none_of_our_files(csqpt):
    hostile = {"text.usetex": True, "savefig.bbox": "tight", "font.size": 40, "figure.constrained_layout.use": True}
    hostile |= {"text.color": "white", "image.origin": "lower", "text.parse_math": False, "savefig.transparent": True}
    result = quiet_fit(EXPERIMENT, n_max=1)
    cq.write_report(EXPERIMENT, result, "plain.html")
    with matplotlib.rc_context(hostile):
        cq.write_report(EXPERIMENT, result, "styled.html")
        status, text = csqpt("compare data --n-max 1 --methods rer")
        assert matplotlib.rcParams["text.usetex"]
    assert Path("plain.html").read_bytes() == Path("styled.html").read_bytes()
    assert status == 0 and "Cannot write" not in text


def test_a_tilde_is_the_home_folder(csqpt, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home := tmp_path / "home"))
    assert csqpt("simulate kerr --out=~/data --samples 50 --probes 0 0.2")[0] == 0
    assert csqpt("fit ~/data --out ~/run --logdir ~/logs --n-max 1")[0] == 0
    result = cq.load_result("~/run")
    result.save(Path("~/copy"))
    result.process.save("~/p.npz")
    assert cq.load_process("~/p.npz").n_max == 1
    assert sorted(os.listdir(home)) == ["copy", "data", "logs", "p.npz", "run"] and not Path("~").exists()
