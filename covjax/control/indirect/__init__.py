"""What the sweep and Newton's method share: the passes, their candidates and the search over starts."""
