"""What derivatives say about a model: sensitivities, echo design, and the derivative of a fit."""

from .design import Design, design_b_values, design_echoes
from .fisher import Sensitivity, sensitivity
from .implicit import differentiable_fit
from .trainable import Trainable

__all__ = [
    "Design",
    "Sensitivity",
    "Trainable",
    "design_b_values",
    "design_echoes",
    "differentiable_fit",
    "sensitivity",
]
