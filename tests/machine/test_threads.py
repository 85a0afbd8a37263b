"""Each case runs in a new process, since a number of threads that has been set cannot be unset."""

import os
import subprocess
import sys

import pytest

SCRIPT = """if True:
    import os, torch, threadpoolctl
    import csqpt_torch as cq
    from csqpt_torch._core.likelihood import Likelihood
    from csqpt_torch._support.machine.threads import threads_for

    seen, slopes = set(), Likelihood.slopes
    Likelihood.slopes = lambda self, outputs: seen.add(torch.get_num_threads()) or slopes(self, outputs)
    experiment = cq.simulate("attenuation", [0, 0.1, 0.2], samples=200)

    def threads_of_a_fit():
        seen.clear()
        before = torch.__config__.parallel_info(), threadpoolctl.threadpool_info()
        cq.fit(experiment, phase_invariant=True, keep=1, intervals=True)
        assert (torch.__config__.parallel_info(), threadpoolctl.threadpool_info()) == before
        return seen

    cq.fit(experiment, phase_invariant=True)  # loads every library that has threads
    cores = torch.get_num_threads()
    assert threads_of_a_fit() == {1}
    with threads_for(1e12):
        assert torch.get_num_threads() == cores
    try:
        with threads_for(0):
            raise KeyboardInterrupt
    except KeyboardInterrupt:
        assert torch.get_num_threads() == cores
    os.environ["OMP_NUM_THREADS"] = str(cores)
    assert threads_of_a_fit() == {cores}
    del os.environ["OMP_NUM_THREADS"]
    torch.set_num_threads(cores + 1)
    assert threads_of_a_fit() == {cores + 1}
"""


@pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="needs two cores")
def test_small_work_takes_one_thread_unless_the_user_has_chosen_and_all_is_restored():
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    run = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
