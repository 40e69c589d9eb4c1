"""Optimal controls and policies, described."""
