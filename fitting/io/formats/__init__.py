"""Formats other than NIfTI. Each is one file here, and becomes NIfTI files with sidecars in a temporary folder, so
that all formats are then read alike."""

from . import bruker, dicom, matlab, numpy_arrays, parrec
from .base import Converted, Format, Wanted

# In the order in which they are offered a folder's files.
FORMATS: tuple[Format, ...] = (parrec, dicom, bruker, matlab, numpy_arrays)

__all__ = ["FORMATS", "Converted", "Wanted"]
