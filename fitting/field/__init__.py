"""The signal that a voxel loses because the field changes across it."""
