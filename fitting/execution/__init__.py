"""Where chunks of voxels are fitted, and how finished ones are kept."""

from .arrays import fit
from .resources import Resources
from .run import fit_in_chunks

__all__ = ["Resources", "fit", "fit_in_chunks"]
