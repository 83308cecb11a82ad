"""The hardware that a run may use. None of it affects the results."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax

from ..common.errors import InputError, require_choice
from .quota import allowed_cores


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
