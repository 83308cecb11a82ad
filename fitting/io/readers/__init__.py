"""The readers. Each turns its format into NIfTI files in a temporary folder, and gives a `Description` of every image.
Those are the rows of the table of volumes, which `scan` groups. No reader decides which images belong together."""

from . import bruker, dicom, matlab, numpy_arrays, parrec
from .base import Format, Found, Wanted

# In the order in which they are offered a folder's files, after NIfTI.
FORMATS: tuple[Format, ...] = (parrec, dicom, bruker, matlab, numpy_arrays)

__all__ = ["FORMATS", "Found", "Wanted"]
