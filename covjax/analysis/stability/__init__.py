"""Well-posedness, and the stability of equilibria."""
