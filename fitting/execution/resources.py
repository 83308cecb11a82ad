"""The hardware that a run may use. None of it affects the results."""

import contextlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jax

from ..common.messages import InputError, require_choice


@dataclass(frozen=True)
class Resources:
    device: str | Sequence[jax.Device] = "auto"
    workers: int | None = None
    scheduler: str | None = None
    chunk_size: int | None = None

    def __post_init__(self) -> None:
        for name, value in (("workers", self.workers), ("chunk size", self.chunk_size)):
            if value is not None and value < 1:
                raise InputError(f"{name} must be at least 1; got {value}")
        if self.scheduler is None:
            self.devices()
        elif not isinstance(self.device, str):
            raise InputError("with a scheduler, the device must be auto, cpu or gpu")

    def devices(self) -> list[jax.Device]:
        if not isinstance(self.device, str):
            return list(self.device)
        require_choice("device", self.device, ("auto", "cpu", "gpu"))
        if self.device != "cpu":
            try:
                return jax.local_devices(backend="gpu")
            except RuntimeError:
                if self.device == "gpu":
                    raise InputError(
                        "no GPU is available to JAX; install jaxtemper with its cuda extra on a machine that has "
                        "one, or use --device cpu"
                    ) from None
        return jax.local_devices(backend="cpu")[:1]

    def platform(self) -> str:
        """What chunks are sized for. A scheduler's workers are taken to be CPUs unless a GPU is asked for."""
        return self.devices()[0].platform if self.scheduler is None else "gpu" if self.device == "gpu" else "cpu"

    def threads(self) -> int:
        """Two threads keep a GPU busy: one prepares a chunk while the other's runs."""
        devices = self.devices()
        return self.workers or max(len(devices), allowed_cores() if self.platform() == "cpu" else 2 * len(devices))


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
