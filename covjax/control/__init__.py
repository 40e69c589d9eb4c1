"""Optimal control by two methods, and the comparison of strategies."""
