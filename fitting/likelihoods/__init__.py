"""How the data scatter about the signal, and which samples count."""

from .base import Likelihood, WeightedSignal
from .gaussian import Gaussian
from .rician import Rician

__all__ = ["Gaussian", "Likelihood", "Rician", "WeightedSignal"]
