"""Sweeps and decisions under uncertainty, described."""
