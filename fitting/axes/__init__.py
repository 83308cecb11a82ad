"""What changes from one sample of a signal to the next."""

from collections.abc import Mapping
from typing import Any

from .b_values import BValues
from .base import Axis
from .echo_times import EchoTimes

AXES: dict[str, type[Axis]] = {axis.name: axis for axis in (EchoTimes, BValues)}


def stored_axis(record: Mapping[str, Any]) -> Axis:
    """The axis that a summary's account of the input describes."""
    return next(axis for name, axis in AXES.items() if name in record).from_record(record)


__all__ = ["AXES", "Axis", "BValues", "EchoTimes", "stored_axis"]
