"""Figures of policies and of their ranking."""
