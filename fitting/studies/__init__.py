"""What derivatives say about a model: sensitivities, echo design, and the derivative of a fit."""

from .design import Design, design_echoes
from .fisher import Sensitivity, sensitivity
from .implicit import differentiable_fit

__all__ = ["Design", "Sensitivity", "design_echoes", "differentiable_fit", "sensitivity"]
