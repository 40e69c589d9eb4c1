"""The sweep with a user's own formulas."""
