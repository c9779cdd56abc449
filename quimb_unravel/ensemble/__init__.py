"""Running many trajectories: seeds, workers, stopping and checkpoints."""
