"""How the data scatter about the signal, and which samples count."""

from .base import Likelihood, WeightedSignal
from .complex_gaussian import ComplexGaussian
from .gaussian import Gaussian
from .rician import Rician

__all__ = ["ComplexGaussian", "Gaussian", "Likelihood", "Rician", "WeightedSignal"]
