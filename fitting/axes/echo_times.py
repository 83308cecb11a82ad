"""The axis of a relaxation measurement."""

from .base import Axis


class EchoTimes(Axis):
    """In seconds."""

    quantity, sample, samples = "echo time", "echo", "echoes"
    unit, display_unit, display_factor = "s", "ms", 1e3
    default_models = ("mono", "fractional", "tempered")

    def doubts(self) -> list[str]:
        first = min(self.positions)
        return [f"the first echo is at {first:g} s; te must be in seconds"] if first > 1 else []
