"""Where chunks of voxels are fitted, and how finished ones are kept."""

from .resources import Resources
from .run import fit_in_chunks

__all__ = ["Resources", "fit_in_chunks"]
