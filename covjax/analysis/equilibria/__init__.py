"""Endemic equilibria, their continuation and their bifurcations."""
