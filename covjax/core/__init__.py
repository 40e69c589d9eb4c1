"""What every other package shares: errors, limits, files, JAX settings, compilation and results."""
