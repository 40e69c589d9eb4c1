"""Estimating parameters from surveillance data, with their uncertainty."""
