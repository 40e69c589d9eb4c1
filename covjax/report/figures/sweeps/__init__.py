"""Figures of sweeps and of decisions under uncertainty."""
