"""What changes from one sample of a signal to the next."""

from .base import Axis
from .echo_times import EchoTimes

__all__ = ["Axis", "EchoTimes"]
