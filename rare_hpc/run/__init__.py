"""One run from start to finish, on rank 0: plan, batches, checkpoints, result."""
