"""Averaging each voxel's curve with the like curves around it."""
