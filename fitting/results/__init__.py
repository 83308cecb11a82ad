"""A fit's maps as the user meets them, and the figures by which its models are compared."""

from .fits import FitResult, ModelFit

__all__ = ["FitResult", "ModelFit"]
