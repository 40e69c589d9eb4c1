"""Figures of R0, of equilibria and of the model's flows."""
