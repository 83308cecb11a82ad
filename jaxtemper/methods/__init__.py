"""Discretisations of the tempered Caputo operator, one to a file."""

from .base import Method
from .fast_l1 import FastL1
from .fast_trapezoid import FastTrapezoid
from .l1 import L1
from .wsgl import WSGL

__all__ = ["L1", "WSGL", "FastL1", "FastTrapezoid", "Method"]
