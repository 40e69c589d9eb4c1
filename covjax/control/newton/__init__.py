"""Newton's method, for problems with constraints."""
