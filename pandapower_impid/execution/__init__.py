"""Solving the feeders of a study: here or on workers, with a checkpoint to resume from."""
