import gc
import os

os.environ["OMP_NUM_THREADS"] = "1"  # before torch loads: the tests run side by side, and so do their subprocesses
os.environ["MPLBACKEND"] = "Agg"

import hypothesis
import pytest

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
hypothesis.settings.load_profile("quick")


def pytest_collection_finish():
    """Every full collection of garbage would otherwise walk through all of PyTorch, Lightning, QuTiP and Qiskit."""
    gc.freeze()


@pytest.fixture
def unreported(monkeypatch):
    """For tests of the command that do not concern its report."""
    monkeypatch.setattr("csqpt_torch._cli.finishing.write_report", lambda *_, **__: None)


@pytest.fixture
def undiagnosed(monkeypatch):
    """For tests on models that need not fit: the search for a misfit's cause would take their time."""
    monkeypatch.setattr("csqpt_torch._fit.misfit._diagnosis", lambda *_: ([], ""))


@pytest.fixture
def csqpt(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in an empty folder. Returns the exit status and all that it printed."""
    from csqpt_torch._cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            status = main(
                [str(word) for part in arguments for word in (part.split() if isinstance(part, str) else [part])]
            )
        except SystemExit as stop:
            status = stop.code
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run
