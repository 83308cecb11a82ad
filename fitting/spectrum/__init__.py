"""The T2 spectrum: regularised non-negative least squares, for many voxels at once."""
