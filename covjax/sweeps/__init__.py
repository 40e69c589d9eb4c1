"""Many runs of one model: designs, batches, storage, clusters, global sensitivity and decisions."""
