"""The axis of a relaxation measurement."""

from typing import Any

from .base import Axis


class EchoTimes(Axis):
    """In seconds."""

    name, contrast, column = "te", "relaxation", "te_s"
    quantity, sample, samples = "echo time", "echo", "echoes"
    unit, display_unit, display_factor = "s", "ms", 1e3
    default_models = ("mono", "fractional", "tempered")

    def doubts(self) -> list[str]:
        first = min(self.positions)
        return [f"the first echo is at {first:g} s; te must be in seconds"] if first > 1 else []

    def sidecar(self) -> dict[str, Any]:
        return {"EchoTime": self.positions}
