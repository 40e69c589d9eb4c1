"""Adaptive solves with diffrax, and their trajectories."""
