"""The paper's applications, each with a stepped and a closed-form solution."""

from .bloch import Bloch
from .diffusion import Diffusion
from .layered import Layer, Layered

__all__ = ["Bloch", "Diffusion", "Layer", "Layered"]
