"""The host's memory, as containers, schedulers and shells limit it."""

import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest
import torch
from problems import AMPLITUDES, TWISTED

import csqpt_torch as cq
from csqpt_torch._core.kernels.outcomes import SampleBudget
from csqpt_torch._support.limits import total_memory
from csqpt_torch._support.machine import host_memory as _host_memory

MACHINE, UNLIMITED_V1 = 64e9, 9223372036854771712
V2, V1 = "/sys/fs/cgroup", "/sys/fs/cgroup/memory"
# The lines of /proc/self/cgroup and of /proc/self/mountinfo, the limits that are set, and the one that holds
SYSTEMS = {
    "no cgroups, as on Windows": ("", "", {}, MACHINE),
    "no limit": ("0::/user/7", "", {f"{V2}/user/7/memory.max": "max"}, MACHINE),
    "more than the machine has": ("4:memory:/", "", {f"{V1}/memory.limit_in_bytes": UNLIMITED_V1}, MACHINE),
    "a container": ("0::/", "", {f"{V2}/memory.max": 3 * 10**9}, 3e9),
    "a task of a job": (
        "0::/slurm/job:7/step/task",
        "",
        {
            f"{V2}/slurm/memory.max": 9 * 10**9,
            f"{V2}/slurm/job:7/memory.max": 2 * 10**9,
            f"{V2}/slurm/job:7/step/memory.max": 4 * 10**9,
            f"{V2}/slurm/job:7/step/task/memory.max": "max",
            f"{V2}/slurm/job:8/memory.max": 10**9,
        },
        2e9,
    ),
    "a job under version 1": (
        "5:cpu:/other\n4:memory:/slurm/job/step\n0::/",
        "",
        {
            f"{V1}/slurm/job/memory.limit_in_bytes": 5 * 10**9,
            f"{V1}/slurm/job/step/memory.limit_in_bytes": UNLIMITED_V1,
            f"{V1}/other/memory.limit_in_bytes": 10**9,
        },
        5e9,
    ),
    "a container that sees the host's names": (
        "4:cpu,memory:/docker/ab/inner",
        "36 32 0:33 /docker/ab /cg/both rw shared:9 - cgroup cgroup rw,cpu,memory",
        {"/cg/both/inner/memory.limit_in_bytes": 6 * 10**9},
        6e9,
    ),
    "version 2 mounted elsewhere": (
        "0::/job",
        "23 1 8:1 / / rw - ext4 /dev/sda rw\n42 32 0:39 / /cg/unified rw - cgroup2 none rw",
        {"/cg/unified/job/memory.max": 7 * 10**9},
        7e9,
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_least_limit_at_any_depth_holds(system, monkeypatch):
    groups, mounts, limits, expected = SYSTEMS[system]
    files = {"/proc/self/cgroup": groups, "/proc/self/mountinfo": mounts}
    files |= {path: f"{limit}\n" for path, limit in limits.items()}
    monkeypatch.setattr(_host_memory, "_text", lambda path: files.get(path, ""))
    monkeypatch.setattr(_host_memory, "_resource_limits", list)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=MACHINE))
    assert total_memory() == expected


def test_the_guard_needs_nothing_that_windows_lacks(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.delattr(_host_memory, "resource", raising=False)
    monkeypatch.setattr(_host_memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=1e7))
    with pytest.raises(cq.InputError, match=r"0\.048 GB of memory, and there are 0\.01 GB"):
        cq.simulate("identity", [0], samples=10**6)


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit is read on Linux only")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_ulimit_holds_less_what_is_mapped_and_unused(kind):
    program = (
        "import mmap, resource; from csqpt_torch._support.machine.host_memory import host_total;"
        f"resource.setrlimit(resource.{kind}, (10**9, 10**9));"
        "unused = mmap.mmap(-1, 3 * 10**8, mmap.MAP_PRIVATE); print(host_total())"
    )
    assert 6e8 < float(subprocess.check_output([sys.executable, "-c", program])) < 7.2e8


def test_the_cache_follows_the_free_memory_and_changes_no_result(monkeypatch):
    experiment, steps = cq.simulate(TWISTED, AMPLITUDES, samples=500), []
    for free in (1e9, 1e5):
        monkeypatch.setattr("csqpt_torch._support.limits.host_free", lambda free=free: free)
        assert SampleBudget(torch.device("cpu"), 10, 25).reserve(1e5) == (free > 1e5)
        model = cq.ChoiModel(2)
        steps.append([model.step(experiment) for _ in range(3)])
    assert steps[0] == steps[1]
