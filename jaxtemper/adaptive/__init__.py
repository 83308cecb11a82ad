"""A method that chooses its own steps: collocation at Radau points, on the integral form of the equation."""

from .method import Adaptive

__all__ = ["Adaptive"]
