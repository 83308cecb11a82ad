"""How the data scatter about the signal, and which samples count."""

from .averaged_rician import AveragedRician
from .base import Likelihood, WeightedSignal
from .complex_gaussian import ComplexGaussian
from .gaussian import Gaussian
from .rician import Rician

__all__ = ["AveragedRician", "ComplexGaussian", "Gaussian", "Likelihood", "Rician", "WeightedSignal"]
