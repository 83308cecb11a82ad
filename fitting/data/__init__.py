"""What is fitted: the signals, the protocol of their samples, and what is known of each voxel."""
