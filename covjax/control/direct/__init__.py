"""Direct optimisation with optax: the second opinion."""
