"""Speed and memory, as ratios to a peer measured in the same run. Run with `python -m benchmarks`."""
