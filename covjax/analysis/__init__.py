"""R0, sensitivity, equilibria, stability, bifurcation and formulas."""
