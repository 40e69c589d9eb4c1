"""The study file, and the built-in studies."""
