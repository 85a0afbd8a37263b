"""How much of the host's memory this process may have: the machine's, or less in a container or a batch job."""

import contextlib
import functools
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

if sys.platform == "linux":
    import resource

_LIMIT_FILES = {2: "memory.max", 1: "memory.limit_in_bytes"}  # by version of cgroups


class _Mount(NamedTuple):
    """The `folder` at which a tree of cgroups is seen, from the group `top` downwards."""

    version: int
    top: str
    folder: str


_USUAL_MOUNTS = (_Mount(2, "/", "/sys/fs/cgroup"), _Mount(1, "/", "/sys/fs/cgroup/memory"))


def host_total() -> float:
    """The most bytes that this process may hold."""
    return min([psutil.virtual_memory().total, *_cgroup_limits(), *_resource_limits()])


def host_free() -> float:
    """The bytes that it can still take."""
    unspent = host_total() - psutil.Process().memory_info().rss
    return max(min(psutil.virtual_memory().available, unspent), 0)


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's group and of every group above it. A scheduler limits the job, and not its tasks."""
    for file in _limit_files(_text("/proc/self/cgroup"), _text("/proc/self/mountinfo")):
        limit = _text(file).strip()
        if limit.isdigit():  # and not "max"
            yield int(limit)


@functools.lru_cache(maxsize=1)  # every fit asks several times
def _limit_files(memberships: str, mountinfo: str) -> tuple[str, ...]:
    groups = _own_groups(memberships)
    files = []
    for mount in {*_USUAL_MOUNTS, *_mounts(mountinfo)}:
        group = PurePosixPath(groups.get(mount.version, "/"))
        inside = group.relative_to(mount.top) if group.is_relative_to(mount.top) else PurePosixPath()
        for level in (inside, *inside.parents):
            files.append(str(PurePosixPath(mount.folder, level, _LIMIT_FILES[mount.version])))
    return tuple(files)


def _own_groups(memberships: str) -> dict[int, str]:
    """The group that limits this process's memory, by version. A line reads `number:controllers:group`."""
    groups = {}
    for line in memberships.splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups[2] = group
        elif "memory" in controllers.split(","):
            groups[1] = group
    return groups


def _mounts(mountinfo: str) -> Iterator[_Mount]:
    """A line reads `id parent device top folder … - type source options`."""
    for line in mountinfo.splitlines():
        place, found, kind = line.partition(" - cgroup")
        if not found:
            continue
        top, folder = place.split()[3:5]
        if kind.startswith("2"):
            yield _Mount(2, top, folder)
        elif "memory" in kind.split()[-1].split(","):
            yield _Mount(1, top, folder)


def _resource_limits() -> Iterator[int]:
    """`ulimit -v` and `ulimit -d`. They also count what libraries have mapped and do not use, so that is taken off."""
    if sys.platform == "linux":
        for kind, counted in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                used = psutil.Process().memory_info()
                yield limit - max(getattr(used, counted) - used.rss, 0)


def _text(path: str) -> str:
    """Empty on a system that has no such file, or that does not show it."""
    with contextlib.suppress(OSError):
        return Path(path).read_text(encoding="utf-8", errors="surrogateescape")
    return ""
