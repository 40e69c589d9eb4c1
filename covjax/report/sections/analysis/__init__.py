"""R0 and equilibria, bifurcations and formulas, described."""
