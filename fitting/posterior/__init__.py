"""A posterior for every voxel: an average over all the parameters that fit, in place of the one best minimum."""
