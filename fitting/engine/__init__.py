"""The least-squares fit of a chunk of voxels. `chunk` is where to start reading; docs/development.md is the guide."""
