"""Long work shows its progress on stderr, and the time left only where that can be known."""

import io
import threading

import pytest
from problems import quiet_fit, with_data

import csqpt_torch as cq
from csqpt_torch._support import progress as _progress

EXPERIMENT = cq.simulate("attenuation:0.8", [0, 0.3j], samples=3000)
SETTINGS = {"n_max": 3, "phase_invariant": True}
SHIFTED = with_data(EXPERIMENT, lambda record: cq.HomodyneSamples(record.phase, record.quadrature + 0.2))
WORK = {
    "reading: 100%": lambda result, folder: cq.load_experiment(cq.save_experiment(EXPERIMENT, folder)),
    "seeking the cause of the misfit: 100%": lambda result, folder: quiet_fit(SHIFTED, **SETTINGS),
    "profile: ": lambda result, folder: cq.Profile(EXPERIMENT, result).transition(1, 1),
    "5/5 replicas": lambda result, folder: cq.bootstrap(EXPERIMENT, result, lambda process: 0, replicas=5),
}


@pytest.mark.parametrize("words", WORK)
def test_each_stage_shows_progress_once_it_is_long(words, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 1e9)
    result = quiet_fit(EXPERIMENT, **SETTINGS)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    WORK[words](result, tmp_path)
    printed = capsys.readouterr()
    assert words in printed.err and printed.out == ""
    assert ("left]" in printed.err) == ("replicas" in words)


@pytest.mark.parametrize(("done", "predictable", "shown"), [(3, True, False), (4, True, True), (50, False, False)])
def test_the_time_left_waits_for_a_pace_and_a_firm_total(done, predictable, shown, capsys):
    with _progress.Progress("work", "units", delay=0) as progress:
        progress.show(done, 100, predictable=predictable)
    assert ("left" in capsys.readouterr().err) == shown


def test_a_notebook_sees_the_clock_run_during_one_long_step(monkeypatch):
    drawn = threading.Event()

    class OutStream(io.StringIO):
        __module__ = "ipykernel.iostream"

        def write(self, text):
            if threading.current_thread() is not threading.main_thread() and "reading" in text:
                drawn.set()

    monkeypatch.setattr("sys.stderr", OutStream())
    monkeypatch.setattr(_progress, "_FILE_SECONDS", 1e9)
    with _progress.Progress("reading", delay=0.01):
        assert drawn.wait(60)
