"""How many cores this process may keep busy."""

import contextlib
import math
import os
from pathlib import Path


def allowed_cores() -> int:
    """Those that it may run on, and no more than a container's or a job's CPU quota pays for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(cores, cpu_quota())))


def cpu_quota(groups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """In cores: the tightest limit on this process's control groups, or on any above them."""
    folders = {groups, groups / "cpu", groups / "cpu,cpuacct"}
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text(encoding="utf-8").splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(name.lstrip("/"))
                folders |= {groups / controllers / level for level in (group, *group.parents)}
    return min(map(_quota_of, folders))


def _quota_of(folder: Path) -> float:
    for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        # No limit is "max" in version 2 of control groups, and −1 in version 1.
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((folder / name).read_text(encoding="utf-8") for name in files).split())
            if quota > 0 and period > 0:
                return quota / period
    return math.inf
