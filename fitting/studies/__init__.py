"""What derivatives say about a model: sensitivities, echo design, and the derivative of a fit."""
