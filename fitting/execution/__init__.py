"""Where chunks of voxels are fitted, and how finished ones are kept."""

from .arrays import fit
from .passes import Fitted, fit_voxels
from .resources import Resources

__all__ = ["Fitted", "Resources", "fit", "fit_voxels"]
